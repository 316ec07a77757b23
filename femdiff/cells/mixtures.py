"""A system's populations as kinds of cell on the lattice."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import lattice
from lattice.populations import Phase
from meshes.parallel import Array
from meshes.parallel.libraries import start_petsc

from ..case.schema import Case
from ..model.formulas import AXES, Formula
from ..model.frame import Frame, sample_by_side
from ..model.laws import ContactLaw
from ..model.march import Step, Treated, march
from ..model.snapshot import Snapshot
from ..model.system.equations import System
from ..model.system.guards import guarded
from ..model.system.starts import free_start
from .filling import Filling
from .reactions import refusal

_MOST_VALUES = 1e8  # of all rates on all sites in all phases, at 8 bytes each


def _refuse_what_cells_cannot_do(case: Case, system: System) -> None:
    if case.automaton.astrocytes or case.automaton.deformation:
        raise refusal(
            "automaton", "astrocytes or a deformed lattice with populations or substances"
        )
    for population, law in zip(system.populations, system.laws, strict=True):
        reasons = {
            "law": (type(law) is not ContactLaw, "a law other than the contact law"),
            "reaction": (population.reaction, "a reaction in place of growth and transitions"),
            "climbs": (population.climbs, "cells that climb a gradient"),
        }
        for key, (applies, what) in reasons.items():
            if applies:
                raise refusal(system.key(population, key), what)


class Mixture:
    """Rates that depend on time or on substances follow the equation, from each step to the next.

    Attributes:
        phases: the populations and the transitions from each time on, in lattice units.
    """

    def __init__(self, layout: Filling, system: System) -> None:
        _refuse_what_cells_cannot_do(layout.case, system)
        self._layout = layout
        self._system = system
        problem = layout.problem
        turns = [
            system.rates[f"transition.{k + 1}.rate"] for k in range(len(problem.model.transitions))
        ]
        motilities = [motility or Formula(0.0) for motility in system.motilities]
        self._formulas = [*system.births, *motilities, *turns]
        names = frozenset().union(*(formula.names for formula in self._formulas))
        for name in sorted(names & {"rho", *system.names[: system.count]}):
            raise refusal("model", f"a rate that depends on a density, as one does on {name}")
        growth, self._motility = layout.rates()
        positions = problem.domain.positions(layout.points).T
        self._known = {
            "growth": growth,
            **system.numbers,
            **dict(zip(AXES, positions, strict=False)),
        }
        self._substances = [name for name in system.names[system.count :] if name in names]
        self._populations = list(self._at_start())
        varies = "t" in names or self._substances
        spans = self._following_equation() if varies else [(0.0, self._rates({}))]
        self.phases = [self._phase(time, rates) for time, rates in spans]

    def _at_start(self) -> Iterator[lattice.Population]:
        layout = self._layout
        system = self._system
        domain = layout.problem.domain
        start = free_start(system, layout.problem.initial, domain)
        for k, law in enumerate(system.laws):
            assert isinstance(law, ContactLaw)
            density = sample_by_side(domain, layout.sampler, layout.points, start[:, k].copy())
            fixed = {name: levels[k] for name, levels in layout.reservoirs.items()}
            rule = lattice.Rule(rates=law.rates)
            yield lattice.Population(rule, initial=density.clip(0, 1), fixed=fixed)

    def _rates(self, values: dict[str, Array | float]) -> Array:
        """[formula, site], in the case's units."""
        fields, count = tuple(self._system.names), len(self._layout.points)
        found = [guarded(f, f, fields).evaluate(self._known | values) for f in self._formulas]
        return np.array([np.broadcast_to(each, count) for each in found])

    def _on_sites(self, frame: Frame) -> dict[str, Array]:
        return {name: self._layout.sampler(frame.fields[name]) for name in self._substances}

    def _following_equation(self) -> Iterator[tuple[float, Array]]:
        """Times, and the mean rates from each to the next."""
        from ..solver.engine import MeshRun

        problem = self._layout.problem
        shortest = problem.end * len(self._formulas) * len(self._layout.points) / _MOST_VALUES
        start_petsc(problem.domain.comm)
        begun = 0.0
        integral = np.zeros(())
        with MeshRun(problem, Snapshot(problem.start())) as run:
            earlier = self._on_sites(run.frame())
            for event in (each for each in march(run) if isinstance(each, Step | Treated)):
                later = self._on_sites(run.frame())
                if isinstance(event, Step):
                    middle = {name: (earlier[name] + later[name]) / 2 for name in later}
                    rates = self._rates({**middle, "t": run.time - event.length / 2})
                    integral = integral + event.length * rates
                    if run.time - begun >= shortest or run.time == problem.end:
                        yield begun, integral / (run.time - begun)
                        begun = run.time
                        integral = np.zeros(())
                earlier = later

    def _phase(self, time: float, rates: Array) -> Phase:
        layout = self._layout
        system = self._system
        growths, motilities, turns = np.split(rates, [system.count, 2 * system.count])
        if growths.min() < 0:
            raise refusal("growth", "a negative rate of births. A transition can clear cells")
        populations = {}
        for k, (given, law) in enumerate(zip(self._populations, system.laws, strict=True)):
            faster = getattr(law, "diffusivity", 0.0) / layout.law.diffusivity
            populations[system.names[k]] = replace(
                given,
                growth=layout.duration * growths[k] * ~layout.walls,
                motility=faster * motilities[k].clip(0) * self._motility,
            )
        transitions = [
            lattice.Transition(given.source, given.target, layout.duration * rate.clip(0))
            for given, rate in zip(layout.problem.model.transitions, turns, strict=True)
        ]
        return Phase(time / layout.duration, populations, transitions)
