"""The atlas: against stencils, against the last release, and on one rank against two."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.measure import Pairs, Timing, process, row, warm, whole

BRAIN = Path(__file__).with_name("brain.toml")
_WARM = """
import json, sys, time, femdiff, meshes
brain = meshes.brain(atlas="mni152", spacing=float(sys.argv[1]))
own = {
    "formula": {"growth": 0.025, "reaction": "growth * (rho - rho ** 2)"},
    "function": {"reaction": lambda rho, x, t: 0.025 * rho * (1 - rho)},
}.get(sys.argv[-1], {"growth": 0.025})
law, rows = femdiff.ContactLaw(0.95, "fcc", 0.13), [k / 20 for k in range(21)]
if "Law" in sys.argv[-1]:
    law = femdiff.CustomLaw(law) if "Custom" in sys.argv[-1] else femdiff.TableLaw(rows, law(rows))
model = femdiff.Model(law, **own)
seed, seconds = femdiff.Gaussian([28, 10, 30], 3, 0.5), []
for _ in range(4):
    began = time.perf_counter()
    mass = femdiff.solve(model, brain, initial=seed, times=[100, 200, 300], tolerance=1e-3).mass
    seconds.append(time.perf_counter() - began)
print(json.dumps({"mass": mass, "warm": sorted(seconds[1:])[1]}))
"""


def _femdiff(*arguments: object, ranks: int = 2, release: bool = False) -> Timing:
    return process("-m", "femdiff", *arguments, ranks=ranks, release=release)


def atlas(*settings: str, ranks: int = 2, release: bool = False) -> Timing:
    """The case of the stencils, with no report and no estimate of the error."""
    keys = [*settings, "solver.estimate_error=false"]
    return _femdiff("run", BRAIN, *(f"--set={key}" for key in keys), ranks=ranks, release=release)


def brain() -> None:
    stencil = partial(process, "-m", "benchmarks.peers.stencil")
    stencil("numba", 1), atlas("time.end=1")  # so that all is compiled
    pairs = Pairs.of(partial(stencil, "numba", 412), atlas, 7)
    others = {run: stencil(*run) for run in [("numba", 1236), ("numpy", 412), ("plain", 412)]}
    peer, ours = pairs.runs[0]
    fine = others["numba", 1236].found["mass"]
    truth = fine + (fine - peer.found["mass"]) / 2  # Euler's error is of first order
    theirs, seconds, ratio = pairs.times(warm, whole)
    row("solver", "error in mass", "seconds", "GB a rank")
    entries = [("femdiff, 2 ranks", ours, seconds), ("numba, 412 steps, warm", peer, theirs)]
    entries += [(f"{name}, {steps} steps, warm", t, warm(t)) for (name, steps), t in others.items()]
    for name, timing, time in entries:
        row(name, f"{timing.found['mass'] / truth - 1:+.2%}", time, timing.gigabytes)
    row("femdiff over numba at 412 steps", ratio)


def mechanics() -> None:
    row("the glioma demo", "seconds", "with a swelling of 1", "ratio", "GB a rank")
    plain = partial(_femdiff, "demo", "glioma")
    swollen = partial(plain, "--set=mechanics.swelling=1")
    swollen("--set=time.end=1")  # so that all is compiled
    pairs = Pairs.of(plain, swollen, 3)
    row("2 ranks", *pairs.times(whole), pairs.gigabytes)


def again() -> None:
    row("a second solve", "seconds", "the release's", "times faster", "change in mass")
    for spacing in (2, 1):
        solve = partial(process, "-c", _WARM, spacing)
        pairs = Pairs.of(solve, partial(solve, release=True), 5)
        ours, theirs = (timing.found["mass"] for timing in pairs.runs[0])
        row(f"{spacing} mm", *pairs.times(warm), ours / theirs - 1)


def terms() -> None:
    row("the same equation with", "built-in seconds", "its seconds", "ratio", "change in mass")
    solve = partial(process, "-c", _WARM, 1)
    for kind, count in (("TableLaw", 5), ("CustomLaw", 5), ("formula", 5), ("function", 1)):
        pairs = Pairs.of(solve, partial(solve, kind), count)
        built_in, own = (timing.found["mass"] for timing in pairs.runs[0])
        row(f"a {kind}", *pairs.times(warm), own / built_in - 1)


def demo() -> None:
    row("the demo", "the release's seconds", "ours", "ratio", "GB a rank", "warnings")
    for name, settings, count in (("voxels", [], 5), ("smooth", ["--set=domain.smooth=true"], 3)):
        run = partial(_femdiff, "demo", "glioma", *settings)
        run("--set=time.end=1", "--set=domain.spacing=4")
        pairs = Pairs.of(partial(run, release=True), run, count)
        row(name, *pairs.times(whole), pairs.gigabytes, len(pairs.runs[0][1].found["warnings"]))


def _twice_at_once(run: Callable[[], Timing]) -> Timing:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: run(), range(2)), key=whole)


def ranks() -> None:
    row("spacing", "seconds on two ranks", "on one", "times faster", "GB a rank")
    run = partial(atlas, "domain.spacing=0.6")
    pairs = Pairs.of(run, partial(run, ranks=1), 3)
    row("0.6 mm", *pairs.times(whole), pairs.gigabytes)
    # The control: two runs that share nothing but the machine.
    alone = partial(run, ranks=1)
    pairs = Pairs.of(alone, partial(_twice_at_once, alone), 3)
    row("one rank alone, and beside a second run", *pairs.times(whole), pairs.gigabytes)


def census() -> None:
    """What can be counted on more ranks than there are cores."""
    heads = "ranks", "steps", "Newton", "linear", "balance: worst, overall", "MB", "messages"
    row(*heads, "reductions", "GB: rank 0, others, all", "mass")
    for count in (1, 2, 4, 8, 16, 32):
        found = process("-m", "benchmarks.census", 1, ranks=count).found
        row(
            count,
            *(found[name] for name in ("steps", "newton_iterations", "linear_iterations")),
            "{worst:.2f}, {overall:.2f}".format_map(found),
            found["bytes"] / 1e6,
            *(round(found[name]) for name in ("messages", "reductions")),
            ", ".join(f"{found[name] / 1e9:.2f}" for name in ("first", "others", "host")),
            f"{found['mass']:.4f}",
        )
