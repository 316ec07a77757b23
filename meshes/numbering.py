"""Handing cells to ranks and numbering their nodes there, in the order that they come in."""

from dataclasses import dataclass

import numpy as np

from .domain import Domain
from .parallel import Array, Comm, buffered


def received(comm: Comm, destinations: Array, first: int) -> Array:
    """The numbers of the rows sent here, when each rank's rows count from its `first`."""
    order = first + np.argsort(destinations, kind="stable")
    ends = np.cumsum(np.bincount(destinations, minlength=comm.size))
    return np.concatenate(buffered(comm).alltoall(np.split(order, ends[:-1])))


@dataclass(frozen=True)
class Numbering:
    """The nodes of this rank's cells: those that it owns, then its ghosts.

    Attributes:
        cells: the local numbers of each cell's nodes.
        nodes: the domain's number of each local node.
        ghosts: the place of each ghost among all ranks' owned nodes, laid end to end.
        owners: the rank that owns each ghost.
    """

    cells: Array
    nodes: Array
    ghosts: Array
    owners: Array


def number_nodes(domain: Domain, cells: Array) -> Numbering:
    """Number the nodes of `cells`, which hold the domain's node numbers. Collective."""
    comm = domain.comm
    # Tables over the whole domain beat sorting, and only the pages in use take memory.
    used = np.zeros(domain.nodes, dtype=bool)
    used[cells] = True
    nodes = np.flatnonzero(used)
    route = domain.to_nodes(nodes)
    owners = route.owners()
    mine = owners == comm.rank
    first = comm.scan(int(mine.sum())) - int(mine.sum())
    places = route.pull(route.push(np.where(mine, first + np.cumsum(mine) - 1, 0)))
    nodes = np.concatenate([nodes[mine], nodes[~mine]])
    local = np.zeros(domain.nodes, dtype=np.int32)
    local[nodes] = np.arange(len(nodes), dtype=np.int32)
    return Numbering(
        np.ascontiguousarray(local[cells]), nodes, places[~mine].astype(np.int64), owners[~mine]
    )
