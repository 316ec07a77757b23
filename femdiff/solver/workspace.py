"""The patch and the matrices that one solve leaves for the next."""

from weakref import WeakKeyDictionary

import numpy as np

from meshes import Domain
from meshes.domain import ALL
from meshes.parallel import Array, allreduce, any_rank
from meshes.patch import Patch

from ..model.deformation import Deformation
from ..model.equation import Model
from .matrices import Matrices

Kept = WeakKeyDictionary[Domain, Matrices]


class Workspace:
    """Keeps the last matrices on each domain, for as long as both it and that domain live."""

    def __init__(self) -> None:
        self._kept = Kept()
        self._cut = Kept()  # with a cavity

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
            self.forget(domain)  # first, so that two are never in memory
        return Patch(domain, cells, live)

    def matrices(
        self,
        model: Model,
        domain: Domain,
        patch: Patch,
        cavity: Array | None,
        deformation: Deformation | None = None,
    ) -> Matrices:
        """The last solve's if κ and the cavity are the same, whatever the other terms are."""
        conductivity = model.conductivity_on(domain, patch.cells)
        has_substances = bool(model.substances)
        kept = self._kept if cavity is None else self._cut
        same = (
            domain in kept
            and kept[domain].patch is patch
            and kept[domain].deformation is deformation
            and kept[domain].has_substances == has_substances
            and np.array_equal(kept[domain].conductivity, conductivity)
            and np.array_equal(kept[domain].cavity, cavity)  # type: ignore[arg-type]
        )
        if any_rank(domain.comm, not same):
            kept.pop(domain, None)  # first, so that two are never in memory
            kept[domain] = Matrices(
                domain, patch, conductivity, cavity, has_substances, deformation
            )
        self._kept.setdefault(domain, kept[domain])  # for the sake of its patch
        return kept[domain]

    def forget(self, domain: Domain) -> None:
        self._kept.pop(domain, None)
        self._cut.pop(domain, None)


SHARED = Workspace()  # by the calls of `solve`, whose domain is the caller's to keep or drop
