"""A case's treatments as deaths on the lattice."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lattice import Deaths
from meshes.parallel import Array
from meshes.parallel.libraries import start_petsc

from ..model.problem import Problem
from ..model.treatment import Radiation, Resection
from .filling import Filling

_SLICE, _MOST_SLICES = 0.02, 200  # of a drug's exposure, which kills at once


def _aims(problem: Problem) -> dict[int, Array]:
    """The equation's density just before each treatment that is aimed at the visible tumour."""
    aimed = {
        number: min(each.times)
        for number, each in enumerate(problem.treatments)
        if (isinstance(each, Resection) and each.mask is None)
        or (isinstance(each, Radiation) and each.margin is not None)
        if min(each.times) <= problem.saved_times[-1]
    }
    if not aimed:
        return {}
    start_petsc(problem.domain.comm)
    from ..solver.course import course
    from ..solver.simulation import Simulation, Snapshot

    run, found = Simulation(problem, Snapshot(problem.start().arrays())), {}
    for event in course(run):
        if isinstance(event, int) and event in aimed and event not in found:
            found[event] = run.density()
            if len(found) == len(aimed):
                break
    return found


def _drug_kills(problem: Problem) -> Iterator[tuple[float, float]]:
    """Times and survivals: the exposure in equal slices, each given when half of it has passed."""
    if (exposure := problem.exposure) is None:
        return
    for start, end in itertools.pairwise([0.0, *problem.stops]):
        elapsed = (end - start) * np.append(0, np.geomspace(1e-9, 1, 2000))
        course = exposure(start, elapsed)
        count = min(math.ceil(course[-1] / _SLICE), _MOST_SLICES)
        for share in (np.arange(count) + 0.5) / max(count, 1):
            when = start + np.interp(share * course[-1], course, elapsed)
            yield float(when), math.exp(-course[-1] / count)


def deaths_of(filling: Filling) -> tuple[list[Deaths], dict[float, Array]]:
    """Also the cavity from each time on that changes it, as flags on the cells of the mesh.

    All replicas get one treatment. Where it is aimed at the visible tumour, that is the equation's.
    """
    problem, sampler, step = filling.problem, filling.sampler, filling.duration
    if problem.steady:
        return [], {}
    domain, cavity, aims = problem.domain, problem.start().cavity, _aims(problem)
    deaths = [Deaths(time / step, survival) for time, survival in _drug_kills(problem)]
    cavities, survivals = {}, {}
    if cavity is not None:
        deaths.append(Deaths(0, closed=sampler.in_cells(cavity)))
        cavities[0.0] = cavity
    for due in [0.0, *problem.stops]:
        time = due or 1e-9 * step  # the start is saved untreated, as the equation's is
        for number in problem.treatments_at(due):
            each, density = problem.treatments[number], aims.get(number, np.zeros(0))
            if isinstance(each, Resection):
                removed = each.cavity(domain, density)
                cavities[time] = cavity = removed if cavity is None else removed | cavity
                deaths.append(Deaths(time / step, closed=sampler.in_cells(removed)))
            elif isinstance(each, Radiation):
                if number not in survivals:
                    killed = each.killed(domain, density, cavity)
                    survivals[number] = 1 - (sampler.of_cells(killed) if killed.ndim else killed)
                deaths.append(Deaths(time / step, survivals[number]))
    return deaths, cavities
