import nibabel
import numpy as np
import pytest

import femdiff
import meshes
from tests.helpers import frames, long, phantom, save_image
from tests.references import finite_volumes, paper_potential

SEED = np.array([28, 10, 30])


@pytest.mark.parametrize("p", [0.5, 0.95])
@pytest.mark.parametrize(("reach", "end"), [(26, 200), long(68, 300)])
@pytest.mark.slow
def test_atlas_against_finite_volumes(p, reach, end):
    from nilearn.datasets import load_mni152_gm_template, load_mni152_wm_template

    maps = [load_mni152_wm_template(), load_mni152_gm_template()]
    voxel = (SEED - maps[0].affine[:3, 3]).astype(int)
    maps = [m.slicer[tuple(slice(k - reach, k + reach) for k in voxel)] for m in maps]
    affine, (white, grey) = maps[0].affine, (m.get_fdata(dtype=np.float32) for m in maps)
    world = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(white.shape), 0, -1))
    start = (0.5 * np.exp(-((world - SEED) ** 2).sum(axis=-1) / 18)).astype(np.float32)
    tissue = white + grey >= 0.5

    def potential(rho):
        return 0.13 * 12 * paper_potential(rho, p, 3)

    exact = finite_volumes(white + grey / 10, tissue, start, potential, 0.025, 1, end, 2 * end)

    images = (meshes.Image(data, affine) for data in (white, grey))
    # In 300 days the tumour stays far within 68 mm, so that crop stands for the whole brain.
    domain = meshes.brain(*images) if end < 300 else meshes.brain(atlas="mni152")
    model = femdiff.Model(femdiff.ContactLaw(p, "fcc", 0.13), growth=0.025)
    result = femdiff.solve(model, domain, initial=femdiff.Gaussian(SEED, 3, 0.5), times=end)
    print(f"mass {result.mass:.0f} against {exact.sum(dtype=float):.0f}")
    assert result.summary["measure"] == (tissue.sum() if end < 300 else 1_729_575)
    assert result.mass == pytest.approx(exact.sum(dtype=float), rel=0.02)


def test_images_lie_on_the_inputs_grid():
    white, grey, affine = phantom()
    domain = meshes.brain(save_image("w.nii", white, affine), save_image("g.nii", grey, affine))
    model, seed = femdiff.Model(femdiff.PowerLaw(0, 0.1), 0.02), femdiff.Gaussian([8, -1, 3], 2)
    output = femdiff.Output(report=False)
    result = femdiff.solve(model, domain, initial=seed, times=[5, 10], out="out", output=output)
    image = nibabel.load("out/density.nii.gz")
    density = image.get_fdata()
    assert image.shape == white.shape and np.array_equal(image.affine, affine)
    assert density.sum() * 1.5**3 == pytest.approx(result.mass, rel=1e-6)
    assert not density[white + grey < 0.5].any()
    peak = nibabel.affines.apply_affine(affine, np.unravel_index(density.argmax(), density.shape))
    assert peak == pytest.approx([8, -1, 3], abs=1.5)
    earlier = nibabel.load("out/density-t5.nii.gz").get_fdata().sum() * 1.5**3
    assert earlier == pytest.approx(domain.weights @ frames("out")[3][1], rel=1e-6)

    again = femdiff.solve(model, domain, initial=meshes.read_image("out/density.nii.gz"), times=1)
    assert again.series["mass"][0] == pytest.approx(result.mass, rel=1e-6)


def test_warning_for_a_coarse_front():
    def warnings(spacing):
        model = femdiff.Model(femdiff.ContactLaw(0.95, "fcc", 0.13), growth=0.025)
        seed = femdiff.Gaussian([0], 3, 0.5)
        return femdiff.solve(model, meshes.box(40, spacing), initial=seed, times=50).warnings

    assert "too coarse" in warnings(4)[0] and "2.3 wide" in warnings(4)[0]  # √(0.13 / 0.025)
    assert warnings(2) == []
