"""The travelling front as a start, and sums of seeds."""

import numpy as np
import pytest
from scipy.special import expit

import femdiff
import meshes
from femdiff import InputError, Model, PowerLaw, Seeds
from femdiff.model.starts.front import wave


def test_the_porous_front_is_aronsons():
    """For D = D* ρ, ρ = 1 − exp(−x √(r / 2D*)) at x behind the edge."""
    lags, logits = wave(Model(PowerLaw(1, 0.3), 0.05), meshes.box(1, 1))
    wanted = np.array([-3.0, -1, 0, 2, 4])
    exact = -np.sqrt(2 * 0.3 / 0.05) * np.log(1 - expit(wanted))
    assert np.diff(np.interp(wanted, logits, lags)) == pytest.approx(np.diff(exact), rel=2e-3)


@pytest.mark.parametrize("shift", [0, 1.5])
def test_a_front_has_its_densities_on_the_outlines(shift):
    radius = np.linalg.norm(np.moveaxis(np.indices((48,) * 3), 0, -1) - 23.5, axis=-1)
    white, grey, labels = (
        meshes.Image(np.float32(data), np.eye(4))
        for data in (radius < 99, radius < 0, np.select([radius < 9, radius < 16], [1, 2]))
    )
    seen = femdiff.Segmentation(labels, [1], [2], front=True, oedema_shift=shift, core_shift=-shift)
    model = Model(femdiff.ContactLaw(0.95, "fcc", 0.1), 0.03)
    series = femdiff.solve(model, meshes.brain(white, grey), initial=seen, times=1e-3).series
    radii = [series[f"diameter_{level}"][0] / 2 for level in (0.16, 0.8)]
    assert radii == pytest.approx([16 + shift, 9 - shift], abs=0.4)


def test_seeds_add_up_and_must_reach_the_domain():
    model, box = Model(PowerLaw(0)), meshes.box([30, 20], 0.5)
    seeds = Seeds([[10, 10], [12, 10]], 1.5, [0.3, 0.2])
    assert femdiff.solve(model, box, initial=seeds, times=1).mass == pytest.approx(np.pi * 1.5**2)
    with pytest.raises(InputError, match=r"seed at \[50, 10\] reaches no node"):
        femdiff.solve(model, box, initial=Seeds([[10, 10], [50, 10]], 1, [1, 1]), times=1)
