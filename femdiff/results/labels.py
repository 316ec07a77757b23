"""Names and units for figures, tables and the terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from meshes.text import significant

LARGE_ERROR = 0.03  # an estimated error above this is warned of
MEASURES = {1: "length", 2: "area", 3: "volume"}
_BASELINES = {
    "balls": "two concentric balls",
    "unchanged": "if nothing changes",
    "shell": "a uniform shell of that volume",
}
_SEARCHES = {
    "optimum": "",
    "stalled": ", where its search stalled",
    "range": ", where its search reached the end of a range",
    "erased": ", since it erases the tumour",
}
_VENTRICLES = (
    "{rigid:.2f} with the atlas, and {swollen:.2f} once that swells; the forecast is rigid"
)
_RESPONSE = "{tumour:.0%} of the equation's effect on the tumour, and {core:.0%} on the core"
_POWERS = {1: "", 2: "²", 3: "³"}
MECHANICAL = {  # the names of the summary's `mechanics`, and their powers of length
    "midline_shift": ("shift of the midline", 1),
    "ventricles": ("volume of the ventricles", 3),
    "displacement": ("largest displacement", 1),
    "least_jacobian": ("least Jacobian", 0),
    "pressure": ("highest pressure", 0),
}


def unit(units: Mapping[str, str], length: int = 0, time: int = 0) -> str:
    """The unit of length^`length` time^`time`; empty when the run has no units."""
    if not units:
        return ""
    space = units["length"].replace("um", "µm") + _POWERS[length] if length else ""
    return {0: space, 1: units["time"], -1: f"{space or 1}/{units['time']}"}[time]


def label(name: str, units: Mapping[str, str], length: int = 0, time: int = 0) -> str:
    return f"{name} ({unit(units, length, time)})" if units else name


def moment(time: float, units: Mapping[str, str]) -> str:
    return "steady state" if math.isinf(time) else f"t = {time:g} {unit(units, time=1)}".strip()


def dated(time: float, summary: Mapping[str, Any]) -> str:
    """A saved time, with its date if the case has dates."""
    date = summary.get("dates", {}).get(f"{time:.12g}")
    return moment(time, summary["units"]) + (f" ({date})" if date else "")


def percent(error: float) -> str:
    """A relative error, with two digits from 1% on, and no less than 0.01%."""
    return f"{float(f'{100 * max(error, 1e-4):.{1 if error < 0.0095 else 2}g}'):g}%"


def _sized(value: float, unit: str, error: float | None) -> str:
    return f"{float(f'{value:.5g}'):,.9g} {unit}".strip() + (
        f" ± {percent(error)}" if error and value else ""
    )


def match(figures: Mapping[str, Any]) -> str:
    """The figures of a registration."""
    text = "Dice {dice:.3f} with the brain, {affine_dice:.3f} before the deformation"
    if figures["correlation"] is not None:
        text += "; correlation {correlation:.2f} with the scan"
    return text.format_map(figures)


def _scores(score: Mapping[str, Any], length: str) -> str:
    if score["dice"] is None:
        return "both are empty"
    far = score["hausdorff95"]
    return f"Dice {score['dice']:.3g}" + (
        "" if far is None else f", 95% Hausdorff distance {far:.3g} {length}"
    )


def _beside(baselines: Mapping[str, Any], part: str, length: str) -> Iterator[tuple[str, str]]:
    for key, baseline in baselines.items():
        yield f"  {_BASELINES[key]}", _scores(baseline[part], length)


def _follow_up(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    units = summary["units"]
    length = unit(summary["units"], 1)
    if moved := summary.get("follow_up_alignment"):
        text = f"by {moved['shift']:.3g} {length} and {moved['degrees']:.3g}°"
        yield "the follow-up was aligned", f"{text}, to a Dice of {moved['dice']:.3f}"
    for name, score in summary.get("follow_up", {}).items():
        when = moment(summary["follow_up_time"], units)
        yield f"{name} at follow-up, {when}", _scores(score, length)
        yield from _beside(summary.get("baselines", {}), name, length)
    if hollow := summary.get("follow_up_cavity"):
        size = _sized(hollow, unit(units, 3), None)
        inside = max(score["left_out"] for score in summary["follow_up"].values())
        predicted = _sized(inside, unit(units, 3), None)
        yield (
            "left out of those scores",
            f"the follow-up's cavity of {size}, with {predicted} of predicted tumour",
        )
    if not (coverage := summary.get("coverage")):
        if planned := summary.get("plans"):
            size = _sized(planned["volume"], unit(units, 3), None)
            yield "each plan", f"{size}, as within a margin of {planned['margin']:g} {length}"
        return
    size = _sized(coverage["volume"], unit(units, 3), None)
    plans = {
        "model": ("recurrence inside the model's plan", size),
        "standard": (
            "  inside the standard plan",
            f"the same volume, a margin of {coverage['margin']:g} {length}".strip(),
        ),
    }
    for key, (name, plan) in plans.items():
        yield (
            name,
            ("none recurred" if coverage[key] is None else f"{coverage[key]:.1%}") + f" ({plan})",
        )


def headline(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The figures of the last time, as names and values with units."""
    units, dim = summary["units"], summary["dimension"]
    errors = summary.get("errors") or {"mass": None, "volumes": {}}
    yield "mass ∫ρ", _sized(summary["mass"], unit(units, dim), errors["mass"])
    for threshold, volume in summary["volumes"].items():
        text = _sized(volume, unit(units, dim), errors["volumes"].get(threshold))
        yield f"{MEASURES[dim]} with ρ ≥ {threshold}", text
        if (diameter := summary.get("diameters", {}).get(threshold)) and dim > 1:
            speed = summary["growth_speeds"].get(threshold)
            trend = "" if speed is None else f", changing by {speed:+.3g} mm/year"
            yield "  its equivalent diameter", f"{diameter:.4g} {unit(units, 1)}{trend}"
    if summary.get("cells"):
        yield "number of cells", f"{summary['cells']:.3g}"
    yield "highest density", f"{summary['max']:.4g}"
    for name, flux in summary["flux"].items():
        error = summary.get("flux_error", {}).get(name)
        margin = "" if error is None else f" ± {float(f'{error:.2g}'):g}"
        yield f"inflow through {name}", f"{flux:.5g}{margin} {unit(units, dim, -1)}"
    for name, own in summary.get("populations", {}).items():
        errors = own.get("errors") or {"mass": None, "volumes": {}}
        yield f"mass of {name}", _sized(own["mass"], unit(units, dim), errors["mass"])
        for threshold, volume in own["volumes"].items():
            text = _sized(volume, unit(units, dim), errors["volumes"].get(threshold))
            yield f"  its {MEASURES[dim]} at {threshold} or more", text
    for name, own in summary.get("substances", {}).items():
        yield name, f"from {own['min']:.4g} to {own['max']:.4g}"
    margins = (summary.get("errors") or {}).get("mechanics", {})
    for key, value in summary.get("mechanics", {}).items():
        name, power = MECHANICAL[key]
        yield (
            name,
            _sized(
                significant(value, 4),
                "Pa" if key == "pressure" else unit(units, power),
                margins.get(key),
            ),
        )
    if figures := summary.get("registration"):
        yield "registration", match(figures)
    yield from _follow_up(summary)


def comparison_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The automaton against the equation, at the last time."""
    if (mass := summary["masses"])["fem"]:
        error = "" if mass["error"] is None else f" ± {mass['error'] / mass['fem']:.2g}"
        yield (
            "ratio of masses, automaton / equation",
            f"{mass['automaton'] / mass['fem']:.4f}{error}",
        )
    for name, own in summary.get("populations", {}).items():
        gap = f"{own['rms']:.2g} rms, and at most {own['max_difference']:.2g}"
        yield f"difference in {name}", f"{gap}: {own['verdict']}"
    if front := summary["front"]:
        error = "" if front["error"] is None else f" ± {front['error']:.2g}"
        yield "ratio of front speeds, automaton / equation", f"{front['ratio']:.3f}{error}"
    for threshold, dice in summary.get("dice", {}).items():
        yield f"Dice of ρ ≥ {threshold}", "both are empty" if dice is None else f"{dice:.3f}"


def kind_of(name: str) -> str:
    """Of a free parameter: its key, without any population or transition that it belongs to."""
    return name.rpartition(".")[2]


def fitted_unit(name: str, units: Mapping[str, str], dim: int) -> str:
    """Of a parameter of a fit, in which cells are counted per length^`dim`."""
    if name == "capacity":
        return f"cells/{unit(units, dim)}"
    powers = {"diffusivity": (2, -1), "growth": (0, -1), "core": (1, 0)}
    return unit(units, *((0, -1) if name.endswith(".rate") else powers.get(kind_of(name), (0, 0))))


def parameter_name(name: str, units: Mapping[str, str]) -> tuple[str, str]:
    """How a calibration's parameter is shown, and its unit."""
    key = name.rpartition(".")[2]
    if name in ("alpha", "beta", "kill"):  # of a formula, and not of a treatment
        return name, ""
    powers = {"diffusivity": (2, -1), "growth": (0, -1), "kill": (0, -1), "front_width": (1, 0)}
    shown = {"front_width": "√(D*/r)", "growth_times_age": "r × age"}.get(name, name)
    return shown, {"alpha": "1/Gy", "beta": "1/Gy²"}.get(key) or unit(
        units, *powers.get(key, (0, 0))
    )


def _parameter_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    units, undetermined = summary["units"], summary["undetermined"]
    for name, value in summary["parameters"].items():
        shown, own = parameter_name(name, units)
        low, high = summary["intervals"][name]
        doubt = " (undetermined)" if name in undetermined else ""
        yield shown, f"{value:.3g} {own}".strip() + f", 95% from {low:.3g} to {high:.3g}{doubt}"
    yield from (
        (n, "undetermined by one scan") for n in undetermined if n not in summary["parameters"]
    )
    if match := summary.get("ventricle_correlation"):
        yield "the T1's ventricles correlate by", _VENTRICLES.format_map(match)


def _scan_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    units = summary["units"]
    for scan in summary["scans"]:
        for name, score in scan["scores"].items():
            yield (
                f"{name} at the scan, {moment(scan['time'], units)}",
                _scores(score, unit(units, 1)),
            )
            yield from _beside(scan["baselines"], name, unit(units, 1))


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.9g}"


def _when(time: float | None, units: Mapping[str, str]) -> str:
    if time is None:
        return "after the end"
    return moment(round(time) if time > 100 else significant(time, 3), units)


def forecast_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Also for a fit of a patient's sizes."""
    units = summary["units"]
    forecast = summary["forecast"]
    last = summary["observed"][-1]
    ahead = forecast["time"] > last["time"] * (1 + 1e-9)
    for name in (part for part in forecast if part != "time" and part in last and ahead):
        low, middle, high = map(_digits, forecast[name])
        yield (
            f"forecast {name}, {dated(forecast['time'], summary)}",
            f"{middle} {unit(units, 3)}, 95% from {low} to {high}",
        )
        yield "  if nothing changes", f"{_digits(last[name])} {unit(units, 3)}"
    low, middle, high = map(_digits, summary["speed"])
    yield "speed of the diameter", f"{middle} mm/year, 95% from {low} to {high}"
    if ahead:
        low, middle, high = (_when(time, units) for time in summary["progression"])
        band = f", 95% from {low} to {high}" if summary["progression"][0] is not None else ""
        yield "progression (40% more volume)", middle + band


def _chance(share: float) -> str:
    if 0.005 < share < 0.995:
        return f"{share:.0%}"
    return "under 1%" if share < 0.5 else "over 99%"


def _account_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if summary["prior"] == "none":
        yield "prior", "none, so the equation and the first guess are trusted"
    else:
        yield "prior", summary["prior"]
        yield "chance that it obeys the equation", _chance(summary["regular"])
    if "response" in summary:
        share = _RESPONSE.format_map(summary["response"])
        yield "  otherwise, radiation and drugs show", share
    if len(summary["observed"]) > 1 or summary["scans"]:
        misfit = f"{summary['misfit']:.2g} {unit(summary['units'], 1)}"
        yield "the equation misses the scans by", misfit + _SEARCHES[summary["search"]]


def calibration_groups(summary: Mapping[str, Any]) -> dict[str, list[tuple[str, str]]]:
    """The rows of a calibration's table under their headings, of which none is empty."""
    groups = {
        "Forecast": forecast_rows,
        "What it rests on": _account_rows,
        "Test against the follow-up": _follow_up,
        "Parameters": _parameter_rows,
        "Fit to the scans": _scan_rows,
    }
    return {name: rows for name, make in groups.items() if (rows := list(make(summary)))}
