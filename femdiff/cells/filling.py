"""A case whose lattice fills the domain of its finite elements."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import lattice
from meshes import InputError
from meshes.domain import Sampler
from meshes.parallel import Array, Comm, any_rank

from ..case import building
from ..case.complaints import about
from ..case.schema import Case
from ..case.values import fold_keys
from ..model.formulas import AXES
from ..model.frame import Frame, open_weights, sample_by_side
from ..model.job import Job
from ..model.problem import Problem
from ..model.starts.initial import center_in, initial_density, position_along
from ..notices import Notice, notice
from .carving import Carving, carve
from .layout import (
    Layout,
    lattice_input,
    lay_out_shape,
    needs_mesh,
    refuse_what_has_no_lattice,
    rule_on,
    slab_of,
)
from .reactions import Turnover, refusal


def _reservoirs(problem: Problem) -> dict[str, list[float]]:
    """Each population's density on each boundary that holds cells."""
    system = problem.system
    origin = np.zeros((1, len(AXES)))
    if system is None:
        return fold_keys({b.name: b.density(origin, 0.0).tolist() for b in problem.boundaries})
    found: dict[str, list[float]] = {}
    for each in (each for each in system.held if each.field < system.count):
        levels = found.setdefault(each.boundary.name, [0.0] * system.count)
        levels[each.field] = each.share * float(each.boundary.density(origin, 0.0)[0])
    return fold_keys(found)


@dataclass(frozen=True)
class Filling(Layout):
    """Every rank has all sites. Methods are collective."""

    job: Job
    carving: Carving

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def points(self) -> Array:
        return self.carving.points

    @property
    def places(self) -> Array:
        return self.carving.places

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.problem.domain, self.points)

    @cached_property
    def turnover(self) -> Turnover | None:
        """None under logistic growth, and for a system."""
        model = self.problem.model
        domain = self.problem.domain
        if model.is_logistic or model.names:
            return None
        growth = self.sampler.of_cells(model.growth_on(domain))
        return Turnover(self.problem, domain.positions(self.points), growth)

    def rates(self) -> tuple[Array, Array]:
        model = self.problem.model
        domain = self.problem.domain
        on_sites = self.sampler.of_cells
        growth, motility = on_sites(model.growth_on(domain)), on_sites(model.motility_on(domain))
        if self.turnover:
            with about(self.case.path):
                growth = self.turnover.births()
        growth[self.walls] = motility[self.walls] = 0
        return growth, motility

    @cached_property
    def walls(self) -> Array:
        """Flags the ends of bonds through the dura, where a cell neither hops nor divides."""
        domain = self.problem.domain
        if not (domain.tissue and domain.tissue.dura) or domain.walls is None:
            return np.zeros(len(self.points), dtype=bool)
        is_near = domain.tissue.dura.is_near(self.points, self.carving.side)
        return is_near | self.sampler.in_cells(domain.walls)

    @property
    def reservoirs(self) -> dict[str, list[float]]:
        return _reservoirs(self.problem)

    def density(self) -> Array:
        problem = self.problem
        nodal = initial_density(problem.initial, problem.domain, problem.model)
        return sample_by_side(problem.domain, self.sampler, self.points, nodal).clip(0, 1)

    def layers(self) -> lattice.Layers:
        domain = self.problem.domain
        along, center = self.job.profile_axis()
        position = position_along(self.points, along, center_in(domain, center))
        width = max(self.carving.side, domain.spacing) / self.length
        return lattice.Layers.of(self.sites, along, position / self.length, width)

    def averaged(self, values: Array, cavity: Array | None) -> Frame:
        """Σ φ_n(x_i) ρ_i / Σ φ_n(x_i) at each node n, over the sites i outside the cavity.

        A node with no site in its cells takes the nearest one's value.
        """
        domain = self.problem.domain
        sampler = self.sampler
        weights = self.sites.weights * 1.0
        if cavity is not None:
            weights[sampler.in_cells(cavity)] = 0
        sums = sampler.spread(weights * values)
        shares = sampler.spread(weights)
        nodal = np.divide(sums, shares, out=np.zeros(len(sums)), where=shares > 0)
        lacking = (shares == 0) & (open_weights(domain, cavity) > 0)
        if any_rank(domain.comm, lacking) and weights.any():
            from scipy.spatial import cKDTree

            tree = cKDTree(self.points[weights > 0], balanced_tree=False, compact_nodes=False)
            nodal[lacking] = values[weights > 0][tree.query(domain.points[lacking])[1]]
        return Frame(nodal.clip(0, 1), cavity)

    @property
    def warnings(self) -> list[Notice]:
        """If the sites are too few to follow the domain."""
        domain = self.problem.domain
        share = self.sites.measure * self.measure / domain.measure
        if abs(share - 1) > 0.05:
            return [notice("few-sites", share=share)]
        if domain.tissue and domain.uniform and self.length > 1.001 * domain.spacing:
            return [notice("long-lattice-step")]
        return []


def lay_out(case: Case, comm: Comm) -> Layout:
    refuse_what_has_no_lattice(case)
    if any(scan.assimilate for scan in case.scan):
        raise InputError(
            f"{case.path}: scan.assimilate: the automaton cannot start anew from a scan. Remove "
            "the key, or give the last scan as [initial]."
        )
    if not needs_mesh(case):
        return lay_out_shape(case, comm)
    building.require_start(case)
    job = building.build_job(case, comm)
    if (motility := job.problem.model.motility_term) and motility.uses("t") and not case.has_fields:
        raise refusal(f"{case.path}: model.motility", "a motility that changes in time")
    step = building.cell_size(case)
    domain = job.problem.domain
    given = case.automaton
    law = rule_on(case, domain.dimension, "domain")
    dim = domain.dimension
    with about(case.path, "boundary"):
        fixed = {name: sum(levels) for name, levels in _reservoirs(job.problem).items()}
    tiled = False if case.time.steady or case.has_fields else given.tiled
    box = given.periodic if case.domain.size else None
    with about(case.path, "domain"), lattice_input():
        found = carve(domain, law.lattice, step, fixed, slab_of(law, dim), tiled, box)
    return Filling(case, law, found.sites, dim, step, found.depth, job.problem.initial, job, found)
