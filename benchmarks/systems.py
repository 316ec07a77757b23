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


def _ours(*settings: str) -> Timing:
    return process("-m", "femdiff", "run", NECROSIS, *(f"--set={key}" for key in settings), ranks=2)


def _masses(timing: Timing) -> list[float]:
    found = timing.found
    return found.get("masses") or [each["mass"] for each in found["populations"].values()]


def necrosis() -> None:
    stencil = partial(process, "-m", "benchmarks.peers.necrosis")
    truth = np.array(_masses(_ours("time.tolerance=1e-6")))
    pairs = Pairs.of(_ours, partial(stencil, _STEPS), 3)
    ours, theirs, ratio = pairs.times(whole, warm)
    default, finer = _ours("time.tolerance=1e-4"), stencil(2 * _STEPS)
    row("solver", "error in the viable mass", "in the necrotic mass", "seconds", "GB a rank")
    for name, timing, seconds in (
        ("femdiff, 2 ranks, tolerance 1e-3", pairs.runs[0][0], ours),
        ("femdiff, 2 ranks, default tolerance", default, default.seconds),
        (f"NumPy, {_STEPS} steps, warm", pairs.runs[0][1], theirs),
        (f"NumPy, {2 * _STEPS} steps, warm", finer, warm(finer)),
    ):
        row(name, *(f"{e:+.2%}" for e in _masses(timing) / truth - 1), seconds, timing.gigabytes)
    row("the stencil over femdiff", ratio)
    row("a second solve", "seconds for one population", "for two", "ratio", "change in mass")
    for spacing in (2, 1):
        solve = partial(process, "-c", _WARM, spacing)
        pairs = Pairs.of(partial(solve, 1), partial(solve, 2), 3)
        one, two = (timing.found["mass"] for timing in pairs.runs[0])
        row(f"{spacing} mm", *pairs.times(warm), two / one - 1)
