"""Every observation scheme: its likelihood is the integral it should be, and finds the truth."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose
from schemes import SCHEMES, TRUTH
from scipy import special
from scipy.interpolate import CubicSpline

from recsurv import ParametricSurvival, SplineSurvival

pytestmark = [
    extrapolating,
    pytest.mark.parametrize("k", range(len(SCHEMES)), ids=lambda k: SCHEMES[k].name),
]
TIMES = TRUTH.ppf([0.25, 0.5, 0.75, 0.9])


@cache
def fitted(k, estimator, n, **params):
    cohort = SCHEMES[k].simulate(np.random.default_rng([1, k]), n)
    return estimator(**SCHEMES[k].arguments, **params).fit(cohort), cohort


def direct(k, rows, distribution):
    return np.log([SCHEMES[k].formula(row, distribution) for row in rows.itertuples()])


def varied_rows(cohort):
    """The first few, and those with the least and the greatest value of each column."""
    numbers = cohort.astype(float)
    return cohort.loc[sorted({*cohort.index[:5], *numbers.idxmin(), *numbers.idxmax()})]


def test_the_weibull_likelihood_is_the_direct_integral(k):
    model, cohort = fitted(k, ParametricSurvival, 3000)
    shape, scale = model.params_.values()
    distribution = SimpleNamespace(
        sf=lambda t: np.exp(-((t / scale) ** shape)),
        pdf=lambda t: (
            shape / scale * np.exp(special.xlogy(shape - 1, t / scale) - (t / scale) ** shape)
        ),
    )
    rows = varied_rows(cohort)
    assert_allclose(model.score_samples(rows), direct(k, rows, distribution), atol=1e-5, rtol=0)
    counts = cohort.value_counts(dropna=False)
    total = model.score_samples(counts.index.to_frame(index=False)) @ counts.to_numpy()
    assert total == pytest.approx(model.log_likelihood_, abs=1e-3)


def test_the_spline_likelihood_is_the_direct_integral(k):
    model, cohort = fitted(k, SplineSurvival, 300, smoothing=1)
    times = np.linspace(0, 9, 3001) ** 2
    hazard = CubicSpline(times, model.predict_hazard(times))
    cumulative = hazard.antiderivative()
    distribution = SimpleNamespace(
        sf=lambda t: np.exp(-cumulative(np.minimum(t, 80))),
        pdf=lambda t: hazard(t) * np.exp(-cumulative(t)),
    )
    rows = cohort.head(5)
    assert_allclose(model.score_samples(rows), direct(k, rows, distribution), atol=1e-5, rtol=0)


def test_the_weibull_fit_recovers_the_truth(k):
    model, _ = fitted(k, ParametricSurvival, 3000)
    assert model.converged_
    for name, true in {"shape": 1.6, "scale": 2}.items():
        assert abs(model.params_[name] - true) < 3.5 * model.std_errors_[name] < 0.25 * true


def test_the_spline_recovers_the_truth(k):
    band = fitted(k, SplineSurvival, 1000)[0].confidence_band(TIMES)
    assert np.all(np.abs(band.estimate - TRUTH.sf(TIMES)) < 3.5 * band.std_error)
    assert band.std_error.max() < 0.08
