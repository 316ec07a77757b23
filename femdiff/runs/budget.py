"""Where the mass has come from and gone to: that of all cells, and in a system each field's."""

from collections.abc import Mapping

import numpy as np

from meshes.parallel import Array

from ..model.march import Mass, Step, Treated
from ..model.problem import Problem
from ..results.measures import column_of

_SIGNS = {"grown": 1, "inflow": 1, "turned": 1, "killed": -1, "removed": -1}
ACCOUNTS = "grown", "inflow", "killed", "removed"  # of all cells, where clearing counts as growth


def no_totals(problem: Problem) -> dict[str, float]:
    """By their columns in the series."""
    own = [column_of(name, account) for name in problem.model.names for account in _SIGNS]
    return dict.fromkeys([*ACCOUNTS, "mass_moved", *own], 0.0)


def book(totals: dict[str, float], problem: Problem, account: str, mass: Mass) -> None:
    totals["grown" if account == "turned" else account] += problem.of_cells(mass)
    for name, own in problem.by_name(mass).items():
        totals[column_of(name, account)] += own


def book_step(totals: dict[str, float], problem: Problem, step: Step) -> None:
    grown, *inflows = step.added
    if problem.system:
        book(totals, problem, "turned", inflows.pop())
    book(totals, problem, "grown", grown)
    book(totals, problem, "inflow", sum(inflows))
    book(totals, problem, "killed", step.killed)
    totals["mass_moved"] += step.moved


def book_jump(totals: dict[str, float], problem: Problem, event: Treated) -> None:
    book(totals, problem, "killed", event.killed)
    book(totals, problem, "removed", event.removed)


def mass_hit(problem: Problem, event: Treated) -> float:
    """Of the cells that a treatment has taken at once, or has turned into others."""
    lost = event.killed + event.removed
    return problem.of_cells(np.maximum(lost, 0) if problem.system else lost)


def budget_of(series: Mapping[str, Array]) -> dict[str, float]:
    """The start and each total, and the relative `error` by which they miss the last mass."""
    mass = series["mass"]
    totals = {account: float(series[account][-1]) for account in _SIGNS if account in series}
    expected = mass[0] + sum(_SIGNS[account] * total for account, total in totals.items())
    scale = max(mass.max(), *map(abs, totals.values()))
    error = abs(mass[-1] - expected) / scale if scale else 0.0
    return {"start": float(mass[0]), **totals, "error": float(error)}
