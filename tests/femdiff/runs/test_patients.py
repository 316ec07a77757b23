"""Cases that start from a mask and a segmentation."""

import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
from meshes.scans import registration, warping
from tests.helpers import SHARED, cli, long, save_image, summary, write
from tests.patients import Patient, turn

CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
domain = {atlas = "mni152", register_to = "brain.nii.gz"}
initial = {segmentation = "tumour.nii.gz", core_labels = [1, 3, 4], oedema_labels = [2]}
time.end = 60
"""
QUICK = {"output.report": False, "solver.estimate_error": False}


def run(out, **keys):
    return femdiff.run(femdiff.read_case(write("case.toml", CASE), QUICK | keys), out)


def data(path):
    return nibabel.load(path).get_fdata()


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture
def cache(monkeypatch, tmp_path):
    """An empty one, for registrations in this process."""
    monkeypatch.setattr(registration, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache" / "registrations"


@pytest.mark.slow
def test_a_patient_on_any_ranks_and_from_the_cache(monkeypatch, cache):
    patient, fine = Patient((3, 3, 3)), Patient((-1.5, 1.5, 2))
    save_image("brain.nii.gz", patient.mask, patient.affine)
    save_image("tumour.nii.gz", fine.labels, fine.affine)
    result = run("one", **{"domain.spacing": 3})
    assert result.summary["registration"]["dice"] > 0.97
    for name in ("density", "density-t0", "registered-white"):
        image = nibabel.load(f"one/{name}.nii.gz")
        assert image.shape == fine.labels.shape and np.allclose(image.affine, fine.affine)
    white, grey = (data(f"one/registered-{name}.nii.gz") for name in ("white", "grey"))
    assert (white + grey)[fine.labels > 0] == pytest.approx(1)

    threads = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "3"}
    settings = [f"--set={key}=false" for key in QUICK]
    cli("run", "case.toml", "--out=two", "--set=domain.spacing=3", *settings, ranks=2, env=threads)
    assert np.array_equal(data("two/registered-white.nii.gz"), white)
    assert summary("two")["mass"] == pytest.approx(result.mass, rel=1e-9)

    def refuse(*_):
        raise LookupError

    monkeypatch.setattr(warping, "warp", refuse)
    Path("brain.nii.gz").rename("renamed.nii.gz")
    case = femdiff.read_case(
        "case.toml", {"domain.register_to": "renamed.nii.gz", "domain.spacing": 4}
    )
    assert femdiff.check(case, "checked")["registration"] == result.summary["registration"]
    assert Path("checked/registration.png").stat().st_size > 100_000
    [kept] = cache.iterdir()
    whole = kept.read_bytes()
    kept.write_bytes(whole[:-999])
    with pytest.raises(LookupError):
        femdiff.check(case)
    kept.write_bytes(whole)
    save_image("renamed.nii.gz", np.roll(patient.mask, 1, 0), patient.affine)
    with pytest.raises(LookupError):
        femdiff.check(case)


@pytest.mark.long
def test_storage_position_and_units_do_not_matter():
    Patient((1.5, 1.5, 1.5)).save()
    mass, masses = run("plain").mass, {}
    in_cm = {"units.length": "cm", "model.diffusivity": "0.13 mm^2/day"}
    masses["cm"] = 1000 * run("cm", **in_cm).mass
    Patient((1.5, 1.5, 1.5)).save(
        stored=lambda image: image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    )
    masses["reordered"] = run("reordered").mass
    Patient((1.5, 1.5, 1.5), turn(20 * np.array([2, -1, 2]) / 3)).save()
    masses["turned"] = run("turned").mass
    print({name: other / mass - 1 for name, other in masses.items()})
    assert list(masses.values()) == pytest.approx([mass] * 3, rel=0.02)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the public patients")
@pytest.mark.parametrize("name", [*map(long, ["brats13-1", "brats13-2", "brats13-3", "pdgm-4"])])
def test_public_patients(name):
    for file in ("brain.nii.gz", "tumour.nii.gz"):
        shutil.copy(SHARED / "patients" / name / file, file)
    result, given = run("out", **{"solver.estimate_error": True}), nibabel.load("tumour.nii.gz")
    start, figures = nibabel.load("out/density-t0.nii.gz"), result.summary["registration"]
    outline = dice(start.get_fdata() >= 0.16, given.get_fdata() > 0)
    print(name, figures, outline, result.summary["errors"])
    assert start.shape == given.shape and np.array_equal(start.affine, given.affine)
    assert figures["dice"] >= 0.95 and figures["least_jacobian"] > 0 and outline >= 0.97
    assert not result.warnings


@pytest.mark.slow
def test_patient_demo():
    done = cli("demo", "patient", "--out=out", ranks=2, timeout=400)
    found, report = summary("out"), Path("out/report.html").read_text()
    assert "is synthetic" in done.stdout and "is synthetic" in report and not found["warnings"]
    assert "t = 280 day (2026-10-21)" in done.stdout and "uniform shell" in report
    assert found["follow_up_alignment"]["degrees"] == pytest.approx(np.hypot(7, 5), abs=0.3)
    assert (
        found["follow_up"]["tumour"]["dice"]
        > 0.8
        > found["baselines"]["unchanged"]["tumour"]["dice"]
    )
    standard, model = (data(f"out/plan-{name}.nii.gz").sum() for name in ("standard", "model"))
    assert standard == model == pytest.approx(found["coverage"]["volume"] / 1.5**3)
