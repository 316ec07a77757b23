"""What a run will need, from the costs that docs/clusters.md gives."""

import math

from meshes.grid import Grid
from meshes.parallel import allreduce

from ..model import reach
from ..model.frame import Frame
from ..model.problem import Problem

BYTES_PER_RANK = 0.25e9
NODES_PER_RANK = 50_000
_BYTES_PER_NODE = 100  # of the whole domain
_BYTES_PER_SOLVED_NODE = {False: 650, True: 1100}  # in time, and for a steady state
_BYTES_PER_TETRAHEDRON = 300
_BYTES_PER_FIELD, _BYTES_PER_PAIR = 200, 40  # on a solved node, with populations or substances


def _solved_share(problem: Problem, start: Frame) -> float:
    """Of the cells, those that the solver will first take to be within the tumour's reach."""
    domain = problem.domain
    if problem.fixed or not reach.restricted(problem) or not isinstance(domain, Grid):
        return 1.0
    if math.isinf(problem.end):  # a fit, whose times come from its data
        return 1.0
    live = reach.first_live(problem, start.density, 0)
    region = reach.reachable(problem, domain, start.density, live, problem.end, 0)
    return (
        1.0 if region is None else float(allreduce(domain.comm, region.sum())) / domain.cell_count
    )


def _shared_bytes(problem: Problem) -> int:
    """Of the tissue maps and the tables of a grid, which a host holds once."""
    domain = problem.domain
    tissue = problem.domain.tissue
    images = (tissue.white, tissue.grey, tissue.scan, tissue.tensor) if tissue else ()
    size = sum(image.data.nbytes for image in images if image)
    if isinstance(domain, Grid) and domain.mask is not None:
        size += 5 * math.prod(domain.shape) + 17 * domain.nodes
    return size


def size_job(problem: Problem, start: Frame) -> dict[str, int]:
    """The nodes to be solved on, a number of ranks for them, and bytes of memory and of disk."""
    domain = problem.domain
    solved = round(domain.nodes * _solved_share(problem, start))
    spread = domain.nodes * _BYTES_PER_NODE + solved * _BYTES_PER_SOLVED_NODE[problem.steady]
    spread += domain.cell_count * _BYTES_PER_TETRAHEDRON * (domain.cell_type == "tetrahedron")
    fields = len(problem.model.names)
    spread += solved * (_BYTES_PER_FIELD * fields + _BYTES_PER_PAIR * fields**2)
    corners = domain.connectivity(slice(0)).shape[1]
    frames = 1 if problem.steady else 1 + max(len(problem.saved_times), 1)
    checkpoint = 0 if problem.steady else 25 * domain.nodes + domain.cell_count
    mesh = 24 * domain.nodes + 4 * (corners + bool(domain.tissue)) * domain.cell_count
    return {
        "solved_nodes": solved,
        "ranks": max(1, solved // NODES_PER_RANK),
        "memory_split": spread,
        "memory_a_rank": int(BYTES_PER_RANK),
        "memory_a_host": _shared_bytes(problem),
        # While a checkpoint is written, the two before it are still there.
        "disk": mesh + (1 + fields) * (8 * domain.nodes * frames + 3 * checkpoint),
    }
