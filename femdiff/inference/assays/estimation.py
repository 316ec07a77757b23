"""From an assay's tables to its estimates, their intervals and the verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshes.notices import prefixed
from meshes.parallel import Array, Comm

from ...case.schema import Case
from ...notices import Notice, notice
from ...results.fit import Values
from ...runs.progress import Progress
from .assay import Assay
from .diagnosis import overfull, poor_fit, unchanged
from .extents import Extent
from .observations import read_observations
from .search import least_squares, likelihoods
from .setup import Setup
from .uncertainty import Uncertainty


@dataclass
class Estimates:
    """`values` holds all parameters of each condition, and `summary` the fit's part of the file."""

    values: list[Values]
    summary: dict[str, Any]
    table: dict[str, Any]
    warnings: list[Notice]
    uncertainty: Uncertainty


def read_assays(case: Case, paths: Sequence[Path]) -> tuple[dict[str, Assay], list[Notice]]:
    """One for each condition, by its name; and what was done to the tables."""
    setup = Setup(case)
    kind, conditions, warnings = read_observations(paths, setup.case, setup.dim)
    assays: dict[str, Assay] = {}
    for name, data in conditions.items():
        source = ", ".join(map(str, paths)) + (f" ({name})" if name else "")
        assays[name] = (
            Assay(setup, data, source) if kind == "profile" else Extent(setup, data, source, kind)
        )
    return assays, warnings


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


def estimate(assays: dict[str, Assay], comm: Comm, display: Progress) -> Estimates:
    """Every rank finds the optimum, and they share out the intervals."""
    listed = list(assays.values())
    given = next(iter(assays.values())).setup.case.fit
    display.say("fitting")
    search, best, straight, linear = least_squares(listed)
    display.say("estimating the noise")
    looks = _uncertainties(listed, search.unknowns.values(best.x))
    whole = looks[0]
    verdicts = {look.verdict() for look in looks}
    if given.estimate == "likelihood":
        best, linear = whole.best, whole.linear
    display.say("profiling the likelihood")
    unknowns = whole.unknowns
    places = range(len(best.x))
    own = {
        k: np.ravel([look.interval(k) for look in looks]) for k in places[comm.rank :: comm.size]
    }
    ends = {k: pair for part in comm.allgather(own) for k, pair in part.items()}
    ends = {k: (min(*found, best.x[k]), max(*found, best.x[k])) for k, found in ends.items()}
    values = unknowns.values(best.x)
    flat = straight.unknowns.values(linear.x)
    conditions: dict[str, dict[str, Any]] = {}
    tables = []
    baselines = []
    warnings = []
    for c, (name, assay) in enumerate(assays.items()):
        index = dict(zip(unknowns.free, unknowns.index[c], strict=True))
        found = whole.likelihoods[c]
        rows = _rows(assay, values[c])
        poor = poor_fit(found, whole.values[c])
        baselines.append((assay.data.value - unchanged(assay)) / assay.unit(values[c]))
        conditions[name] = {
            "parameters": {key: values[c][key] for key in index},
            "intervals": {
                key: tuple(unknowns.value(key, x) for x in ends[k]) for key, k in index.items()
            },
            "undetermined": [
                key for key, k in index.items() if not unknowns.determined(k, *ends[k])
            ],
            "likelihood": {"parameters": {key: whole.values[c][key] for key in index}},
            "linear": {"parameters": {key: flat[c][key] for key in straight.unknowns.free}},
            "noise": found.noise.summary(),
            "replicates": max(len(found.bins.replicates), 1),
            "poor": bool(poor),
            "rms": _rms(rows["residual"]),
            "start_time": assay.start_time,
        }
        doubts = _warnings(assay, rows, conditions[name], poor)
        warnings += [prefixed(name, text) if name else text for text in doubts]
        tables.append(rows)
    table: dict[str, Any] = {
        key: np.concatenate([rows[key] for rows in tables]) for key in tables[0]
    }
    summary = dict(next(iter(conditions.values())))
    if given.conditions:
        table["condition"] = [
            name for name, rows in zip(assays, tables, strict=True) for _ in rows["time"]
        ]
        summary = {
            **_shared(summary, given.shared),
            "conditions": conditions,
            "differences": _differences(looks),
        }
    converged = best.converged and whole.best.converged
    summary.update(
        finished=best.converged,
        measured=listed[0].kind if isinstance(listed[0], Extent) else "density",
        poor=any(each["poor"] for each in conditions.values()),
        rms=_rms(table["residual"]),
        baseline_rms=_rms(np.concatenate(baselines)),
        aic=whole.aic(),
        linear={**summary["linear"], "aic": whole.aic(linear=True)},
        verdict=verdicts.pop() if len(verdicts) == 1 else "cannot tell",
    )
    if not converged:
        warnings.append(notice("not-converged"))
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
