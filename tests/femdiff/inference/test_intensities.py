"""PET and ADC images of made-up patients."""

import contextlib
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage

import femdiff
from femdiff import InputError
from femdiff.case.writing import case_text, tables_of
from femdiff.inference.patients.calibration import Calibrator
from tests.femdiff.inference.made_up import Truth
from tests.helpers import cli, save_image, summary, write

PET = {"scan.1.pet": "pet.nii"}


@pytest.fixture(scope="module")
def truth():
    return Truth(3, exact=True, visits=2)


def admitted(truth, keys):
    return Calibrator(truth.case(1, **{"domain.spacing": 4} | keys), MPI.COMM_SELF).admission


@pytest.mark.slow
def test_an_image_gives_its_scale_and_corrects_the_densities(truth):
    """The outlines lie at 0.16 and 0.8, and the case says otherwise."""
    save_image("pet.nii", 5 + 40 * ndimage.gaussian_filter(truth.densities[0], 2), truth.affine)
    save_image("adc.nii", 2e-3 - 1e-3 * truth.densities[0], truth.affine)
    keys = {"scan.1.adc": "adc.nii", "calibrate.outline_error": 0.3}
    found = admitted(truth, PET | keys)
    for each, (offset, scale) in zip(found.intensities, [(5, 40), (2e-3, -1e-3)], strict=True):
        assert each["scale"] == pytest.approx(scale, rel=0.1)
        assert each["offset"] == pytest.approx(offset, abs=0.05 * abs(scale))
    [hint] = admitted(
        truth, PET | {"scan.1.core_density": 0.65, **keys, "scan.1.adc": None}
    ).patient.hints
    assert hint.slopes[:, 1] @ hint.at_zero < -1  # so a higher density on the core fits better


@pytest.mark.parametrize("contrast", [0, -2, None])
def test_noise_a_wrong_sign_or_a_mask_is_not_used(truth, contrast):
    if contrast is None:
        save_image("pet.nii", np.ones(truth.tissue.shape), truth.affine)
    else:
        truth.save_pet("pet.nii", contrast=contrast)
    found = admitted(truth, PET)
    assert not found.patient.hints and "does not follow" in found.warnings[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scan.1.core_labels": [1, 3]}, "Give those of its necrosis"),
        ({"scan.1.necrosis_labels": [2]}, "among the core_labels"),
        ({"scan.1.pet": "far.nii"}, "zero or absent in 100%"),
        ({"scan.1.core_labels": [1, 2], "scan.1.oedema_labels": []}, "oedema around it"),
    ],
)
def test_refusals(truth, keys, message):
    truth.save_pet("pet.nii")
    save_image("far.nii", np.ones((9, 9, 9)), np.eye(4) + 200 * np.eye(4, k=3))
    with pytest.raises(InputError, match=message):
        admitted(truth, PET | keys)


def width_of(posterior):
    draws = posterior.draws(20_000)
    return np.log(draws["diffusivity"] / draws["growth"]).std() / 2


@pytest.mark.slow
def test_two_scans_with_a_pet_on_two_ranks():
    truth = Truth(4)
    keys = {"domain.spacing": 4, "follow_up": None}
    plain = femdiff.calibrate(truth.case(**keys)).posterior
    for k in range(2):
        keys[f"scan.{k + 1}.pet"] = truth.save_pet(f"pet-{k}.nii", k)
    write("pet.toml", case_text(tables_of(truth.case(**keys)), ""))
    cli("calibrate", "pet.toml", "--out=out", ranks=2)
    assert [each["scan"] for each in summary("out")["intensities"]] == [1, 2]
    print(width_of(femdiff.load("out").posterior), width_of(plain))
    assert width_of(femdiff.load("out").posterior) < 0.95 * width_of(plain)
    femdiff.check("out/calibrated.toml")


def interval(seed, scans, has_pet):
    """Of the front's width, over the truth."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        truth = Truth(seed)
        keys = {f"scan.{k + 1}.pet": truth.save_pet(f"{k}.pet.nii", k) for k in range(scans)}
        case = truth.case(scans, (1, 1), **(keys if has_pet else {}))
        draws = Calibrator(case, MPI.COMM_SELF).find().posterior({}).draws(20_000)
    widths = draws["front_width"] if scans == 1 else (draws["diffusivity"] / draws["growth"]) ** 0.5
    return np.quantile(widths, [0.025, 0.975]) / truth.width


@pytest.mark.long
@pytest.mark.parametrize(("scans", "narrowing"), [(1, 1), (2, 0.9)])
def test_a_pet_narrows_the_width_and_it_still_holds(scans, narrowing):
    seeds = [*range(720, 740)]
    jobs = seeds + seeds[:8], [scans] * 28, [True] * 20 + [False] * 8
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        low, high = np.transpose([*pool.map(interval, *jobs, timeout=3600)])
    spans, held = np.log(high / low), (low < 1) & (high > 1)
    print(np.exp(spans).round(2), held, np.sqrt(low * high).round(2), spans[:8] / spans[20:])
    assert held[:20].sum() >= 18
    assert np.median(spans[:8] / spans[20:]) < narrowing
