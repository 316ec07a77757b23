"""The glioma demo's steps, with a count of what each rank holds and sends. Prints JSON."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import femdiff
from meshes.parallel.libraries import start_lean, start_petsc

counts: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    def Allreduce(self, *arguments: Any) -> None:
        counts["reductions"] += 1
        super().Allreduce(*arguments)

    def Alltoallv(self, sent: Any, received: Any) -> None:
        others = np.delete(received[1], self.rank)
        counts["messages"] += int(np.count_nonzero(others))
        counts["bytes"] += int(others.sum()) * received[0].itemsize
        super().Alltoallv(sent, received)


def memory_of(kind: str) -> float:
    """Bytes: "Anonymous" for this rank's own, and "Pss" for those and its share of the rest."""
    return 1024 * float(Path("/proc/self/smaps_rollup").read_text().split(f"{kind}:")[1].split()[0])


def watch(steps: list[list[float]]) -> None:
    """Note a row for each step: live nodes, bytes and messages received, reductions, memory."""
    from femdiff.solver.engine import MeshRun
    from femdiff.solver.stiffness import Vector

    scatter, advance = Vector.scatter_forward, MeshRun.steps

    def counted(vector: Vector) -> None:
        if vector._vector is not None:
            layout = vector._vector.index_map
            counts["messages"] += len(np.unique(layout.owners))
            counts["bytes"] += layout.num_ghosts * vector.array.itemsize
        scatter(vector)

    def noted(run: MeshRun, until: float) -> Any:
        if not steps:
            counts.clear()
        for step in advance(run, until):
            yield step
            sent = [counts[name] for name in ("bytes", "messages", "reductions")]
            live = int(run.operator.live.flags.sum())
            steps.append([live, *sent, memory_of("Pss"), run.patch.size])
            counts.clear()

    Vector.scatter_forward, MeshRun.steps = counted, noted  # type: ignore[method-assign, assignment]


def main() -> None:
    comm, steps = CountingComm(MPI.COMM_WORLD), list[list[float]]()
    start_lean()
    start_petsc(comm)
    watch(steps)
    keys = {"domain.spacing": float(sys.argv[1]), "solver.estimate_error": False}
    case = femdiff.read_case(Path(__file__).parents[1] / "demos/glioma.toml", keys)
    summary = femdiff.run(case, "out", comm=comm).summary
    live, size, messages, reductions, memory, held = np.transpose(comm.allgather(steps))
    peaks = comm.allgather(memory_of("Anonymous"))  # which `start_lean` keeps from falling
    found = {
        "live": live[-1].sum(),
        "region": held[-1].sum(),
        "worst": (live.max(axis=1) / live.mean(axis=1)).max(),
        "overall": live.max(axis=1).sum() / live.mean(axis=1).sum(),
        "bytes": size.mean(axis=0).max(),
        "messages": messages.mean(axis=0).max(),
        "reductions": reductions.mean(),
        "first": peaks[0],
        "others": max(peaks[1:], default=0),
        "host": memory.sum(axis=1).max(),
    }
    if comm.rank == 0:
        print(json.dumps(summary | found))


if __name__ == "__main__":
    main()
