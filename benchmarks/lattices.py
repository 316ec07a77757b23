"""The automaton against literal loops, against the equation, and on a huge lattice."""

import time
from typing import Any

import numpy as np

import lattice
from benchmarks.measure import ROOT, process, row
from benchmarks.peers.literal import profiles
from tests.lattice import literal as with_births

CELLS = """
import json, time, lattice
sites, rule = lattice.box("fcc", [243] * 3, periodic="xyz"), lattice.Rule(0.95)
lattice.simulate(lattice.box("fcc", [5] * 3), rule, 1, initial=0.5, replicas=1)
seconds = []
for steps in (1, 4):
    began = time.perf_counter()
    run = lattice.simulate(sites, rule, steps, initial=0.5, replicas=1)
    seconds.append(time.perf_counter() - began)
    cells = int(run.snapshots[-1].sum())
    del run
print(json.dumps({"cells": cells, "step": (seconds[1] - seconds[0]) / 3}))
"""
HUGE = """
import json, sys, time, lattice
from mpi4py import MPI
from lattice.runs.schedule import Schedule
from lattice.tiles.experiment import TiledExperiment
from lattice.runs.workers import Workers
comm, side, steps, threads = MPI.COMM_WORLD, *map(int, sys.argv[1:])
sites, rule = lattice.tiled_box("fcc", [side] * 3, periodic="xyz"), lattice.Rule(0.95)
medium, workers = lattice.Medium(0.01), Workers(comm, threads)
run = TiledExperiment(sites, rule, None, 0, medium, Schedule(steps), workers)
began = time.perf_counter()
mass = run.run(sites.density(0.3), 1, None, None, None).mass.mean[-1]
found = {"seconds": time.perf_counter() - began, "picks": run.picks, "mass": mass}
if comm.rank == 0:
    print(json.dumps({**found, "sites": int(sites.counts.sum())}))
"""


def automaton() -> None:
    """The time to a given standard error goes as the time of a run times its variance."""

    def ours(p: float, replicas: int, threads: int) -> tuple[float, Any]:
        began = time.perf_counter()
        run = lattice.simulate(
            lattice.cylinder(64, 64), lattice.Rule(p), 500, replicas=replicas, threads=threads
        )
        return time.perf_counter() - began, run.profile[-1]

    profiles(4, 0.5, 1, 1, 0), ours(0.5, 1, 1)
    row("p", "times sooner on one core", "two cores over one", "largest gap in standard errors")
    for p in (0.05, 0.5, 0.95, 1.0):
        began = time.perf_counter()
        literal = profiles(64, p, 500, 120, 1)
        seconds, variance = time.perf_counter() - began, literal.var(axis=0, ddof=1) / len(literal)
        (one, found), (two, _) = ours(p, 6400, 1), ours(p, 6400, 2)
        gap = np.abs(found.mean - literal.mean(axis=0)) / np.sqrt(variance + found.error**2 + 1e-8)
        row(
            p,
            float(seconds * variance.sum() / (one * (found.error**2).sum())),
            one / two,
            float(gap.max()),
        )
    large = process("-c", CELLS)
    row(
        f"{large.found['cells']:,} cells on fcc",
        f"{60 / large.found['step']:.1f} steps a minute",
        f"{large.gigabytes:.2f} GB",
    )


def births() -> None:
    """A seed that grows until it covers most of the lattice, on one core."""
    row("lattice", "p", "times sooner: the mass, the profile", "largest gap in standard errors")
    for name, size, steps in (("hex", [100] * 2, 600), ("fcc", [26] * 3, 200)):
        sites, layers = (box := lattice.box(name, size)), lattice.Layers(box)
        start, table = (
            1.0 * (sites.distance([x / 2 for x in size]) < 5),
            with_births.neighbours(box),
        )
        for p in (0.3, 0.95):
            given: dict[str, Any] = {"initial": start, "medium": lattice.Medium(0.02), "threads": 1}
            with_births.replicas(table, p, 0.02, start, [1], 1, 0)
            lattice.simulate(sites, lattice.Rule(p), 1, replicas=1, **given)
            began = time.perf_counter()
            cells = with_births.replicas(table, p, 0.02, start, [steps], 300, 1)[:, 0]
            middle = time.perf_counter()
            run = lattice.simulate(sites, lattice.Rule(p), steps, replicas=128 * 64, **given)
            ratio, sooner = (middle - began) / (time.perf_counter() - middle), []
            masses = cells.sum(axis=1) * sites.structure.site_volume
            for seen, ours in ((masses, run.mass), (list(map(layers.mean, cells)), run.profile)):
                variance = np.var(seen, axis=0, ddof=1) / len(seen)
                sooner.append(f"{ratio * variance.sum() / np.sum(ours.error[-1] ** 2):.0f}")
                gap = np.abs(ours.mean[-1] - np.mean(seen, axis=0))
                gap /= np.sqrt(variance + ours.error[-1] ** 2 + 1e-8)
            row(name, p, ", ".join(sooner), float(gap.max()))


def populations() -> None:
    """Go-or-grow on one core: cells either hop or divide, and switch between the two."""
    row("lattice", "times sooner: the profile of each kind", "largest gap in standard errors")
    rule = lattice.Rule(0.95)
    switches = [lattice.Transition("go", "grow", 0.01), lattice.Transition("grow", "go", 0.01)]
    for name, size in (("hex", [55, 64]), ("fcc", [30, 10, 10])):
        sites = lattice.box(name, size)
        layers, table = lattice.Layers(sites), with_births.neighbours(sites)
        start = 0.3 * (np.abs(sites.points[:, 0] - size[0] / 2) < size[0] / 6)
        kinds = {
            "go": lattice.Population(rule, initial=start),
            "grow": lattice.Population(rule, initial=start, growth=0.01, motility=0),
        }
        given: dict[str, Any] = {"transitions": switches, "threads": 1}
        with_births.go_or_grow(table, 0.95, 0.01, 0.01, start, 1, 1, 0)
        lattice.simulate_populations(sites, kinds, 1, replicas=1, **given)
        began = time.perf_counter()
        cells = with_births.go_or_grow(table, 0.95, 0.01, 0.01, start, 300, 400, 1)
        middle = time.perf_counter()
        run = lattice.simulate_populations(sites, kinds, 300, replicas=128 * 64, **given)
        ratio = (middle - began) / (time.perf_counter() - middle)
        sooner, gaps = [], []
        for number, kind in enumerate(kinds, 1):
            seen, ours = np.array([*map(layers.mean, cells == number)]), run[kind].profile[-1]
            variance = seen.var(axis=0, ddof=1) / len(seen)
            sooner.append(f"{ratio * variance.sum() / np.sum(ours.error**2):.0f}")
            gaps += [
                *np.abs(ours.mean - seen.mean(axis=0)) / np.sqrt(variance + ours.error**2 + 1e-8)
            ]
        row(name, ", ".join(sooner), float(max(gaps)))


def fronts() -> None:
    """The speed of a plane front over the equation's, between the times 10/r and 20/r."""
    import femdiff
    import meshes

    row("lattice", "r, a step", *(f"p = {p}" for p in (0.3, 0.5, 0.7, 0.95)))
    for name, section in (("hex", [32]), ("fcc", [5.7, 5.7])):
        for r in (0.005, 0.02, 0.08):
            found, times, length = [], [10 / r, 20 / r], 18 / r**0.5 + 20
            sites = lattice.box(name, [length, *section], {"xmin": 1}, "yz"[: len(section)])
            assert sites.size is not None
            for p in (0.3, 0.5, 0.7, 0.95):
                given: dict[str, Any] = {"medium": lattice.Medium(r), "replicas": 2048}
                mass = lattice.simulate(sites, lattice.Rule(p), times, **given).mass
                model, line = (
                    femdiff.Model(femdiff.ContactLaw(p, name), r),
                    meshes.box([length], 0.1),
                )
                series = femdiff.solve(
                    model, line, fixed={"xmin": 1}, times=times, tolerance=1e-6
                ).series
                gain = np.diff(np.interp(times, series["time"], series["mass"]))[0]
                gain *= sites.size[1:].prod()
                found.append(f"{np.diff(mass.mean)[-1] / gain:.3f} ± {mass.error[-1] / gain:.3f}")
            row(name, r, *found)


def tiles() -> None:
    """A pick does the work of two attempts. The time includes filling and counting the sites."""
    row("sites", "ranks × threads", "million attempts, picks a second", "GB a rank", "mass")
    for side, count, threads in ((40, 1, 2), (40, 4, 1), (892, 1, 2), (892, 4, 1)):
        t = process("-c", HUGE, side, 6, threads, ranks=count)
        rates = (n / t.found["seconds"] / 1e6 for n in (6 * t.found["sites"], t.found["picks"]))
        speeds = ", ".join(f"{rate:.0f}" for rate in rates)
        row(t.found["sites"], f"{count} × {threads}", speeds, t.gigabytes, repr(t.found["mass"]))


def glioma() -> None:
    """The glioma demo as cells, on two ranks."""
    row("case", "seconds", "GB a rank", "mass over the equation's", "Dice", "verdict")
    flat = "model.law=hex", "domain.slice={z=30}", "output.probes=[]", "model.cell_size=0.2"
    for name, keys in (("slice", flat), ("brain", ["model.cell_size=0.3"])):
        sets = (f"--set={key}" for key in keys)
        t = process("-m", "femdiff", "compare", ROOT / "demos/glioma.toml", *sets, ranks=2)
        mass, dice = t.found["masses"], np.round(list(t.found["dice"].values()), 3)
        ratio = f"{mass['automaton'] / mass['fem']:.3f} ± {mass['error'] / mass['fem']:.3f}"
        row(name, t.seconds, t.gigabytes, ratio, dice, t.found["conclusion"], *t.found["findings"])
