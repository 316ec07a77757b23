"""BFGS within bounds, on functions whose minima are known."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from femdiff.inference.quasi_newton import descend


def valley(x):
    return 1 + rosen(x), rosen_der(x)


@pytest.mark.parametrize(("highest", "least"), [(9, [1, 1]), (0.5, [0.5, 0.25])])
def test_rosenbrocks_valley(highest, least):
    bounds = np.array([[-9, highest], [-9, 9]])
    iterates = [*descend(valley, np.array([-1.2, 1]), np.eye(2), bounds, 1e-12)]
    assert iterates[-1].x == pytest.approx(least, abs=1e-4) and len(iterates) < 80
    assert np.all(np.diff([each.value for each in iterates]) <= 0)


def test_what_was_learnt_shortens_the_next_search():
    curvatures, bounds = np.geomspace(0.01, 10, 20), np.tile([-9.0, 9], (20, 1))

    def search(least, x, curvature):
        def bowl(x):
            return 1 + curvatures @ (x - least) ** 2 / 2, curvatures * (x - least)

        return [*descend(bowl, x, curvature, bounds, 1e-9)]

    first = search(1.0, np.zeros(20), np.eye(20))[-1]
    anew, informed = (search(1.2, first.x, each) for each in (np.eye(20), first.curvature))
    assert informed[-1].x == pytest.approx(1.2, abs=1e-3) and len(informed) < len(anew) / 2


def test_a_trial_that_is_not_a_number_only_shortens_the_step():
    def cliff(x):
        return (1 + (x[0] - 0.1) ** 2, 2 * (x - 0.1)) if x[0] < 0.2 else (np.nan, x * np.nan)

    iterates = [*descend(cliff, np.array([-0.1]), 1e-3 * np.eye(1), np.array([[-9.0, 9]]), 1e-12)]
    assert iterates[-1].x == pytest.approx([0.1], abs=1e-5)
