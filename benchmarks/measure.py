"""Time whole processes, of this femdiff or of the last release, and find their peak memory."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASE = "622c94d"
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Timing:
    """`found` is the run's summary, or else the last line of its output, as JSON."""

    seconds: float
    gigabytes: float
    found: Any


@cache
def _release() -> Path:
    folder = ROOT / "build" / RELEASE
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    command = ["git", "-C", str(ROOT), "archive", RELEASE, "femdiff", "meshes", "lattice", "demos"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def process(*arguments: object, ranks: int = 1, release: bool = False) -> Timing:
    """One run of Python with these arguments, in an empty folder."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    paths = [*([_release()] if release else []), ROOT]
    env = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    if ranks > (os.cpu_count() or 1):
        env["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # or ranks that wait would spin
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        out, err = Path(folder, "out.txt"), Path(folder, "err.txt")
        with out.open("w") as stdout, err.open("w") as stderr:
            start = time.perf_counter()
            child = subprocess.Popen(command, stdout=stdout, stderr=stderr, env=env, cwd=folder)
            _, status, usage = os.wait4(child.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            raise RuntimeError(f"{' '.join(command)} failed:\n{err.read_text()}")
        texts = [file.read_text() for file in Path(folder).glob("results/*/summary.json")]
        last = texts[0] if texts else out.read_text().splitlines()[-1]
        found = json.loads(last) if last.startswith("{") else None
    return Timing(seconds, usage.ru_maxrss * 1024 / 1e9, found)


@dataclass(frozen=True)
class Pairs:
    """Runs of two programs in turn, so that both meet the same load on the machine."""

    runs: list[tuple[Timing, Timing]]

    @classmethod
    def of(cls, first: Callable[[], Timing], second: Callable[[], Timing], count: int) -> "Pairs":
        return cls([(first(), second()) for _ in range(count)])

    def times(
        self, first: Callable[[Timing], float], second: Callable[[Timing], float] | None = None
    ) -> tuple[float, float, str]:
        """The median of each one's time, and the median and the range of second over first."""
        a, b = (
            [first(run) for run, _ in self.runs],
            [(second or first)(run) for _, run in self.runs],
        )
        ratios = [y / x for x, y in zip(a, b, strict=True)]
        spread = f"{statistics.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
        return statistics.median(a), statistics.median(b), spread

    @property
    def gigabytes(self) -> str:
        return ", ".join(f"{max(pair[k].gigabytes for pair in self.runs):.3f}" for k in (0, 1))


def whole(timing: Timing) -> float:
    return timing.seconds


def warm(timing: Timing) -> float:
    return timing.found["warm"]


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
