"""Run the named benchmarks, or all. docs/performance.md has those that compare with peers."""

import sys
from collections.abc import Callable
from functools import partial

from benchmarks.brains import again, atlas, brain, census, demo, mechanics, ranks, terms
from benchmarks.calibrations import calibration
from benchmarks.lattices import automaton, births, fronts, glioma, populations, tiles
from benchmarks.measure import Pairs, Timing, process, row, whole
from benchmarks.systems import necrosis

BOX = """
import json, sys, time, femdiff, meshes
cells, steps = map(int, sys.argv[1:])
model = femdiff.Model(femdiff.ContactLaw(0.95, "fcc", 0.13), 0.025 * bool(steps))
box, clock = meshes.box([cells] * 3, 1), []
from femdiff.solver.stepper import Stepper
advance = Stepper.advance
def timed(*arguments):
    clock.append(time.perf_counter())
    return advance(*arguments)
Stepper.advance = timed
steady = {"steady": True, "fixed": {"xmin": 1, "ymax": 0}}
options = {"times": 3 * steps, "step": 3} if steps else steady
result = femdiff.solve(model, box, initial=lambda x: 0.5 * (x[0] / cells) ** 2, **options)
step = (clock[-1] - clock[0]) / (steps - 1) if steps else 0
if box.comm.rank == 0:
    print(json.dumps({"step": step, **result.summary}))
"""
_WHOLE = "domain.spacing=0.7", "solver.restrict=false", "time.tolerance=1e-3"


def barenblatt() -> None:
    """Each peer at one setting, then femdiff on the coarsest of some meshes that is as accurate."""
    peers = [("dolfinx", 2, 192, 600), ("fipy", 2, 160, 500), ("pde", 2, 384, 0)]
    peers += [("dolfinx", 3, 36, 60), ("fipy", 3, 48, 100), ("pde", 3, 96, 0)]
    row("peer", "error", "whole, warm s", "femdiff's error", "whole, warm s", "ratio: whole, warm")
    script, ladder = ("-m", "benchmarks.peers.barenblatt"), dict[tuple[int, int], Timing]()
    for name, dim, cells, steps in peers:
        peer = process(*script, name, dim, cells, steps)
        for size in (round(cells * share) for share in (0.35, 0.5, 0.7, 1, 1.25, 1.6, 2)):
            if (dim, size) not in ladder:
                ladder[dim, size] = process(*script, "femdiff", dim, size, size * size // 3)
            if (ours := ladder[dim, size]).found["error"] <= peer.found["error"]:
                break
        a, b = peer.found, ours.found
        row(
            f"{name}, {dim}D",
            a["error"],
            f"{peer.seconds:.1f}, {a['seconds']:.1f}",
            b["error"],
            f"{ours.seconds:.1f}, {b['seconds']:.2f}",
            f"{peer.seconds / ours.seconds:.1f}, {a['seconds'] / b['seconds']:.1f}",
        )


def scaling() -> None:
    row("box", "nodes", "seconds", "seconds a step", "GB a rank", "linear iterations")
    for cells, steps, count in (
        (58, 8, 1),
        (126, 8, 1),
        (126, 8, 4),
        (20, 0, 1),
        (40, 0, 1),
        (80, 0, 1),
    ):
        t = process("-c", BOX, cells, steps, ranks=count)
        name = f"{'in time' if steps else 'steady'}, {count} rank(s)"
        row(
            name,
            t.found["nodes"],
            t.seconds,
            t.found["step"],
            t.gigabytes,
            t.found["linear_iterations"],
        )
    t = atlas(*_WHOLE)
    name = "the whole brain at 0.7 mm, 2 ranks"
    row(name, t.found["nodes"], t.seconds, "", t.gigabytes, t.found["linear_iterations"])


def release() -> None:
    """The other cases that solve the equation, each beside the last release."""
    porous = partial(process, "-m", "benchmarks.peers.barenblatt", "femdiff")
    cases: dict[str, Callable[..., Timing]] = {
        "Barenblatt, 2D, small": partial(porous, 2, 134, 5985),
        "Barenblatt, 2D, large": partial(porous, 2, 384, 49152),
        "Barenblatt, 3D, small": partial(porous, 3, 36, 432),
        "Barenblatt, 3D, large": partial(porous, 3, 96, 3072),
        "a cube in time, 205,379 nodes": partial(process, "-c", BOX, 58, 8),
        "a cube in time, 2,048,383 nodes": partial(process, "-c", BOX, 126, 8),
        "a steady cube, 9,261 nodes": partial(process, "-c", BOX, 20, 0),
        "a steady cube, 531,441 nodes": partial(process, "-c", BOX, 80, 0),
        "the atlas, 2 ranks": atlas,
        "the whole brain at 0.7 mm, 2 ranks": partial(atlas, *_WHOLE),
    }
    row("case", "the release's seconds", "ours", "ratio", "GB a rank")
    for name, run in cases.items():
        pairs = Pairs.of(partial(run, release=True), run, 1 if "whole" in name else 3)
        row(name, *pairs.times(whole), pairs.gigabytes)


def cohort() -> None:
    """The demo's made-up patients, with a prior learnt from them."""
    row("patients", "seconds", "GB a rank")
    for count in (15, 150):
        t = process("-m", "femdiff", "demo", "cohort", f"--set=patients={count}", ranks=2)
        row(count, t.seconds, t.gigabytes)


def commands() -> None:
    row("femdiff --help", min(process("-m", "femdiff", "--help").seconds for _ in range(5)))


_BRAINS = brain, again, terms, necrosis, mechanics, demo, calibration, ranks, census
_EQUATION = *_BRAINS, release, barenblatt, scaling
_AUTOMATON = automaton, births, populations, fronts, tiles, glioma
for benchmark in (*_EQUATION, *_AUTOMATON, cohort, commands):
    if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
        print(f"\n{benchmark.__name__}")
        benchmark()
