"""Several populations in the atlas: against a stencil, and against one population."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Pairs, Timing, process, row, warm, whole

NECROSIS = Path(__file__).with_name("necrosis.toml")
_STEPS = 200  # the oxygen's limit of stability is 195
_WARM = """
import json, sys, time, femdiff, meshes
brain = meshes.brain(atlas="mni152", spacing=float(sys.argv[1]))
halves = [femdiff.Population(name, share=0.5) for name in "ab"] if sys.argv[2] == "2" else []
model = femdiff.Model(femdiff.ContactLaw(0.95, "fcc", 0.13), 0.025, populations=halves)
seed, seconds = femdiff.Gaussian([28, 10, 30], 3, 0.5), []
for _ in range(3):
    began = time.perf_counter()
    mass = femdiff.solve(model, brain, initial=seed, times=300).mass
    seconds.append(time.perf_counter() - began)
print(json.dumps({"mass": mass, "warm": min(seconds[1:])}))
"""
_AGAIN = """
import json, sys, time, femdiff
from femdiff.case.building import build_job
from mpi4py.MPI import COMM_WORLD
problem = build_job(femdiff.read_case(sys.argv[1]), COMM_WORLD).problem
keys = {"initial": problem.initial, "times": problem.end, "tolerance": float(sys.argv[2])}
for _ in range(2):
    began = time.perf_counter()
    result = femdiff.solve(problem.model, problem.domain, **keys)
    seconds = time.perf_counter() - began
if COMM_WORLD.rank == 0:
    print(json.dumps({"populations": result.summary["populations"], "warm": seconds}))
"""


def _ours(*settings: str) -> Timing:
    return process("-m", "femdiff", "run", NECROSIS, *(f"--set={key}" for key in settings), ranks=2)


def _masses(timing: Timing) -> list[float]:
    found = timing.found
    return found.get("masses") or [each["mass"] for each in found["populations"].values()]


def necrosis() -> None:
    stencil = partial(process, "-m", "benchmarks.peers.necrosis")
    truth = np.array(_masses(_ours("time.tolerance=1e-6")))
    row("femdiff on 2 ranks", "errors", "seconds", "NumPy's steps", "errors", "seconds", "ratio")
    again = partial(process, "-c", _AGAIN, NECROSIS, ranks=2)
    for name, ours, clock, steps in (
        ("whole run at 1e-3", _ours, whole, _STEPS),
        ("warm at 3e-2", partial(again, 3e-2), warm, _STEPS),
        ("warm at 1e-2", partial(again, 1e-2), warm, 2 * _STEPS),
        ("warm at 1e-3", partial(again, 1e-3), warm, 6 * _STEPS),
    ):
        pairs = Pairs.of(ours, partial(stencil, steps), 3 if steps < 3 * _STEPS else 1)
        errors = [", ".join(f"{e:+.1%}" for e in _masses(t) / truth - 1) for t in pairs.runs[0]]
        mine, theirs, ratio = pairs.times(clock, warm)
        row(name, errors[0], mine, steps, errors[1], theirs, ratio)
    row("a second solve", "seconds for one population", "for two", "ratio", "change in mass")
    for spacing in (2, 1):
        solve = partial(process, "-c", _WARM, spacing)
        pairs = Pairs.of(partial(solve, 1), partial(solve, 2), 3)
        one, two = (timing.found["mass"] for timing in pairs.runs[0])
        row(f"{spacing} mm", *pairs.times(warm), two / one - 1)
