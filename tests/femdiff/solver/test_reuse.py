"""A second solve on a domain, and the two drivers of Newton's iteration."""

import weakref

import numpy as np
import pytest

import meshes
from femdiff import ContactLaw, CustomLaw, Gaussian, Model, PowerLaw, Resection, solve
from tests.references import paper_diffusivity

SEED = Gaussian([50, 60], 3, 0.5)
LAW = ContactLaw(0.8, diffusivity=0.13)


def box():
    return meshes.box([220, 140], 1)


def end(model, domain, initial=SEED, **options):
    return solve(model, domain, initial=initial, times=150, tolerance=1e-3, **options).density()


def test_k_is_assembled_again_only_when_it_must_be(monkeypatch):
    domain, calls = box(), []
    first = end(Model(LAW, 0.025), domain)
    from femdiff.solver import matrices as matrices

    assemble = matrices.assemble
    monkeypatch.setattr(matrices, "assemble", lambda *a, **k: calls.append(1) or assemble(*a, **k))
    assert np.abs(end(Model(LAW, 0.025), domain) - first).max() < 1e-14 and not calls
    for model, options, anew in (
        (Model(ContactLaw(0.9, diffusivity=0.1), lambda x: 0.02 + x[0] / 1e5), {}, 0),
        (Model(LAW, 0.02), {"treatments": Resection(100, threshold=0.2)}, 1),
        (Model(LAW, 0.02), {"fixed": {"xmin": 0}}, 0),
        (Model(LAW, 0.02, motility=0.5), {}, 1),
        (Model(LAW, 0.02, motility=0.5), {"initial": Gaussian([170, 60], 3, 0.5)}, 1),
        (Model(LAW, 0.02, motility=0.5), {"restrict": False}, 1),
    ):
        calls.clear()
        found = end(model, domain, **options)
        assert len(calls) == anew
        assert np.abs(found - end(model, box(), **options)).max() < 1e-13


def test_what_is_kept_goes_with_its_domain():
    end(Model(LAW, 0.025), domain := box())
    from femdiff.solver.workspace import SHARED

    patch = weakref.ref(SHARED.patch_around(domain, np.zeros(domain.nodes, bool)))
    del domain
    assert patch() is None


@pytest.mark.parametrize("growth", [0, 0.025], ids=["conjugate gradients", "Chebyshev"])
@pytest.mark.parametrize("domain", [box, lambda: meshes.disk(100, 3)], ids=["live", "triangles"])
@pytest.mark.parametrize("law", [LAW, PowerLaw(1.5, 0.3)], ids=["polynomial", "other"])
def test_the_fused_loops_take_the_steps_of_petsc(law, domain, growth):
    options = {"initial": SEED, "times": 150}
    ours, theirs = (
        solve(Model(law, growth), domain(), **options, petsc=petsc)
        for petsc in ({}, {"snes_type": "newtonls"})
    )
    assert ours.summary["steps"] == theirs.summary["steps"]
    assert np.abs(ours.density() - theirs.density()).max() < 1e-6


def test_a_polynomial_law_is_the_papers():
    sampled = CustomLaw(lambda rho: 12 * 0.13 * paper_diffusivity(rho, 0.95, 3))
    first, second = (
        end(Model(law, 0.025), box()) for law in (ContactLaw(0.95, "fcc", 0.13), sampled)
    )
    assert np.abs(first - second).max() < 1e-7
