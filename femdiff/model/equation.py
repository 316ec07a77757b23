"""The reaction-diffusion equation."""

from dataclasses import dataclass
from numbers import Real

from meshes import Domain, InputError
from meshes.domain import ALL, Cells
from meshes.errors import number, positive
from meshes.parallel import Array, largest
from meshes.scans.tensors import as_matrices

from .fields import Coefficient, on_cells
from .laws import Law


@dataclass(frozen=True)
class Model:
    """The equation for the density of cells: how they move, and how fast they multiply.

    The density ρ runs from 0, for no cells, to 1, for close packing. It obeys

        ∂ρ/∂t = div(κ D(ρ) grad ρ) + r ρ (1 − ρ)

    `growth` and `motility` may vary in space. Each is a number, a `meshes.Image`, a function of
    position, or a mapping from the names of regions to numbers. A function gets an array `x` with
    one row for each axis, and returns one value for each point. In a mapping, `"*"` stands for
    everywhere else, and a later region overrides an earlier one.

    Args:
        law: the diffusivity D(ρ), in length²/time.
        growth: the growth rate r, in 1/time.
        motility: κ, without units. In a brain it is multiplied by white + grey / `grey_ratio`,
            where white and grey are the fractions of the two tissues.
        grey_ratio: how many times more motile cells are in white matter than in grey.

    Example:
        >>> # The right half is a third as motile, so it takes 3/4 of the steady drop in ρ.
        >>> law = femdiff.ContactLaw(p=0.5, diffusivity=1)
        >>> model = femdiff.Model(law, motility=lambda x: np.where(x[0] < 1, 1, 1 / 3))
        >>> ends = {"xmin": 1, "xmax": 0}
        >>> result = femdiff.solve(model, meshes.box(2, 0.1), fixed=ends, steady=True)
        >>> print(result.sample([[1]]).round(3))
        [0.75]
    """

    law: Law
    growth: Coefficient = 0.0
    motility: Coefficient = 1.0
    grey_ratio: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law):
            raise InputError("law must be a Law. Wrap a function D(ρ) in femdiff.CustomLaw.")
        positive("grey_ratio", self.grey_ratio)
        for name, field in (("growth", self.growth), ("motility", self.motility)):
            if isinstance(field, Real):
                number(name, field, 0)

    def growth_on(self, domain: Domain, cells: Cells = ALL) -> Array:
        """r on each of `cells`."""
        return on_cells("growth", self.growth, domain, cells, default=0.0)

    def fastest_growth(self, domain: Domain) -> float:
        """The largest r."""
        if isinstance(self.growth, Real):
            return float(self.growth)
        return largest(domain.comm, self.growth_on(domain))

    def motility_on(self, domain: Domain, cells: Cells = ALL) -> Array:
        """κ on each of `cells`."""
        motility = on_cells("motility", self.motility, domain, cells, default=1.0)
        if domain.tissue is not None:
            white = domain.cell_values(domain.tissue.white, cells).astype(float)
            grey = domain.cell_values(domain.tissue.grey, cells).astype(float)
            motility *= white + grey / self.grey_ratio
        if domain.walls is not None:  # No other cell couples nodes on the two sides.
            motility[domain.walls[cells]] = 0
        return motility

    def conductivity_on(self, domain: Domain, cells: Cells = ALL) -> Array:
        """κ on each of `cells`, as a matrix where the domain has diffusion tensors."""
        motility = self.motility_on(domain, cells)
        if domain.tissue is None or domain.tissue.tensor is None:
            return motility
        tensors = as_matrices(domain.cell_values(domain.tissue.tensor, cells))
        return motility[:, None, None] * tensors[:, : domain.axes, : domain.axes]
