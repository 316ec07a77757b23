"""The equation beside the automaton, and the verdict on their difference."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..storage.files import finite
from .labels import moment, unit
from .measures import columns_of
from .result import AutomatonResult, Result

_WORSE = "agree", "inconclusive", "disagree"


@dataclass(frozen=True, eq=False)
class Comparison:
    """The equation beside the automaton, as `compare` returns them.

    Attributes:
        verdict: "agree", "disagree" or "inconclusive".
        table: the columns of `comparison.csv` by name.
        summary: the content of `summary.json`. Its `max_difference` is the largest difference in ρ
            between the profiles, and `conclusion` gives that and the verdict in words.
        fem: the `Result` of the finite elements.
        automaton: the `AutomatonResult` of the lattice.
        folder: the path of the results.

    Example:
        >>> found = femdiff.compare("case.toml")
        >>> print(round(found.fem.mass, 1), round(found.automaton.mass, 1))
        4.0 4.0
    """

    verdict: str
    table: dict[str, Array] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    fem: Result = field(repr=False)
    automaton: AutomatonResult = field(repr=False)
    folder: Path


def verdict_of(difference: Array, error: Array, agreement: float) -> str:
    """Whether two profiles are within `agreement` of each other, as far as the errors can tell."""
    if (np.abs(difference) - 3 * error > agreement).any():
        return "disagree"
    close = (np.abs(difference) <= agreement) & (2 * error <= agreement)
    return "agree" if close.all() else "inconclusive"


def table_of(name: str, table: dict[str, Array]) -> dict[str, Array]:
    """The columns of comparison.csv, as one population has them."""
    return columns_of(name, table) | {key: table[key] for key in ("position", "judged")}


def judge(table: dict[str, Array], result: AutomatonResult, agreement: float) -> dict[str, Any]:
    """With populations, the worst of the judgements of ρ and of each, and then each one's own."""
    whole = _judge(table, result, agreement, "ρ")
    names = result.summary.get("populations", ())
    each = {name: _judge(table_of(name, table), result, agreement, name) for name in names}
    worst = max(
        [whole, *each.values()],
        key=lambda own: (_WORSE.index(own["verdict"]), own["max_difference"]),
    )
    return worst | {"populations": each} if each else whole


def _judge(
    table: dict[str, Array], result: AutomatonResult, agreement: float, what: str
) -> dict[str, Any]:
    judged = {name: column[table["judged"] == 1] for name, column in table.items()}
    difference = judged["difference"]
    error = judged["error"]
    units = result.summary["units"]
    if not len(difference):
        raise InputError(
            "domain: no site lies over a lattice step from the core. Widen the radius."
        )
    settled = result.summary["finished"]
    verdict = verdict_of(difference, error, agreement) if settled else "inconclusive"
    k = np.argmax(np.abs(difference))
    opening = {
        "agree": f"The equation and the automaton agree within {agreement:g}",
        "disagree": f"The equation and the automaton disagree by more than {agreement:g}",
        "inconclusive": f"Inconclusive: the error bars cannot settle agreement within {agreement:g}"
        if settled
        else "Inconclusive: the automaton did not reach its steady state",
    }[verdict]
    advice = (
        " Ask for a finer automaton.precision." if settled and verdict == "inconclusive" else ""
    )
    if (
        verdict == "disagree"
        and judged["position"][k] in np.unique(table["position"])[[0, 1, -2, -1]]
    ):
        advice = " That is at the edge, where the sites beside a reservoir follow no smooth law."
    return {
        "verdict": verdict,
        "conclusion": f"{opening}. The largest difference in {what} (automaton minus equation) is "
        f"{difference[k]:+.4f} ± {error[k]:.4f}, at {result.profile().along} = "
        f"{judged['position'][k]:.4g} {unit(units, 1)} "
        f"({moment(judged['time'][k], units)}).{advice}",
        "agreement": agreement,
        "max_difference": float(abs(difference[k])),
        "max_difference_error": finite(error[k]),
        "position": float(judged["position"][k]),
        "time": finite(judged["time"][k]),
        "rms": float(np.sqrt(np.mean(difference**2))),
    }
