"""Whether a mesh is fine enough for the front, for a run whose error is not measured."""

import numpy as np

from meshes.parallel import Array, allreduce, any_rank, largest, smallest

from ..notices import Notice, notice
from .problem import Problem


def coarse_front(problem: Problem, density: Array, unit: str) -> list[Notice]:
    """A warning if over half of the front of `density` is narrower than its cells.

    With growth it is √(κ D*/r) wide, whatever p is, and on cells that wide it runs 2 to 3% too
    fast. Without growth the width is √(κ Φ(1) t).
    """
    model = problem.model
    domain = problem.domain
    comm = domain.comm
    law = model.law
    low, high = smallest(comm, density), largest(comm, density)
    if high - low <= 1e-9 * high:
        return []
    edge = 0.01 * (high - low)
    middle = (low + high) / 2
    on_front = (density > low + edge) & (density < high - edge)
    cells = domain.touching(on_front if any_rank(comm, on_front) else density > middle)
    motility = model.motility_on(domain, cells)
    motility *= max(map(model.pace, problem.sample_times()))
    growth = np.full(len(motility), problem.kinetics.typical)
    if model.is_logistic:
        growth = model.growth_on(domain, cells)
    mobile = motility > 0
    motility = motility[mobile]
    growth = growth[mobile]
    size = domain.sizes(cells)[mobile]
    mean = float(law.potential(1.0))
    squared = np.full(len(growth), mean * problem.end)
    scale = getattr(law, "diffusivity", mean)
    width = np.sqrt(motility * np.divide(scale, growth, out=squared, where=growth > 0))
    coarse = width < size
    count, everywhere, widths, sizes = allreduce(
        comm, [coarse.sum(), len(coarse), width[coarse].sum(), size[coarse].sum()]
    )
    if count <= 0.5 * everywhere:
        return []
    wide, cell = (f"{each / count:.2g} {unit}".strip() for each in (widths, sizes))
    return [notice("coarse-front", share=count / everywhere, width=wide, cell=cell)]
