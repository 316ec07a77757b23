"""The patch and the matrices that one solve leaves for the next."""

from weakref import WeakKeyDictionary

import numpy as np

from meshes import Domain
from meshes.domain import ALL
from meshes.parallel import Array, allreduce, any_rank
from meshes.patch import Patch

from ..model.equation import Model
from .matrices import Matrices


class Workspace:
    """Keeps the last matrices on each domain, for as long as both it and that domain live."""

    def __init__(self) -> None:
        self._kept = WeakKeyDictionary[Domain, Matrices]()

    def patch_around(self, domain: Domain, flags: Array) -> Patch | None:
        """The last solve's, if it holds all the cells around the flagged nodes."""
        kept = self._kept.get(domain)
        if kept is None:
            return None
        inside = kept.patch.pull(flags)
        inside[kept.rim] = False
        outside = allreduce(domain.comm, np.count_nonzero(flags) - np.count_nonzero(inside))
        return None if outside else kept.patch

    def patch(self, domain: Domain, region: Array | None, live: Array | None) -> Patch:
        """The cells that `region` flags, or all. The last solve's serves if it has just those."""
        cells = ALL if region is None else np.flatnonzero(region)
        if domain in self._kept:
            same = np.array_equal(self._kept[domain].patch.cells, cells)  # type: ignore[arg-type]
            if not any_rank(domain.comm, not same):
                return self._kept[domain].patch
            del self._kept[domain]  # first, so that two are never in memory
        return Patch(domain, cells, live)

    def matrices(
        self, model: Model, domain: Domain, patch: Patch, cavity: Array | None
    ) -> Matrices:
        """The last solve's if κ is the same, whatever the law and the growth are."""
        conductivity = model.conductivity_on(domain, patch.cells)
        kept = self._kept.get(domain)
        if cavity is not None:  # which is kept only for the sake of its patch
            found = Matrices(domain, patch, conductivity, cavity)
            self._kept.setdefault(domain, found)
            return found
        same = kept and kept.patch is patch and np.array_equal(kept.conductivity, conductivity)
        if kept is None or any_rank(domain.comm, not same or kept.cavity is not None):
            del kept
            self._kept.pop(domain, None)
            self._kept[domain] = Matrices(domain, patch, conductivity)
        return self._kept[domain]


SHARED = Workspace()  # by the calls of `solve`, whose domain is the caller's to keep or drop
