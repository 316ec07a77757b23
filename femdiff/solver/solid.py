"""A swelling neo-Hookean solid, as DOLFINx's forms on the starting mesh.

With F = I + grad u, the swelling factor g and the elastic part E = F / g^(1/d), the energy is

    ∫ g [μ/2 (E : E − d) − μ ln det E + λ/2 (ln det E)²] dX

For small strains that is linear elasticity with the strain (g − 1) I / d taken off.
"""

import dolfinx
import numpy as np
import ufl

from meshes.cells import is_simplex
from meshes.parallel import Array
from meshes.patch import Patch

from ..model.body import Body
from .assembly import AT_VERTICES, assembled, on_cells, rows_in
from .compiling import compile_form

_FOLDED = 0.02  # the Jacobian at a corner of a cell of tissue


class Nodal:
    """A first-order Function with several components, whose rows are in the patch's order."""

    def __init__(self, patch: Patch, components: int) -> None:
        self._patch = patch
        self.space = dolfinx.fem.functionspace(patch.mesh, ("Lagrange", 1, (components,)))
        self.function = dolfinx.fem.Function(self.space)
        self._rows = self.function.x.array.reshape(-1, components)
        self.order = rows_in(self.space, patch)

    def set(self, values: Array) -> None:
        """From a block of the mesh's nodes."""
        self._rows[self.order] = self._patch.pull(values)
        self.function.x.scatter_forward()

    def get(self, owned: Array) -> Array:
        """The other way, for any vector of this space."""
        return self._patch.push(owned.reshape(-1, self._rows.shape[1])[self.order])


class Solid:
    """Attributes:
    u: the displacement.
    load: g, and the share of a packed tumour.
    energy, residual, tangent: compiled forms.
    surface: ∫ grad φ_i, which vanishes but on the surface.
    folds: the measure of the corners of tissue that have collapsed.
    """

    def __init__(self, body: Body, patch: Patch) -> None:
        mesh = body.mesh
        comm = patch.comm
        axes = mesh.axes
        d = mesh.dimension
        self.u = Nodal(patch, axes)
        self.load = Nodal(patch, 2)
        self._means = Nodal(patch, 3 + axes**2)
        moduli = np.column_stack([body.lame, body.stiffening, body.solid])
        materials = on_cells(patch, patch.pull_cells(moduli))
        u = self.u.function
        swelling, tumour = self.load.function
        lam, mu = (materials[k] + tumour * materials[2 + k] for k in range(2))

        # Along a radius, the other d − 1 directions are stretched by the hoop's factor.
        along = ufl.Identity(axes) + ufl.grad(u)
        jacobian = ufl.det(along)
        squares = ufl.inner(along, along)
        measure = 1.0
        if mesh.radial:
            radius = ufl.SpatialCoordinate(patch.mesh)[0]
            hoop = 1 + u[0] / radius
            jacobian *= hoop ** (d - 1)
            squares += (d - 1) * hoop**2
            measure = radius ** (d - 1)
        dx = ufl.dx(patch.mesh, metadata={"quadrature_degree": 4 if mesh.radial else 2})
        shear = mu * (squares / swelling ** (2 / d) - d)
        dilation = ufl.ln(jacobian / swelling)
        energy = swelling * (shear / 2 - mu * dilation + lam / 2 * dilation**2) * measure * dx
        residual = ufl.derivative(energy, u)
        self.energy, self.residual = compile_form(energy, comm), compile_form(residual, comm)
        self.tangent = compile_form(ufl.derivative(residual, u), comm)
        self.surface = compile_form(ufl.div(ufl.TestFunction(self.u.space)) * ufl.dx, comm)

        pressure = -swelling * (shear / d + lam * dilation) / jacobian
        metric = ufl.inv(along.T * along)
        means = [1, jacobian, pressure, *(metric[i, j] for i, j in np.ndindex(axes, axes))]
        tests = (materials[4] + 1e-3) * measure * ufl.TestFunction(self._means.space)
        self._sums = compile_form(ufl.inner(ufl.as_vector(means), tests) * dx, comm)
        if axes > 1 and not is_simplex(mesh.cell_type):
            dx = ufl.dx(metadata=AT_VERTICES)
        is_folded = ufl.And(ufl.lt(jacobian, _FOLDED), ufl.gt(materials[4], 0.5))
        self.folds = compile_form(ufl.conditional(is_folded, 1, 0) * dx, comm)

    def state(self) -> dict[str, Array]:
        """The arrays of a `Deformation`. But for u, they are means over the tissue near a node."""
        sums = self._means.get(assembled(self._sums))
        means = sums[:, 1:] / sums[:, :1]
        displacement = self.u.get(self.u.function.x.array)
        axes = displacement.shape[1]
        squares, directions = np.linalg.eigh(means[:, 2:].reshape(-1, axes, axes))
        roots = np.sqrt(means[:, :1] * squares)[:, None]
        return {
            "displacement": displacement,
            "jacobian": means[:, 0].copy(),
            "pressure": means[:, 1].copy(),
            "distortion": directions * roots @ directions.transpose(0, 2, 1) - np.eye(axes),
        }
