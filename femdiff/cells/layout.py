"""A case laid out on the lattice."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

import lattice
from lattice.structure import structure
from lattice.theory.derivation import free_diffusivity
from meshes import InputError
from meshes.parallel import Array, Comm

from ..case import building
from ..case.complaints import about
from ..case.schema import Case
from ..case.values import fold_keys
from ..model.laws import ContactLaw
from ..model.starts.initial import Initial, Seed, Tabulated, check_range, position_along
from .reactions import refusal

# A box with fewer axes than the lattice becomes a periodic slab, this many steps wide.
_SLAB = {2: 32.0, 3: 12.0}


@contextmanager
def lattice_input() -> Iterator[None]:
    """Turn the lattice package's ValueError into an InputError."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def refuse_what_has_no_lattice(case: Case) -> None:
    conditions = [case.boundary, *(given.boundary or {} for given in case.population)]
    reasons = {
        "model.law": (
            case.model.p is None and case.model.rates is None,
            f"the {case.model.law} law, which has no p or rates",
        ),
        "boundary": (
            not all(isinstance(given, float) for each in conditions for given in each.values()),
            "a flux, or a formula on a boundary",
        ),
        "mechanics": (case.mechanics, "tissue that moves"),
        "domain.tensor": (case.domain.tensor, "diffusion tensors"),
        "automaton.periodic": (
            case.automaton.periodic and not case.domain.size,
            "any periodic domain but a box",
        ),
        "automaton.tiled": (case.automaton.tiled and case.time.steady, "a steady state on tiles"),
        "automaton": (
            case.automaton.tiled and case.has_fields,
            "populations or substances on tiles",
        ),
    }
    for key, (applies, what) in reasons.items():
        if applies:
            raise refusal(key, what)


def needs_mesh(case: Case) -> bool:
    """Whether the sites must be laid into the finite elements' domain, to learn about it."""
    domain = case.domain
    start = case.initial
    given = case.treatment, case.follow_up, case.regions, case.scan, case.automaton.tiled
    if case.model.has_formulas or case.has_fields:
        return True
    starts = start.image, start.segmentation, start.centers
    return domain.shape is None or domain.has_tissue or any(given + starts)


def rule_on(case: Case, dim: int, name: str, slab: bool = True) -> ContactLaw:
    """The case's rule, if its lattice fits a domain with that `name`, perhaps as a `slab`."""
    law = building.build_rule(case, dim)
    axes = structure(law.lattice).dimension
    if axes < dim or (axes > dim and not slab):
        raise InputError(
            f"model.law: the automaton cannot represent a {dim}D {name} on {law.lattice}. "
            "Use hex in 2D, and fcc or hcp in 3D."
        )
    return law


def slab_of(law: ContactLaw, dim: int) -> tuple[list[float], list[str]]:
    """The lengths and the names of the lattice's axes that the domain lacks."""
    axes = structure(law.lattice).dimension
    return [_SLAB[axes]] * (axes - dim), list("xyz"[dim:axes])


@dataclass(frozen=True)
class Layout:
    """The lattice of a case, and the factors that take lattice units to the case's."""

    case: Case
    law: ContactLaw
    sites: lattice.Sites
    dimension: int
    length: float  # of a lattice step
    depth: float  # the section of a slab, in steps; otherwise 1
    initial: Initial

    @property
    def duration(self) -> float:
        """Of an automaton step."""
        return self.length * self.length * free_diffusivity(self.law.lattice) / self.law.diffusivity

    @property
    def site_count(self) -> int:
        return int(np.broadcast_to(self.sites.counts, len(self.sites)).sum())

    def rates(self) -> tuple[Array | float, Array | float]:
        """r, in the case's units, and κ: for all sites, or for each."""
        return float(self.case.model.growth), 1.0

    def medium(self) -> lattice.Medium:
        keys = {"astrocytes", "astrocyte_weight", "deformation"}
        disorder = self.case.automaton.model_dump(include=keys, exclude_none=True)
        growth, motility = self.rates()
        with about(self.case.path, "automaton"), lattice_input():
            return lattice.Medium(growth * self.duration, motility, **disorder)

    @property
    def rule(self) -> lattice.Rule:
        return lattice.Rule(self.case.model.p, self.case.model.rates)

    @property
    def measure(self) -> float:
        """The lattice's unit of area or volume in the case's units; per unit width for a slab."""
        return self.length**self.dimension / self.depth

    @property
    def points(self) -> Array:
        """Of the sites, in the coordinates of the domain."""
        return self.length * self.sites.points[:, : self.dimension]

    @property
    def places(self) -> Array:
        """The same for pictures and files, with all axes of the lattice."""
        return self.length * self.sites.points

    def point(self, key: str, given: Sequence[float] | None, inside: bool = True) -> Array:
        """A user's point, by default the origin. With `inside`, it must be within the outline."""
        point = np.array(given or [0.0] * self.dimension)
        domain = self.case.domain
        if domain.radial and len(point) == 1:
            point = np.pad(point, (0, self.dimension - 1))
        if len(point) < self.dimension or point[self.dimension :].any():
            raise InputError(
                f"{key}: a point here has {self.dimension} coordinates, unlike {given}."
            )
        point = point[: self.dimension]
        reach = (
            np.divide(point, domain.size) if domain.size else np.linalg.norm(point) / domain.radius
        )
        if inside and not np.all((reach >= 0) & (reach <= 1 + 1e-9)):
            raise InputError(f"{key}: {given} is outside the tissue. Move it inside.")
        return point

    def density(self) -> Array | float:
        """The probability that each site starts full."""
        start = self.initial
        if isinstance(start, Seed):
            center = self.point("initial.center", start.center).tolist()
            return start.at(position_along(self.points, "radius", center), self.length)
        if isinstance(start, Tabulated):
            center = self.point("initial.center", start.center, inside=False).tolist()
            density = start.at(position_along(self.points, start.along, center))
            check_range(density, "The starting density")
            return density.clip(0, 1)
        assert isinstance(start, float)
        return start

    def layers(self) -> lattice.Layers:
        output = self.case.output
        domain = self.case.domain
        along, given = building.output_of(self.case).axis(
            bool(domain.radius), self.dimension, self.initial
        )
        position_along(np.zeros((0, self.dimension)), along)
        if along == "radius" and self.dimension < self.sites.structure.dimension:
            if output.profile:
                raise InputError("output.profile: a slab of the lattice has no radius. Use x or y.")
            along = "x"
        center = self.point("output.center", given, inside=False) / self.length
        return lattice.Layers(self.sites, along, center.tolist())

    def probe_weights(self) -> list[tuple[Array, Array]]:
        """For each probe, the sites within a lattice step, and weights that fall to zero there."""
        found = []
        for given in self.case.output.probes:
            point = self.point("output.probes", given)
            distance = position_along(self.points, "radius", point.tolist()) / self.length
            if np.linalg.norm(point) < self.case.domain.core * (1 - 1e-9):
                raise InputError(f"output.probes: {given} is inside the core. Move or remove it.")
            reach = max(1, 1.2 * distance.min())
            near = np.flatnonzero(distance < reach)
            found.append((near, (reach - distance[near]) / (reach - distance[near]).sum()))
        return found


def lay_out_shape(case: Case, comm: Comm) -> Layout:
    """The sites of a box, a disk or a ball, with no mesh."""
    domain = case.domain
    a = building.cell_size(case)
    depth = 1.0
    dim = len(domain.size) if domain.size else 2 if domain.shape == "disk" else 3
    law = rule_on(case, dim, str(domain.shape), slab=not domain.radius)
    with about(case.path, "boundary"):
        fixed = fold_keys(case.boundary)
    with about(case.path, "domain"), lattice_input():
        if domain.size:
            slab, wrapped = slab_of(law, dim)
            size = [length / a for length in domain.size] + slab
            sites = lattice.box(law.lattice, size, fixed, [*case.automaton.periodic, *wrapped])
            assert sites.size is not None
            depth = math.prod(sites.size[dim:])
        else:
            assert domain.radius
            sites = lattice.disk_or_ball(law.lattice, domain.radius / a, domain.core / a, fixed)
    return Layout(case, law, sites, dim, a, depth, building.build_initial(case, comm))
