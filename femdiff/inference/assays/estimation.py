"""From an assay's tables to its estimates, their intervals and the verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meshes.notices import prefixed
from meshes.parallel import Array, Comm, raise_on_all_ranks, shared_out

from ...case.schema import Case
from ...notices import Notice, notice
from ...results.fit import Values
from ...runs.progress import Progress
from ...storage.signals import Signals
from ...tables.sheets import Sheet
from .assay import Assay
from .diagnosis import overfull, poor_fit, unchanged
from .extents import Extent
from .observations import Understood, read_observations
from .search import least_squares, likelihoods
from .setup import Setup
from .uncertainty import Uncertainty

Intervals = dict[int, tuple[float, float]]  # by the place in the vector of unknowns


@dataclass
class Estimates:
    """`values` holds all parameters of each condition, and `summary` the fit's part of the file."""

    values: list[Values]
    summary: dict[str, Any]
    table: dict[str, Any]
    warnings: list[Notice]
    uncertainty: Uncertainty


def read_assays(
    case: Case, sources: Sequence[Path | Sheet], signals: Signals | None = None
) -> tuple[dict[str, Assay], Understood]:
    """One for each condition, by its name; and what was made of the tables."""
    setup = Setup(case, signals)
    found = read_observations(sources, setup.case, setup.dim)
    paths = ", ".join(str(each.path if isinstance(each, Sheet) else each) for each in sources)
    assays: dict[str, Assay] = {}
    for name, data in found.conditions.items():
        given = setup, data, paths + (f" ({name})" if name else "")
        assays[name] = Assay(*given) if found.kind == "profile" else Extent(*given, found.kind)
    return assays, found


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rows(assay: Assay, values: Values) -> dict[str, Array]:
    data = assay.data
    unit = assay.unit(values)
    seen, model = data.value / unit, assay.predict(values) / unit
    own = (
        {assay.kind: seen}
        if isinstance(assay, Extent)
        else {"position": data.position, "density": seen}
    )
    if assay.populations[0]:
        own["population"] = data.population
    return {"time": data.time, **own, "model": model, "residual": seen - model}


def _warnings(
    assay: Assay, rows: dict[str, Array], condition: dict[str, Any], poor: list[Notice]
) -> list[Notice]:
    texts = [*assay.warnings, *poor]
    density = rows.get("density", np.zeros(0))
    correlation = condition["noise"]["neighbour_correlation"]
    if len(density) and overfull(density, rows["model"], correlation):
        texts.append(notice("above-capacity", count=(density > 1).sum()))
    # Noise alone takes half of those in an empty wound a little below zero.
    if (density < -3 * _rms(rows["residual"]) - 1e-6).any():
        texts.append(notice("negative-densities", count=(density < 0).sum()))
    more = "more"
    if isinstance(assay, Extent):
        more = f"profiles, since a {assay.kind} shows little but the speed of the edge"
    return texts + [
        notice("undetermined-by-data", name=name, more=more)
        for name in condition["undetermined"]
        if not poor
    ]


def _uncertainties(assays: Sequence[Assay], values: list[Values]) -> list[Uncertainty]:
    """Under the final estimate of the noise; and if that did not settle, also under the first.

    Only what holds under both is then reported.
    """
    found, optimum, settled = likelihoods(assays, values)
    first = [] if settled else [Uncertainty(*likelihoods(assays, values, 1)[:2])]
    return [Uncertainty(found, optimum), *first]


def _differences(looks: Sequence[Uncertainty]) -> dict[str, dict[str, Any]]:
    tests = [look.differences() for look in looks]
    return {k: max((t[k] for t in tests), key=lambda test: test["p_value"]) for k in tests[0]}


def _verdict(looks: Sequence[Uncertainty]) -> str:
    verdicts = {look.verdict() for look in looks}
    return verdicts.pop() if len(verdicts) == 1 else "cannot tell"


def _intervals(looks: Sequence[Uncertainty], x: Array, comm: Comm) -> Intervals:
    """Each spans those of all `looks`, and the estimate `x`. The ranks share the work."""

    def interval(k: int) -> tuple[float, float]:
        ends = np.ravel([look.interval(k) for look in looks])
        return min(*ends, x[k]), max(*ends, x[k])

    return dict(enumerate(shared_out(comm, [partial(interval, k) for k in range(len(x))])))


def _parameters(whole: Uncertainty, c: int, values: Values, ends: Intervals) -> dict[str, Any]:
    """What the summary says of the free parameters of condition c."""
    unknowns = whole.unknowns
    index = dict(zip(unknowns.free, unknowns.index[c], strict=True))
    return {
        "parameters": {key: values[key] for key in index},
        "intervals": {
            key: tuple(sorted(unknowns.value(key, x) for x in ends[k])) for key, k in index.items()
        },
        "undetermined": [key for key, k in index.items() if not unknowns.determined(k, *ends[k])],
        "likelihood": {"parameters": {key: whole.values[c][key] for key in index}},
    }


def _joined(tables: dict[str, dict[str, Array]], named: bool) -> dict[str, Any]:
    """The rows of all conditions, with a column for the condition if they are `named`."""
    parts = list(tables.values())
    table: dict[str, Any] = {key: np.concatenate([rows[key] for rows in parts]) for key in parts[0]}
    if named:
        table["condition"] = [name for name, rows in tables.items() for _ in rows["time"]]
    return table


def _baseline_rms(assays: Sequence[Assay], values: list[Values]) -> float:
    errors = [
        (assay.data.value - unchanged(assay)) / assay.unit(own)
        for assay, own in zip(assays, values, strict=True)
    ]
    return _rms(np.concatenate(errors))


def _overall(conditions: dict[str, dict[str, Any]], looks: Sequence[Uncertainty]) -> dict[str, Any]:
    """The summary of the only condition; or what all share, each one's, and how they differ."""
    given = looks[0].assays[0].setup.case.fit
    first = next(iter(conditions.values()))
    if not given.conditions:
        return dict(first)
    return {
        **_shared(first, given.shared),
        "conditions": conditions,
        "differences": _differences(looks),
    }


def estimate(assays: dict[str, Assay], comm: Comm, display: Progress) -> Estimates:
    """Every rank finds the optimum, and they share out the intervals."""
    listed = list(assays.values())
    given = listed[0].setup.case.fit
    with raise_on_all_ranks(comm):  # a signal may reach only some
        display.say("fitting")
        search, best, straight, linear = least_squares(listed)
        display.say("estimating the noise")
        looks = _uncertainties(listed, search.unknowns.values(best.x))
        verdict = _verdict(looks)
    whole = looks[0]
    if given.estimate == "likelihood":
        best, linear = whole.best, whole.linear
    display.say("profiling the likelihood")
    ends = _intervals(looks, best.x, comm)
    values = whole.unknowns.values(best.x)
    flat = straight.unknowns.values(linear.x)
    conditions = {}
    tables = {}
    warnings = []
    for c, (name, assay) in enumerate(assays.items()):
        found = whole.likelihoods[c]
        tables[name] = rows = _rows(assay, values[c])
        poor = poor_fit(found, whole.values[c])
        conditions[name] = _parameters(whole, c, values[c], ends) | {
            "linear": {"parameters": {key: flat[c][key] for key in straight.unknowns.free}},
            "noise": found.noise.summary(),
            "replicates": max(len(found.bins.replicates), 1),
            "poor": bool(poor),
            "rms": _rms(rows["residual"]),
            "start_time": assay.start_time,
        }
        doubts = _warnings(assay, rows, conditions[name], poor)
        warnings += [prefixed(name, text) if name else text for text in doubts]
    if not (best.converged and whole.best.converged):
        warnings.append(notice("not-converged"))
    table = _joined(tables, named=bool(given.conditions))
    summary = _overall(conditions, looks)
    summary.update(
        finished=best.converged,
        measured=listed[0].kind if isinstance(listed[0], Extent) else "density",
        poor=any(each["poor"] for each in conditions.values()),
        rms=_rms(table["residual"]),
        baseline_rms=_baseline_rms(listed, values),
        aic=whole.aic(),
        linear={**summary["linear"], "aic": whole.aic(linear=True)},
        verdict=verdict,
    )
    if listed[0].populations[0]:
        summary["fitted_populations"] = listed[0].populations
    return Estimates(values, summary, table, warnings + whole.warnings, whole)


def _shared(first: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """The part of one condition's summary that holds for all."""

    def only(found: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in found.items() if name in names}

    return {
        **{key: only(first[key]) for key in ("parameters", "intervals")},
        **{key: {"parameters": only(first[key]["parameters"])} for key in ("likelihood", "linear")},
        "undetermined": [name for name in first["undetermined"] if name in names],
        "start_time": first["start_time"],
    }
