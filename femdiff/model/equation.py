"""The reaction-diffusion equation."""

from dataclasses import dataclass
from numbers import Real

from meshes import Domain, InputError
from meshes.domain import ALL, Cells
from meshes.errors import number, positive
from meshes.parallel import Array, largest
from meshes.scans.tensors import as_matrices

from .fields import Field, on_cells
from .laws import Law


@dataclass(frozen=True)
class Model:
    """∂ρ/∂t = div(κ D(ρ) grad ρ) + r ρ (1 − ρ), for a density ρ between 0 and 1.

    `growth` and `motility` are each a number, a function of position, an image, or a mapping from
    the names of regions to numbers. There "*" stands for everywhere else, and a later region
    overrides an earlier one.

    Args:
        law: D(ρ), in length²/time.
        growth: r, in 1/time.
        motility: κ, without units. In a brain it is multiplied by white + grey / `grey_ratio`.
        grey_ratio: how many times more motile cells are in white matter than in grey.
    """

    law: Law
    growth: Field = 0.0
    motility: Field = 1.0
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
        return motility

    def conductivity_on(self, domain: Domain, cells: Cells = ALL) -> Array:
        """κ on each of `cells`, as a matrix where the domain has diffusion tensors."""
        motility = self.motility_on(domain, cells)
        if domain.tissue is None or domain.tissue.tensor is None:
            return motility
        tensors = as_matrices(domain.cell_values(domain.tissue.tensor, cells))
        return motility[:, None, None] * tensors[:, : domain.axes, : domain.axes]
