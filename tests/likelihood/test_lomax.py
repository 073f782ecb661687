"""What is special to the Lomax family. `test_parametric` checks its fit and its curves."""

import numpy as np
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from recsurv import AcceleratedFailureTime, ParametricSurvival, ProportionalHazards

EVEN = (np.arange(2000) + 0.5) / 2000


def test_its_recurrence_times_are_lomax_with_a_shape_less_by_one():
    backward = stats.lomax(2, scale=5).rvs(500, random_state=0)
    shape, _, scale = stats.lomax.fit(backward, 2, floc=0, scale=5)
    model = ParametricSurvival("lomax", sampling="stationary").fit({"backward": backward})
    assert_allclose(list(model.params_.values()), [shape + 1, scale], rtol=1e-3)


def test_an_event_at_zero_and_an_infinite_mean():
    model = ParametricSurvival("lomax").fit(np.append(0, stats.lomax(0.8).ppf(EVEN[::4][:-1])))
    shape, scale = model.params_.values()
    assert_allclose(model.predict_hazard([0, 2, 1e6]), shape / (scale + np.array([0, 2, 1e6])))
    assert shape < 1 and model.mean_ == np.inf


def test_a_rising_hazard_has_no_maximum():
    with pytest.warns(ConvergenceWarning, match="no single maximum"):
        assert not ParametricSurvival("lomax").fit(stats.gamma(2).ppf(EVEN)).converged_


@extrapolating
@pytest.mark.parametrize("kind", [AcceleratedFailureTime, ProportionalHazards])
def test_a_regression_is_the_direct_maximum(kind):
    x = np.random.default_rng(0).normal(1, 1, 400)

    def lifetimes(p):
        (shape, scale), ratio = np.exp(p[:2]), np.exp(p[2] * x)
        scaled = kind is AcceleratedFailureTime
        return stats.lomax(shape * ratio ** (not scaled), scale=scale * ratio**scaled)

    time = lifetimes([1, 1, 0.4]).rvs(random_state=0)
    wanted = optimize.minimize(lambda p: -lifetimes(p).logpdf(time).sum(), [1, 1, 0.4]).x
    model = kind("lomax").fit(x[:, np.newaxis], time)
    assert_allclose([*np.log(list(model.params_.values())), *model.coef_], wanted, atol=1e-4)
