"""Time a whole process, and find the peak memory of its largest rank."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float
    output: str

    @property
    def found(self) -> Any:
        """The last line of the output, as JSON."""
        return json.loads(self.output.splitlines()[-1])


def process(*arguments: object, ranks: int = 1, repeats: int = 1) -> Timing:
    """The fastest of `repeats` runs of Python with these arguments."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    timings = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            start = time.perf_counter()
            child = subprocess.Popen(command, stdout=out, stderr=err, env=os.environ | ONE_THREAD)
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - start
            out.seek(0)
            err.seek(0)
            if status:
                raise RuntimeError(f"{' '.join(command)} failed:\n{err.read()}")
            timings.append(Timing(seconds, usage.ru_maxrss * 1024 / 1e9, out.read()))
    return min(timings, key=lambda timing: timing.seconds)


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
