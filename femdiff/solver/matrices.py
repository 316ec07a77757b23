"""M and K on a patch, which a domain keeps for its next solve."""

from weakref import WeakKeyDictionary

import numpy as np

from meshes import Domain
from meshes.domain import ALL
from meshes.parallel import Array, allreduce, any_rank
from meshes.patch import Patch

from ..model.equation import Model
from ..model.treatment import open_weights
from .assembly import assemble


class Matrices:
    """M and K on a patch, for a `conductivity` on each of the cells that built it.

    Cells of the `cavity` count for nothing, so its wall is closed.

    Attributes:
        rim: the nodes where the patch ends and the domain goes on. They keep their whole mass.
        removed: flags those inside the cavity.
    """

    def __init__(
        self, domain: Domain, patch: Patch, conductivity: Array, cavity: Array | None = None
    ) -> None:
        self.patch, self.conductivity = patch, conductivity
        weights, local = patch.pull(domain.weights), patch.pull_cells(conductivity)
        self._open = np.ones(len(local))
        covered = patch.lump(self._open) if patch.partial else weights
        self.rim = np.flatnonzero(covered < (1 - 1e-9) * weights)
        self.mass = weights if cavity is None else patch.pull(open_weights(domain, cavity))
        if cavity is not None:
            closed = patch.pull_cells(cavity[patch.cells])
            self._open[closed], local[closed] = 0, 0
        self.cell_measures = self._open * patch.shares.sum(axis=1)
        # A node inside the cavity is coupled to nothing and stays empty, so any mass will do.
        self.removed = self.mass == 0
        self.mass[self.removed] = weights[self.removed]
        self.stiffness = assemble(domain, patch, local)

    def at_nodes(self, values: Array) -> Array:
        """The mean around each node of values on the local cells."""
        lump = self.patch.lump
        return lump(self._open * values) / np.maximum(lump(self._open), 1e-300)


_kept = WeakKeyDictionary[Domain, Matrices]()


def last_patch(domain: Domain) -> Patch | None:
    """The patch of the last solve on a domain."""
    return _kept[domain].patch if domain in _kept else None


def covers(domain: Domain, flags: Array) -> bool:
    """Whether that patch holds all the cells around the flagged nodes."""
    matrices = _kept[domain]
    inside = matrices.patch.pull(flags)
    inside[matrices.rim] = False
    return not allreduce(domain.comm, np.count_nonzero(flags) - np.count_nonzero(inside))


def forget(domain: Domain) -> None:
    _kept.pop(domain, None)


def patch_for(domain: Domain, region: Array | None, busy: Array | None) -> Patch:
    """The cells that `region` flags, or all. The last solve's patch serves if it has just those."""
    patch, cells = last_patch(domain), ALL if region is None else np.flatnonzero(region)
    same = patch and patch.partial == (region is not None) and np.array_equal(patch.cells, cells)  # type: ignore[arg-type]
    if patch and not any_rank(domain.comm, not same):
        return patch
    del patch
    forget(domain)  # first, so that two are never in memory
    return Patch(domain, cells, busy)


def matrices_for(model: Model, domain: Domain, patch: Patch, cavity: Array | None) -> Matrices:
    """The system of the last solve if κ is the same, whatever the law and the growth are."""
    conductivity = model.conductivity_on(domain, patch.cells)
    if cavity is not None:
        return Matrices(domain, patch, conductivity, cavity)
    same = last_patch(domain) is patch and np.array_equal(_kept[domain].conductivity, conductivity)
    if any_rank(domain.comm, not same):
        forget(domain)
        _kept[domain] = Matrices(domain, patch, conductivity)
    return _kept[domain]
