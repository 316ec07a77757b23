"""The measure of the part of a domain where ρ is at or above a threshold."""

from collections.abc import Sequence

import numpy as np

from meshes import Domain
from meshes.cells import simplices
from meshes.parallel import Array, allreduce, raise_on_all_ranks

from ..native import loops
from .frame import Frame

_GROUP = _BLOCK = 16  # as in volumes.c


class Volumes:
    """Measures within `cells`, which have these `measures` and number their `nodes` from zero."""

    def __init__(self, cell_type: str, cells: Array, measures: Array, nodes: int) -> None:
        self._loops = loops(__file__)
        split = simplices(cell_type)
        count = -(-nodes // _BLOCK)
        ends = np.zeros(-(-len(cells) // _GROUP) + 1, np.int64)
        blocks = np.empty(cells.size, np.int32)
        used = self._loops.index_groups(
            *cells.shape, cells, np.zeros(count, np.int32), ends, blocks
        )
        self._sides = np.zeros((_BLOCK + 1) * count, np.uint8)
        self._cells = *cells.shape, cells, measures, ends, blocks[:used].copy(), *split.shape, split

    def above(self, threshold: float, density: Array, runs: Array) -> float:
        """The measure at or above a threshold, cutting through the cells that it crosses.

        The density is zero outside `runs`, whose rows give a first node and an end.
        """
        nodal = len(density), density, len(runs), runs, self._sides
        return self._loops.volume_above(threshold, *nodal, *self._cells)

    def mass_below(self, threshold: float, density: Array, runs: Array, weights: Array) -> float:
        return self._loops.mass_below(threshold, density, len(runs), runs, weights)


def volumes_of(domain: Domain, frame: Frame, thresholds: Sequence[float]) -> list[float]:
    """The measure at or above each threshold, for a state that no solver holds."""
    cells = domain.touching(frame.density >= min(thresholds, default=np.inf))
    if frame.cavity is not None:
        cells = cells[~frame.cavity[cells]]
    values = domain.at_vertices(frame.density, cells)
    own = np.arange(values.size, dtype=np.int32).reshape(values.shape)
    with raise_on_all_ranks(domain.comm):
        gauge = Volumes(domain.cell_type, own, domain.shares(cells).sum(axis=1), values.size)
        found = [gauge.above(t, values.ravel(), np.array([[0, values.size]])) for t in thresholds]
    return allreduce(domain.comm, found).tolist()
