"""From an assay's tables to its estimates, their intervals and the verdicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meshes import InputError
from meshes.notices import prefixed
from meshes.parallel import Array, Comm, raise_on_all_ranks, shared_out

from ...case.schema import Case
from ...notices import Notice, notice
from ...results.fit import Values
from ...runs.progress import Progress
from ...storage.signals import Signals
from ...tables.sheets import Sheet
from .assay import Assay
from .comparison import Comparison, aic, likeliest
from .diagnosis import overfull, poor_fit
from .extents import Extent
from .field import Field
from .observations import Understood, read_observations
from .reference import likelihood_of
from .search import Solution, as_linear, first_guess, least_squares
from .setup import Setup
from .uncertainty import Uncertainty
from .unknowns import is_determined
from .variants import OWN

Intervals = dict[int, tuple[float, float]]  # by the place in the vector of unknowns


@dataclass
class Estimates:
    """`values` holds all parameters of each condition, and `summary` the fit's part of the file."""

    values: list[Values]
    summary: dict[str, Any]
    table: dict[str, Any]
    warnings: list[Notice]
    uncertainty: Uncertainty
    linear: Solution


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
        if case.fit.is_field:
            assays[name] = Field(*given, found.sides)
        else:
            assays[name] = Assay(*given) if found.kind == "profile" else Extent(*given, found.kind)
    return assays, found


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rows(assay: Assay, values: Values) -> dict[str, Array]:
    data = assay.data
    unit = assay.unit(values)
    seen = data.value / unit
    model = assay.predict(values) / unit
    own = {"position": data.position, "density": seen}
    if isinstance(assay, Extent):
        own = {assay.kind: seen}
    if isinstance(assay, Field):
        own = {"x": data.position, "y": data.y, "density": seen}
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


def _least_squares(assays: Sequence[Assay]) -> tuple[Solution, Solution]:
    """Under the case's law, and under the linear one."""
    setup = assays[0].setup
    if not setup.free or set(setup.free) - set(setup.guess):
        raise InputError(
            "fit.free: list some of diffusivity, growth, capacity, and p if the law has one, "
            "exponent for the power law, core for a disk or ball that has one and a round start, "
            "or names under [parameters]. A growth that is a formula has its own parameters."
        )
    straight = [assay.under("linear", OWN) for assay in assays]
    linear = least_squares(straight, [*map(first_guess, straight)])
    starts = [*map(first_guess, assays)], as_linear(assays[0], linear.values)
    return least_squares(assays, *starts), linear


def _intervals(whole: Uncertainty, comm: Comm) -> Intervals:
    """The ranks share the work."""
    jobs = [partial(whole.interval, k) for k in range(len(whole.best.x))]
    return dict(enumerate(shared_out(comm, jobs)))


def _parameters(whole: Uncertainty, c: int, values: Values, ends: Intervals) -> dict[str, Any]:
    """What the summary says of the free parameters of condition c."""
    controls = {k: whole.unknowns.controls[k] for k in whole.unknowns.index[c]}
    own = {each.name: tuple(map(each.value, ends[k])) for k, each in controls.items()}
    return {
        "parameters": {name: values[name] for name in own},
        "intervals": {k: (min(*own[k], values[k]), max(*own[k], values[k])) for k in own},
        "undetermined": [
            each.name for k, each in controls.items() if not is_determined(each, *ends[k])
        ],
        "likelihood": {"parameters": whole.found.free_values(c), "intervals": own},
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
        (assay.data.value - assay.unchanged()) / assay.unit(own)
        for assay, own in zip(assays, values, strict=True)
    ]
    return _rms(np.concatenate(errors))


def _overall(conditions: dict[str, dict[str, Any]], whole: Uncertainty) -> dict[str, Any]:
    """The summary of the only condition; or what all share, each one's, and how they differ."""
    given = whole.assays[0].setup.case.fit
    first = next(iter(conditions.values()))
    if not given.conditions:
        return dict(first)
    return {
        **_shared(first, given.shared),
        "conditions": conditions,
        "differences": whole.differences(),
    }


def estimate(assays: dict[str, Assay], comm: Comm, display: Progress) -> Estimates:
    """Every rank finds the optimum, and they share out the intervals."""
    listed = list(assays.values())
    given = listed[0].setup.case.fit
    with raise_on_all_ranks(comm):  # a signal may reach only some
        display.say("fitting")
        squares, straight = _least_squares(listed)
    display.say("estimating the noise")
    starts = zip(listed, squares.values, straight.values, strict=True)
    with raise_on_all_ranks(comm):
        likelihoods = [likelihood_of(*each) for each in starts]
        linear = likeliest(likelihoods, straight)
        best = likeliest(likelihoods, squares, as_linear(listed[0], linear.values))
        whole = Uncertainty(likelihoods, best)
        comparison = Comparison(whole, linear)
    stored = squares
    if given.estimate == "likelihood":
        stored = best
        straight = linear
    display.say("profiling the likelihood")
    ends = _intervals(whole, comm)
    values = stored.values
    conditions = {}
    tables = {}
    warnings = []
    for c, (name, assay) in enumerate(assays.items()):
        found = whole.likelihoods[c]
        tables[name] = rows = _rows(assay, values[c])
        # The likeliest values may leave a large smooth misfit, if the noise is correlated.
        poor = poor_fit(found, whole.values[c]) and poor_fit(found, squares.values[c])
        conditions[name] = _parameters(whole, c, values[c], ends) | {
            "linear": {"parameters": straight.free_values(c)},
            "noise": found.noise.summary(),
            "replicates": max(len(found.bins.replicates), 1),
            "poor": bool(poor),
            "rms": _rms(rows["residual"]),
            "start_time": assay.start_time,
        }
        doubts = _warnings(assay, rows, conditions[name], poor)
        warnings += [prefixed(name, text) if name else text for text in doubts]
    if not (stored.best.converged and whole.best.converged):
        warnings.append(notice("not-converged"))
    table = _joined(tables, named=bool(given.conditions))
    summary = _overall(conditions, whole)
    summary.update(
        finished=stored.best.converged,
        measured=listed[0].kind if isinstance(listed[0], Extent) else "density",
        poor=any(each["poor"] for each in conditions.values()),
        rms=_rms(table["residual"]),
        baseline_rms=_baseline_rms(listed, values),
        aic=aic(likelihoods, best),
        linear={**summary["linear"], "aic": aic(likelihoods, linear)},
        verdict=comparison.verdict,
        aic_margin=comparison.margin,
    )
    if given.laws or given.reactions:
        display.say("comparing the models")
        summary["models"] = comparison.table(comm)
    if listed[0].populations[0]:
        summary["fitted_populations"] = listed[0].populations
    warnings += [*whole.warnings, *comparison.warnings]
    return Estimates(values, summary, table, warnings, whole, linear)


def _shared(first: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """The part of one condition's summary that holds for all."""

    def only(found: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in found.items() if name in names}

    return {
        **{key: only(first[key]) for key in ("parameters", "intervals")},
        **{
            key: {k: only(own) for k, own in first[key].items()} for key in ("likelihood", "linear")
        },
        "undetermined": [name for name in first["undetermined"] if name in names],
        "start_time": first["start_time"],
    }
