from pathlib import Path

import numpy as np
import pytest

import femdiff
import lattice
from femdiff import ContactLaw, InputError, TableLaw
from femdiff.model.laws import TRUSTED
from lattice import Rule
from tests.cases import CYLINDER, SPHEROID
from tests.helpers import cli, long, table, write
from tests.references import paper_diffusivity

RHO = np.array([0.3, 0.5, 0.7, 0.8])


def bound(name, p, cluster, rho=RHO):
    paper = paper_diffusivity(rho, p, 2 if name == "hex" else 3)
    return lattice.variational_bound(name, Rule(p), rho.tolist(), cluster) / paper


@pytest.mark.parametrize("name", ["hex", "fcc", long("hcp")])
def test_without_interactions_every_method_gives_the_constant(name):
    assert femdiff.diffusivity(name, 0.5)["relative"] == pytest.approx(1, abs=1e-14)
    assert femdiff.diffusivity(name, 0.5, "variational", cluster=6)["relative"] == pytest.approx(
        1, abs=1e-12
    )
    found = lattice.measure_diffusivity(name, Rule(0.5), [0.2, 0.7], effort=0.2, seed=1)
    assert (
        np.abs(found.mean - paper_diffusivity(0, 0.5, 2 if name == "hex" else 3))
        < 3.5 * found.error
    ).all()
    assert (found.error < 0.02 * found.mean).all()


def test_reference_bounds_from_one_hexagon():
    assert bound("hex", 0.05, 7) == pytest.approx([0.97, 0.89, 0.80, 0.81], abs=0.02)
    assert bound("hex", 0.01, 7) == pytest.approx([0.96, 0.84, 0.62, 0.51], abs=0.02)


@pytest.mark.parametrize(
    ("name", "p", "clusters"),
    [("hex", 0.05, [1, 4, 7, 12]), ("fcc", 0.05, [1, 7, 11]), long("hcp", 1, [1, 6, 10])],
)
def test_bounds_tighten_and_the_measurement_lies_below(name, p, clusters):
    rho = np.array([0.5, 0.7] if name == "hex" else [0.1, 0.4])
    bounds = np.array([bound(name, p, cluster, rho) for cluster in clusters])
    assert bounds[0] == pytest.approx(1) and (np.diff(bounds, axis=0) < 1e-4).all()
    found = lattice.measure_diffusivity(name, Rule(p), rho.tolist(), effort=0.3, seed=2)
    found = found.scaled(1 / paper_diffusivity(rho, p, 2 if name == "hex" else 3))
    assert bounds[-1].min() < 0.99 and (found.mean < bounds[-1] + 3 * found.error).all()


@pytest.mark.parametrize(("name", "dim"), [("hex", 2), long("fcc", 3)])
def test_the_warning_follows_the_bound(name, dim):
    low, rho = TRUSTED[dim], np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8])
    for p, trusted in ((low - 0.02, False), (low, True), (1, True)):
        assert (bound(name, p, None, rho).min() > 0.9) == trusted
        assert (ContactLaw(p, name).warnings == []) == trusted
    assert ContactLaw(rates=[0.02, 0.05, 1]).warnings and not ContactLaw(rates=[0, 1, 1]).warnings
    assert "--method measured" in ContactLaw(0, name).warnings[0]


@pytest.mark.slow
def test_a_table_drives_the_solver():
    cli("diffusivity", "--p", "0.9", "--out", "d.csv", ranks=2)
    assert list(table("d.csv"))[:3] == ["density", "relative", "error"] and Path("d.png").exists()
    assert "exists" in cli("diffusivity", "--p", "0.9", "--out", "d.csv", status=2).stderr
    path, tabled = (
        write("case.toml", SPHEROID),
        {"model.law": "table", "model.file": "d.csv", "model.p": None},
    )
    runs = [
        femdiff.run(femdiff.read_case(path, keys), str(k))
        for k, keys in enumerate((tabled, {"model.p": 0.9}))
    ]
    assert runs[0].density() == pytest.approx(runs[1].density(), abs=1e-5)


def test_a_rough_table_gives_a_monotone_potential():
    law = TableLaw([0.9, 0.1, 0.5, 0.55], [2, 1, 0, 0.01], 3)
    assert (np.diff(law.potential(np.linspace(0, 1, 999))) > 0).all()
    assert law([0, 0.1, 1]) == pytest.approx([3, 3, 6]) and "held constant" in law.warnings[0]
    with pytest.raises(InputError, match="not negative"):
        TableLaw([0, 1], [1, -1])


@pytest.mark.long
@pytest.mark.parametrize(("name", "p"), [("hex", 0.05), ("hex", 0.01), ("fcc", 0.05)])
def test_a_measured_law_predicts_other_experiments(name, p):
    femdiff.diffusivity(name, p, "measured", "d.csv", seed=3)
    laws = {
        "mean field": {"model.law": name},
        "measured": {"model.law": "table", "model.file": "d.csv", "model.lattice": name},
    }
    slab = (
        {"domain.size": [54.56, 16]}
        if name == "hex"
        else {
            "domain.size": [22.6, 5.7, 5.7],
            "domain.spacing": 0.35,
            "automaton.periodic": ["y", "z"],
        }
    )
    ball = {
        "domain.shape": "disk" if name == "hex" else "ball",
        "domain.radius": 800 if name == "hex" else 600,
        "time": {"end": 36},
    }
    for text, keys in ((CYLINDER, slab), (SPHEROID, ball)):
        cases = (
            femdiff.read_case(write("c.toml", text), {"model.p": p, **keys, **law})
            for law in laws.values()
        )
        paper, measured = (
            femdiff.compare(case, "out", overwrite=True).summary["rms"] for case in cases
        )
        print(f"{name} p={p} slab={keys is slab}: rms {paper:.4f} to {measured:.4f}")
        assert measured < (0.006 if (name, p, keys) == ("hex", 0.05, slab) else paper)


def test_trust_demo():
    worst = femdiff.demo("trust", "out", overrides={"cluster": 7}).summary["largest shortfall (%)"]
    assert worst["hex"]["0.01"] > 45 and worst["hex"]["0.5"] == worst["fcc"]["0.5"] == 0
