"""What a comparison finds besides its verdict: masses, overlaps and the speed of the front."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshes import Domain
from meshes.parallel import Array, allreduce

from ..model.frame import Frame, open_weights
from ..model.laws import Law
from ..model.starts.front import is_pulled
from ..model.system.equations import System
from ..storage.files import finite
from .measures import column_of
from .result import AutomatonResult, Result

_NOTABLE = 0.02  # a relative difference in speed
_BLOCKING = 0.15  # a density of fixed cells, from which the mean field is off by over 0.005


def masses(fem: Result, cells: AutomatonResult) -> dict[str, float | None]:
    return {"fem": fem.mass, "automaton": cells.mass, "error": cells.summary["mass_error"]}


def overlaps(
    domain: Domain, first: Frame, second: Frame, thresholds: Sequence[float]
) -> dict[str, float | None]:
    """The Dice score of two densities above each threshold; None where both stay below it."""
    weights = open_weights(domain, first.cavity)
    found = {}
    for level in thresholds:
        a, b = first.density >= level, second.density >= level
        both, each = allreduce(domain.comm, [weights @ (a & b), weights @ a + weights @ b])
        found[str(level)] = float(2 * both / each) if each else None
    return found


def front(fem: Result, cells: AutomatonResult, law: Law) -> dict[str, Any] | None:
    """The cells' speed over the equation's, in the later half of the time since any treatment.

    The front's position is taken as the mass for a profile along an axis, and as its d-th root for
    a round tumour. There is none unless the tumour is still growing into free space.
    """
    end = fem.times[-1]
    begin = (end + max((event["time"] for event in fem.summary["events"]), default=0.0)) / 2
    power = 1 / fem.summary["dimension"] if fem.summary["profile"] == "radius" else 1.0
    (a, b), (c, d) = (
        np.interp([begin, end], run.series["time"], run.series["mass"]) for run in (fem, cells)
    )
    if not (b > 1.05 * a and b < 0.9 * fem.summary["measure"] and c > 0):
        return None
    gain = b**power - a**power
    # The two masses are correlated, so the later one's error bounds that of their difference.
    error = power * d ** (power - 1) * cells.series["mass_error"][-1] / gain
    ratio = float((d**power - c**power) / gain)
    return {"ratio": ratio, "error": finite(error), "pulled": is_pulled(law), "since": begin}


def front_finding(found: dict[str, Any] | None) -> list[str]:
    if not found or found["error"] is None:
        return []
    lead = found["ratio"] - 1
    error = found["error"]
    if abs(lead) < max(_NOTABLE, 3 * error):
        return []
    text = (
        f"The cells' front is {100 * abs(lead):.1f} ± {100 * error:.1f}% "
        f"{'slower' if lead < 0 else 'faster'} than the equation's."
    )
    if lead < 0 and found["pulled"]:
        return [
            f"{text} This front is pulled by its leading edge, where the equation has fractions of "
            "a cell and the lattice has none. That lag is a property of cells, and no fault of "
            "either run. It fades only slowly with a smaller model.cell_size."
        ]
    return [
        f"{text} The equation neglects the correlations between cells, and their size. It also has "
        "the error of its mesh, which a finer domain.spacing would show."
    ]


def fraction_finding(fem: Result, cell: float) -> list[str]:
    """If the equation's tumour grew back from less than the mass of one `cell`."""
    mass = fem.series["mass"]
    shrunk = (mass < cell) & (np.maximum.accumulate(mass) >= cell)
    if not shrunk.any():
        return []
    return [
        f"The equation's mass fell below that of one cell at time "
        f"{fem.series['time'][shrunk.argmax()]:.4g}, and grew back from that fraction. Cells die "
        "out instead, so the two differ from then on. That is no fault of either run."
    ]


def blocking_finding(table: Mapping[str, Array], system: System, agreement: float) -> list[str]:
    """If moving cells differ from the equation most where fixed ones are dense."""
    moves = dict(zip(system.names, system.motilities, strict=False))
    fixed = [name for name, motility in moves.items() if motility is None]
    if not 0 < len(fixed) < len(moves):
        return []
    obstacles = np.sum([table[column_of(name, "fem")] for name in fixed], axis=0)
    gaps = [
        np.abs(table[column_of(name, "difference")]) - 3 * table[column_of(name, "error")]
        for name in moves.keys() - {*fixed}
    ]
    gap = np.nan_to_num(np.max(gaps, axis=0)) * table["judged"]
    density = obstacles[gap.argmax()]
    if gap.max() < agreement / 2 or density < _BLOCKING:
        return []
    return [
        f"The largest gap lies where fixed cells ({', '.join(fixed)}) have a density of "
        f"{density:.2g}. They block paths for as long as they stay, which no local flux knows, so "
        "the equation lets the others through too fast. On hex no path is left from a density of "
        "0.5. That is a limit of the equation, and a finer mesh or lattice does not mend it."
    ]


def mass_finding(found: dict[str, Any]) -> list[str]:
    if not found["fem"] or found["error"] is None:
        return []
    lead = found["automaton"] / found["fem"] - 1
    error = found["error"] / found["fem"]
    if abs(lead) < max(_NOTABLE, 3 * error):
        return []
    return [
        f"The cells' mass is {100 * abs(lead):.1f} ± {100 * error:.1f}% "
        f"{'below' if lead < 0 else 'above'} the equation's. If the density changes within a few "
        "lattice steps, a smaller model.cell_size brings them closer."
    ]
