"""A fit's summary in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .labels import fitted_unit, unit

_VERDICTS = {
    "this law": "The data favour this case's law over linear diffusion",
    "linear": "The data favour linear diffusion over this case's law",
    "cannot tell": "The data cannot tell this case's law from linear diffusion",
}
_APART = 0.01  # the relative difference from which the least squares are shown too
Units = Mapping[str, str]


def _value(name: str, value: float, units: Units, dim: int) -> str:
    return f"{name} = {value:.4g} {fitted_unit(name, units, dim)}".strip()


def _estimates(
    found: Mapping[str, Any], units: Units, dim: int, left_out: Sequence[str] = ()
) -> Iterator[str]:
    """The likeliest values with their own intervals, and then any least squares that differ."""
    apart = []
    for name, value in found["likelihood"]["parameters"].items():
        if name in left_out:
            continue
        low, high = found["likelihood"]["intervals"][name]
        doubt = " (undetermined)" if name in found["undetermined"] else ""
        yield f"{_value(name, value, units, dim)}, 95% from {low:.4g} to {high:.4g}{doubt}"
        plain = found["parameters"][name]
        if abs(plain - value) > _APART * max(abs(value), min(high - low, abs(high))):
            apart.append(_value(name, plain, units, dim))
    if apart:
        yield f"The stored run has the plain least squares, with {', '.join(apart)}."


def _verdict(found: Mapping[str, Any]) -> str:
    gain = found["linear"]["aic"] - found["aic"]
    better = "this law" if gain >= 0 else "linear diffusion"
    score = f"the AIC score is {abs(gain):.1f} better for {better}"
    if found["verdict"] == "cannot tell" and abs(gain) > found["aic_margin"]:
        score += ", which is this law with fewer free parameters"
    elif found["verdict"] == "cannot tell" and abs(gain) > 2:
        score += f", and this noise could give {found['aic_margin']:.1f}"
    return f"{_VERDICTS[found['verdict']]} ({score})."


def model_name(row: Mapping[str, Any]) -> str:
    """Of one of the summary's `models`."""
    law = "the case's law" if row["law"] == "case" else f"the {row['law']} law"
    if row["reaction"] == "case":
        return law
    is_name = row["reaction"].isalpha()
    return f"{law} with {row['reaction']}{' growth' if is_name else ''}"


def _models(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    yield "The models, from the best. The data do not rule out those with a star."
    for row in rows:
        star = "*" if row["favoured"] else " "
        behind = row["aic"] - rows[0]["aic"]
        yield f"{star} {model_name(row)}: AIC {behind:+.1f}, weight {row['weight']:.2f}"


def conclusion(found: Mapping[str, Any], units: Units, dim: int, is_linear: bool) -> str:
    lines = ["The fit is poor: see the warning."] if found["poor"] else []
    lines += _estimates(found, units, dim)
    for name, own in found.get("conditions", {}).items():
        lines += [f"{name}: {line}" for line in _estimates(own, units, dim, found["parameters"])]
    for name, test in found.get("differences", {}).items():
        verdict = "differs" if test["differs"] else "is not shown to differ"
        lines.append(f"{name} {verdict} between the conditions (P = {test['p_value']:.2g})")
    what = f"the {found['measured']} ({unit(units, 1)})"
    if found["measured"] == "density":
        what = f"the density {' and '.join(found.get('fitted_populations', 'ρ'))}"
    lines.append(
        f"The fit misses {what} by {found['rms']:.4g} (root mean square). Assuming no change from "
        f"the start misses by {found['baseline_rms']:.4g}."
    )
    if not is_linear:
        lines.append(_verdict(found))
    if "models" in found:
        lines += _models(found["models"])
    return "\n".join(lines)
