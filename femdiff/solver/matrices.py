"""M and K on a patch."""

from functools import cached_property

import numpy as np

from meshes import Domain
from meshes.parallel import Array, any_rank, raise_on_all_ranks
from meshes.patch import Patch

from ..model.deformation import Deformation
from ..model.equation import outside_walls
from ..model.frame import open_weights
from ..model.volumes import Volumes
from .assembly import assemble


class Matrices:
    """M and K on a patch, for a `conductivity` on each of the cells that built it.

    Cells of the `cavity` count for nothing, so its wall is closed. A `deformation` is pulled back:
    M becomes J M, and κ becomes J U⁻¹ κ U⁻¹, which for a scalar κ is κ J F⁻¹ F⁻ᵀ.

    Attributes:
        rim: the nodes where the patch ends and the domain goes on. They keep their whole mass.
        removed: flags those inside the cavity.
    """

    def __init__(
        self,
        domain: Domain,
        patch: Patch,
        conductivity: Array,
        cavity: Array | None = None,
        has_substances: bool = False,
        deformation: Deformation | None = None,
    ) -> None:
        self.patch = patch
        self.conductivity = conductivity
        self.cavity = cavity
        self.has_substances = has_substances
        self.deformation = deformation
        self._cell_type = domain.cell_type
        weights = patch.pull(domain.weights)
        self._open = np.ones(len(patch.shares))
        covered = patch.lump(self._open) if patch.partial else weights
        self.rim = np.flatnonzero(covered < (1 - 1e-9) * weights)
        self.mass = weights if cavity is None else patch.pull(open_weights(domain, cavity))
        if cavity is not None:
            self._open[patch.pull_cells(cavity[patch.cells])] = 0
        self.cell_measures = self._open * patch.shares.sum(axis=1)
        # A node inside the cavity is coupled to nothing and stays empty, so any mass will do.
        self.removed = self.mass == 0
        self.mass[self.removed] = weights[self.removed]
        if deformation:
            self._deform(domain, deformation)
        motilities = [self.local(conductivity)]
        if has_substances:
            even = np.ones(len(conductivity)) * outside_walls(domain, patch.cells)
            if any_rank(patch.comm, not np.array_equal(even, conductivity)):
                motilities.append(self.local(even))
        self.stiffness = assemble(domain, patch, *motilities, again=bool(deformation))

    def _deform(self, domain: Domain, deformation: Deformation) -> None:
        patch = self.patch
        if deformation.mesh is domain:
            self.mass *= patch.pull(deformation.arrays["jacobian"])
        else:
            self.mass *= deformation.at("jacobian", patch.pull(domain.points))
        self.cell_measures *= patch.pull_cells(deformation.on_cells("jacobian", patch.cells))
        distortion = patch.pull_cells(deformation.on_cells("distortion", patch.cells))
        self._root = distortion + np.eye(domain.axes)

    @cached_property
    def room(self) -> Array:
        """M, but zero inside the cavity."""
        return self.mass * ~self.removed if self.removed.any() else self.mass

    def local(self, conductivity: Array) -> Array:
        """On the local cells, and zero in the cavity."""
        local = self.patch.pull_cells(conductivity)
        local[self._open == 0] = 0
        if not self.deformation:
            return local
        root = self._root
        return (root @ local if local.ndim > 1 else root * local[:, None, None]) @ root

    def at_nodes(self, values: Array) -> Array:
        """The mean around each node of values on the local cells."""
        lump = self.patch.lump
        return lump(self._open * values) / np.maximum(lump(self._open), 1e-300)

    @cached_property
    def volumes(self) -> Volumes:
        nodes = len(self.patch.with_ghosts(self.mass))
        with raise_on_all_ranks(self.patch.comm):
            return Volumes(self._cell_type, self.patch.dofs, self.cell_measures, nodes)
