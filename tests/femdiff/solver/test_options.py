"""PETSc's options."""

import pytest

import femdiff
import meshes


@pytest.mark.parametrize(
    "option",
    [
        {"ksp_monitor": True},
        {"ksp_max_it": 200},
        {"ksp_monitor_true_residual": True, "ksp_max_it": 5000},
    ],
)
def test_watching_or_loosening_changes_neither_answer_nor_work(option):
    def run(petsc):
        model, seed = (
            femdiff.Model(femdiff.ContactLaw(0.9, "hex", 0.2), 0.03),
            femdiff.Gaussian([20, 15], 3, 0.7),
        )
        found = femdiff.solve(
            model, meshes.box([40, 30], 1), initial=seed, times=30, petsc=petsc
        ).summary
        return [found[key] for key in ("mass", "steps", "newton_iterations", "linear_iterations")]

    assert run(option) == pytest.approx(run({}), rel=1e-10)
