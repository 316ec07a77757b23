"""A domain as an elastic body: its mesh, its moduli and what holds it."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from meshes import Domain, InputError
from meshes.cells import DIMENSION
from meshes.errors import choices
from meshes.parallel import Array

from .deformation import restrict
from .mechanics import DURA, SPACING, Mechanics
from .skull import Skull, skull_of

# So that all copies of a problem have the same grid, on which its deformations lie.
_SKULLS = WeakKeyDictionary[Domain, dict[float, Skull]]()


@dataclass(frozen=True, eq=False)
class Body:
    """Arrays are on the blocks of its `mesh`.

    Attributes:
        solid: the fraction of each cell that is not fluid.
        lame: [cell, 2]: λ and μ without a tumour.
        stiffening: [cell, 2]: what a packed tumour adds to those.
        springs: the force that moves each node by a unit of length.
        held: flags the nodes that stay; None for the whole surface.
    """

    mesh: Domain
    solid: Array
    lame: Array
    stiffening: Array
    springs: Array
    held: Array | None = None
    skull: Skull | None = None

    def mass_density(self, domain: Domain, masses: Array) -> Array:
        """m on the mesh, from the mass at each of the domain's block of nodes. Collective."""
        if not self.skull:
            return masses / domain.weights
        return restrict(self.skull.grid, masses, domain.points) * self.skull.per_mass


def is_brain(domain: Domain) -> bool:
    return bool(domain.tissue) and not domain.tissue_is_overlaid and domain.dimension == 3


def check_body(mechanics: Mechanics, domain: Domain) -> None:
    if DIMENSION[domain.cell_type] != domain.axes:
        raise InputError("mechanics needs a solid or a flat shape, and no slice or curved surface.")
    in_brain = is_brain(domain)
    if domain.tissue and not in_brain:
        raise InputError(
            "mechanics cannot take maps of tissue that are laid on a mesh or a shape. Remove the "
            "maps, or else the mesh or the shape."
        )
    for key in ("held",) if in_brain else ("spacing", "dura_stiffness"):
        if getattr(mechanics, key) is not None:
            where = "a brain is held by its skull" if in_brain else "only a brain has that"
            raise InputError(f"mechanics.{key}: {where}. Remove it.")
    if (mechanics.spacing or np.inf) < 0.999 * domain.spacing:
        raise InputError(
            f"mechanics.spacing is finer than the domain's. Give {domain.spacing:.3g} or more."
        )
    known = ["tissue", "tumour", *(["fluid"] if in_brain else domain.regions)]
    for name in (name for name in mechanics.materials if name not in known):
        raise InputError(f"mechanics: there is no material '{name}'. {choices(name, known)}")
    for name in mechanics.held or ():
        domain.boundary(name)
    if mechanics.held is not None and not len(mechanics.held) and not domain.radial:
        raise InputError("mechanics.held: a body that nothing holds could drift. Name a boundary.")


def _brain(mechanics: Mechanics, domain: Domain) -> Body:
    assert domain.tissue
    mm = domain.tissue.scan.millimetre
    skulls = _SKULLS.setdefault(domain, {})
    spacing = mechanics.spacing or max(SPACING * mm, domain.spacing)
    if spacing not in skulls:
        skulls[spacing] = skull_of(domain, spacing)
    skull = skulls[spacing]
    tissue, tumour, fluid = (
        np.array(mechanics.lame(name, True)) for name in ("tissue", "tumour", "fluid")
    )
    # A thin layer of fluid yields far more than the arithmetic mean would.
    lame = fluid ** (1 - skull.solid[:, None]) * tissue ** skull.solid[:, None]
    stiffening = np.tile(tumour - tissue, (len(lame), 1)) * skull.solid[:, None]
    stiffness = DURA / mm if mechanics.dura_stiffness is None else mechanics.dura_stiffness
    springs = stiffness * skull.dura
    return Body(skull.grid, skull.solid, lame, stiffening, springs, None, skull)


def body_of(mechanics: Mechanics, domain: Domain) -> Body:
    """Collective."""
    if is_brain(domain):
        return _brain(mechanics, domain)
    lame = np.tile(mechanics.lame("tissue", False), (len(domain.sizes()), 1))
    for region in (name for name in mechanics.materials if name in domain.regions):
        lame[domain.region(region)] = mechanics.lame(region, False)
    stiffening = np.zeros(lame.shape)
    if "tumour" in mechanics.materials:
        stiffening = mechanics.lame("tumour", False) - lame
    held = None
    if mechanics.held is not None:
        held = (domain.points[:, 0] == 0) & bool(domain.radial)
        for name in mechanics.held:
            held |= domain.boundary(name)
    return Body(domain, np.ones(len(lame)), lame, stiffening, np.zeros(len(domain.points)), held)
