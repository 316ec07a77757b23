"""Taylor tests: with the right gradient, J(x + h v) − J(x) − h ∇J · v falls as h²."""

import json

import numpy as np
import pytest

import femdiff
import meshes
from femdiff.model.frame import Frame
from femdiff.model.problem import Numerics, Problem
from femdiff.model.snapshot import Snapshot
from meshes.parallel import allreduce
from meshes.parallel.libraries import start_petsc
from tests.helpers import ROOT, phantom, python, slope

LAW = femdiff.ContactLaw(0.9)
GUESS = np.array([0.3, 0.05, 0.9, 1])


def field(x):
    return x[1] > 0


def cavity(x):
    return (x[0] > 9) & (x[2] > 3)


def setting(kind):
    white, grey, affine = phantom((44, 52, 40) if kind == "large" else (22, 26, 20))
    domain = meshes.brain(meshes.Image(white, affine), meshes.Image(grey, affine))
    start_petsc(domain.comm)
    bump = np.exp(-np.square(domain.points - [8, -1, 3]).sum(axis=1) / 18)

    def problem(x):
        diffusivity, growth, p, more = x
        law = femdiff.ContactLaw(p, "fcc", diffusivity)
        if kind == "table":
            law = femdiff.TableLaw([0, 0.4, 1], [1 - p, p, 0.7], diffusivity)
        model = femdiff.Model(law, growth, grey_ratio=5)
        keys = {"times": [14, 30], "numerics": Numerics(tolerance=1e-10, step=1.0)}
        return Problem(model, domain, **keys), Snapshot(Frame(0.4 * bump**more))

    return domain, problem


def gradient(domain, problem, **keys):
    from femdiff.solver.tape import Tape

    weights = domain.weights * (1.5 + np.sin(domain.points[:, 0] / 3))
    perturbed = [problem(GUESS * (1 + 1e-7 * unit)) for unit in np.eye(len(GUESS))]
    tape = Tape(*problem(GUESS), [each for each, _ in perturbed], **keys)
    at_start, changes = tape.gradient({t: 2 * weights * f.density for t, f in tape.frames.items()})
    changes += [
        allreduce(domain.comm, at_start @ (start.frame.density - problem(GUESS)[1].frame.density))
        for _, start in perturbed
    ]
    return changes / 1e-7, weights


def orders(kind):
    domain, problem = setting(kind)
    from femdiff.solver.engine import frames_of

    found, weights = gradient(domain, problem)

    def misfit(x):
        posed, start = problem(x)
        frames = frames_of(posed, start.frame).values()
        return allreduce(domain.comm, sum(weights @ frame.density**2 for frame in frames))

    steps, here = np.array([8e-3, 2e-3, 5e-4]), misfit(GUESS)
    directions = np.eye(len(GUESS)) if kind == "plain" else [np.linspace(-1, 1, len(GUESS))]
    return [
        slope(steps, [abs(misfit(GUESS * (1 + h * v)) - here - h * found @ v) for h in steps])
        for v in directions
    ]


@pytest.mark.parametrize("kind", ["plain", "table", "large"])
def test_taylor(kind):
    assert np.abs(np.subtract(orders(kind), 2)).max() < 0.05


@pytest.mark.parametrize("kind", ["plain", "large"])
@pytest.mark.slow
def test_taylor_on_two_ranks(kind):
    script = f"from {__name__} import *; print(json.dumps(orders('{kind}')))"
    found = json.loads(python("-c", script, ranks=2, cwd=ROOT).stdout.partition("]")[0] + "]")
    assert np.abs(np.subtract(found, 2)).max() < 0.05


def test_checkpoints_give_the_same_gradient_from_fewer_stages():
    from femdiff.solver.tape import Tape

    domain, problem = setting("plain")
    few = 4 * 3 * 8 * domain.nodes
    assert gradient(domain, problem, memory=few)[0] == pytest.approx(
        gradient(domain, problem)[0], rel=1e-6
    )
    kept = [e.stages for e in Tape(*problem(GUESS), memory=few)._entries if hasattr(e, "stages")]
    assert 0 < sum(map(len, kept)) <= 4


@pytest.mark.parametrize(
    ("own", "perturbed", "cause"),
    [
        ({}, {"motility": 1.001}, "a change of motility"),
        ({"growth": field}, {"growth": cavity}, "growth rate that varies in space"),
        ({}, {"growth": field}, "growth rate that varies in space"),
        ({}, {"law": femdiff.PowerLaw(0.5)}, "no polynomial"),
        ({}, {"times": [2.001]}, "a change of the times"),
        ({"fixed": {"xmin": 1}}, {}, "a fixed boundary"),
        ({}, {"grey_ratio": 4.0}, "a change of grey_ratio"),
        ({}, {"treatments": [femdiff.Resection(1, threshold=0.5)]}, "through a treatment"),
        ({"treatments": [femdiff.Radiation([1], 2, alpha=0.1)]}, {}, "through a treatment"),
    ],
)
def test_what_has_no_gradient_is_refused(own, perturbed, cause):
    from femdiff.solver.tape import Tape

    box = meshes.box([4, 4, 4], 1)

    def problem(law=LAW, growth=0.1, motility=1, grey_ratio=5, times=(2,), **keys):
        model = femdiff.Model(law, growth, motility, grey_ratio=grey_ratio)
        return Problem(model, box, times=times, **keys)

    start = Snapshot(Frame(np.full(box.nodes, 0.5)))
    with pytest.raises(femdiff.InputError, match=cause):
        Tape(problem(**own), start, [problem(**own | perturbed)])


@pytest.mark.slow
def test_taylor_for_a_formulas_parameters():
    domain, _ = setting("plain")
    from femdiff.solver.engine import frames_of
    from femdiff.solver.tape import Tape

    start = Frame(0.4 * np.exp(-np.square(domain.points - [8, -1, 3]).sum(axis=1) / 18))
    reaction = "growth * rho * (1 - rho) * (rho + a) - 0.01 * rho * exp(-b * x * rho)"

    def problem(x):
        model = femdiff.Model(LAW, x[0], reaction=reaction, parameters={"a": x[1], "b": x[2]})
        return Problem(model, domain, times=[20], numerics=Numerics(tolerance=1e-10, step=1.0))

    def misfit(x):
        return domain.weights @ frames_of(problem(x), start)[20].density ** 2

    guess, steps = np.array([0.2, 0.3, 0.1]), np.array([8e-3, 2e-3, 5e-4])
    tape = Tape(problem(guess), Snapshot(start), [problem(x) for x in guess + 1e-8 * np.eye(3)])
    found = tape.gradient({20: 2 * domain.weights * tape.frames[20].density})[1] / 1e-8
    for v in np.eye(3):
        left = [abs(misfit(guess + h * v) - misfit(guess) - h * found @ v) for h in steps]
        assert slope(steps, left) == pytest.approx(2, abs=0.05)
    lagged = Problem(femdiff.Model(LAW, reaction="rho * step(t - 3)"), domain, times=[20])
    with pytest.raises(femdiff.InputError, match="a term that changes in time"):
        Tape(lagged, Snapshot(start))
