"""The swelling β that has moved a patient's ventricles to where a T1 scan shows them.

The solid is elastic, so its state depends on the cells' present mass and not on their history. For
each β that state is found from the density that fits the scan, and nothing is grown again.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from meshes import Domain, Image, InputError
from meshes.parallel import Array, allreduce, on_root

from ...case.geometry import unbent_brain
from ...case.schema import Case
from ...errors import SolverError
from ...model.body import body_of, check_body
from ...model.deformation import Deformation
from ...model.mechanics import SPACING, Mechanics
from ...model.starts.segmentation import Segmentation
from ...notices import Notice, notice
from .ventricles import Ventricles, fluid_in

NAME = "swelling"
_SOLVED = np.linspace(0, 1.5, 7)  # values of β, between which the displacement is interpolated
_PASSES = 3  # of the fixed-point iteration, at each
_CHI_SQUARED = 3.84  # above its least, at the ends of a 95% interval
_MASS = 0.15  # the relative deviation of the cells' mass, which the outlines leave open
_WIDEST = 1.0  # of an interval that still tells cells that fill gaps from cells that push


@dataclass(frozen=True)
class Swelling:
    """The `best` β with its interval, and how the ventricles correlate without and with it."""

    best: float
    interval: tuple[float, float]
    is_undetermined: bool
    correlations: tuple[float, float]

    @classmethod
    def of(cls, values: Array, misfits: Array, correlation: Callable[[float], float]) -> "Swelling":
        """From χ² at some values. The interval of that profile is widened for the cells' mass."""
        fine = np.linspace(values[0], values[-1], 301)
        profile = CubicSpline(values, misfits)(fine)
        best = float(fine[profile.argmin()])
        likely = fine[profile <= profile.min() + _CHI_SQUARED]
        below, above = np.hypot(likely[[0, -1]] - best, 1.96 * _MASS * best).tolist()
        low, high = max(best - below, 0.0), best + above
        is_undetermined = bool(high - low > _WIDEST or best == values[-1])
        return cls(best, (low, high), is_undetermined, (correlation(0), correlation(best)))

    def store(self, summary: dict[str, Any]) -> None:
        summary["parameters"][NAME] = self.best
        summary["intervals"][NAME] = self.interval
        correlations = zip(("rigid", "swollen"), self.correlations, strict=True)
        summary["ventricle_correlation"] = dict(correlations)
        if self.is_undetermined:
            summary["undetermined"].append(NAME)

    def warnings(self) -> list[Notice]:
        low, high = self.interval
        return [notice("undetermined-swelling", low=low, high=high)] if self.is_undetermined else []


class SwellingFit:
    """Checks the scan when it is made, which is before the long search for the tumour."""

    def __init__(self, case: Case, domain: Domain, scan: Segmentation) -> None:
        tissue = domain.tissue
        comm = domain.comm
        if not (tissue and tissue.registration and tissue.registration.figures["correlation"]):
            raise InputError(
                "The swelling is told by the ventricles. Give the patient's skull-stripped T1 "
                "scan, and no mask, as domain.register_to."
            )
        mechanics = Mechanics(**case.mechanics.model_dump()) if case.mechanics else Mechanics(0)
        fluid = on_root(comm, lambda: fluid_in(tissue, scan.lesion))
        spacing = mechanics.spacing or SPACING * tissue.scan.millimetre
        self._brain = brain = unbent_brain(case, tissue.registration.brain, spacing / 2, comm)
        check_body(mechanics, brain)
        self._body = body_of(mechanics, brain)
        assert brain.tissue
        self._ventricles = Ventricles(brain.tissue, fluid)

    def _masses(self, density: Image, moved: Deformation) -> Array:
        """At the healthy brain's nodes: J ρ(X + u), with the total that the scan has."""
        brain = self._brain
        arrays = moved.on_nodes
        masses = brain.weights * arrays["jacobian"]
        masses *= density.at(brain.points + arrays["displacement"])
        total = density.data.sum() * density.voxel_volume
        return masses * total / allreduce(brain.comm, masses.sum())

    def _displacements(self, density: Image) -> list[Array]:
        """At the ventricles' points, for each β until the mesh would fold."""
        from ...solver.elasticity import Elasticity

        mesh = self._body.mesh
        points = self._ventricles.points
        moved = Deformation.at_rest(self._brain, mesh, np.zeros(len(mesh.points)))
        found = [np.zeros(points.shape)]
        with closing(Elasticity(self._body)) as elasticity, suppress(SolverError):
            for swelling in _SOLVED[1:]:
                for _ in range(_PASSES):
                    moved = elasticity.solve(moved, self._masses(density, moved), swelling)
                found.append(moved.at("displacement", points))
        return found

    def find(self, density: Image) -> Swelling:
        """From the cells' density at the time of the scan. Collective."""
        solved = self._displacements(density)
        if len(solved) < 2:
            raise SolverError(
                f"The mesh would fold at a swelling of {_SOLVED[1]:g}. Give the fluid a higher "
                "mechanics.young, or remove the swelling from calibrate.free."
            )

        def fit() -> Swelling:
            displacement = CubicSpline(_SOLVED[: len(solved)], solved)
            values = np.linspace(0, _SOLVED[len(solved) - 1], 2 * len(solved) - 1)
            misfits = self._ventricles.misfits(list(displacement(values)))
            correlation = self._ventricles.correlation
            return Swelling.of(values, misfits, lambda value: correlation(displacement(value)))

        return on_root(self._brain.comm, fit)
