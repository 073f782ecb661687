"""Each subject's curve under a Cox model, and its intervals."""

import numpy as np
import pandas as pd
import pytest
from cases import extrapolating
from cox import jackknife_influences, tied_cohort
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from surveys import design_covariance

from recsurv import CoxRegression, ExtrapolationWarning, NelsonAalen
from recsurv.datasets import make_regression_cohort

X, Y = tied_cohort()
NEW = pd.DataFrame({"a": [0.5, -1, 2], "b": [1, 0, 0], "c": list("vuw"), "s": [1, 0, 2]})
TIMES = np.array([2, 5, 9])


@pytest.fixture(scope="module")
def model():
    return CoxRegression(strata="s").fit(X, Y)


@extrapolating
@pytest.mark.parametrize(
    "design", [{}, {"sampling_cluster": X.groupby("s").cumcount() % 15}], ids=len
)
def test_with_strata_alone_each_curve_is_nelson_and_aalens(design):
    y = Y.assign(**design)
    model, new = CoxRegression("breslow", strata="s").fit(X[["s"]], y), NEW[["s"]].head(1)
    plain = NelsonAalen().fit(y.assign(sampling_weight=X.s == 1))
    for kind in ("pointwise", "simultaneous"):
        found, wanted = (
            model.confidence_band(new, TIMES, kind=kind),
            plain.confidence_band(TIMES, curve="survival", kind=kind),
        )
        assert_allclose([found.lower[0], found.upper[0]], [wanted.lower, wanted.upper])
    for request in (
        {"statistic": "mean"},
        {"statistic": "restricted_mean", "tau": 7.5},
        {"statistic": "median", "given": 3},
    ):
        found, wanted = (
            model.confidence_interval(new, **request),
            plain.confidence_interval(**request),
        )
        assert_allclose(
            np.ravel([found.estimate, found.lower, found.upper]),
            [wanted.estimate, wanted.lower, wanted.upper],
        )
    assert_allclose(model.remaining_life(new, [0, 2.5, 4])[0], plain.remaining_life([0, 2.5, 4]))


@extrapolating
def test_quantiles_and_areas_are_those_of_the_steps(model):
    grid = np.arange(0, 200.0)
    survival = model.predict_survival(NEW, grid, given=[0, 2, 3.5])
    for p in (0.1, 0.5, 0.999):
        reached = survival <= 1 - p
        wanted = np.where(reached.any(axis=1), grid[reached.argmax(axis=1)], np.inf)
        assert_array_equal(model.quantile(NEW, p, given=[0, 2, 3.5]), wanted)
    survival = model.predict_survival(NEW, grid)
    assert_allclose(model.restricted_mean(NEW, 7.5), survival[:, :8] @ ([1] * 7 + [0.5]))
    assert_array_equal(model.quantile(NEW, 0), 0)
    assert_array_equal(model.predict_survival(NEW, [-1, 0, np.inf]), np.c_[survival[:, [0, 0, -1]]])
    assert model.predict_survival(NEW, []).shape == model.restricted_mean(NEW, []).shape == (3, 0)
    far = model.predict_survival(NEW.assign(a=[1e4, -1e4, 0]), TIMES)
    assert_allclose(far[:2], [[0] * 3, [1] * 3])


def test_each_stratum_has_its_own_end(model):
    ends = Y.time.groupby(X.s).max()
    first = pd.DataFrame({"a": -3, "b": 0, "c": "u", "s": [ends.idxmin()]})
    model.predict_survival(first.assign(s=ends.idxmax()), ends.min() + 1)
    with pytest.warns(ExtrapolationWarning, match=f"The data end at {ends.min():g}"):
        model.predict_survival(first, ends.min() + 1)


@pytest.mark.parametrize(
    ("ties", "clustered"), [("efron", False), ("efron", True), ("breslow", True)]
)
def test_robust_errors_are_the_infinitesimal_jackknifes(ties, clustered):
    x, y, new = X[["a", "s"]].head(36), Y.head(36).assign(entry=Y.entry // 2), NEW[["a", "s"]]
    weights, units = np.resize([1.0, 2, 3, 1.5, 1], 36), np.arange(36) // (1 + clustered)
    design = {"sampling_cluster": units, "sampling_stratum": units % 3} if clustered else {}

    def fit(weights):
        model = CoxRegression(ties, strata="s", tol=1e-14)
        return model.fit(x, y.assign(sampling_weight=weights, **design))

    def estimate(weights):
        model = fit(weights)
        curve = model.predict_survival(new, [3, 6], given=[0, 1, 2])
        return np.r_[model.coef_, curve.ravel(), model.restricted_mean(new, 6.5)]

    influences, model = jackknife_influences(estimate, weights, units), fit(weights)
    wanted = influences.T @ influences
    if clustered:
        wanted = design_covariance(pd.DataFrame(design).drop_duplicates(), influences)
    band = model.confidence_band(new, [3, 6], given=[0, 1, 2])
    area = model.confidence_interval(new, "restricted_mean", tau=6.5)
    found = np.r_[model.std_errors_, band.std_error.ravel(), area.std_error]
    assert_allclose(found, np.sqrt(np.diag(wanted)), rtol=1e-5)


def test_the_bootstrap_agrees_with_the_formulas():
    model = CoxRegression(strata="s").fit(*tied_cohort(600))
    options = {"method": "normal", "n_resamples": 200, "random_state": 0}
    for ask in (
        lambda **how: model.summary(**how)["std_error"],
        lambda **how: model.confidence_band(NEW[:2], TIMES[:2], **how).std_error,
        lambda **how: model.confidence_interval(NEW[:2], "restricted_mean", tau=8, **how).std_error,
    ):
        assert_allclose(ask(**options), ask(), rtol=0.2)


def test_the_hazard_follows_the_truth():
    cohort, truth = make_regression_cohort(6000, coef=[0.7], effect="hazard", random_state=0)
    model, new = CoxRegression().fit(cohort[["x0"]], cohort), pd.DataFrame({"x0": [0.0, 0.5]})
    times, ratio = truth.isf([0.7, 0.5, 0.3]), np.exp([[0], [0.35]])
    hazard = ratio * truth.pdf(times) / truth.sf(times)
    assert_allclose(model.predict_hazard(new, times), hazard, rtol=0.25)
    assert_allclose(model.predict_density(new, times), hazard * truth.sf(times) ** ratio, rtol=0.25)


def test_curves_with_no_formula_get_the_bootstrap(model):
    band = model.confidence_band(NEW, TIMES, curve="hazard", n_resamples=5, random_state=0)
    assert band.replicates.shape == (5, 3, 3)
    with pytest.raises(ValueError, match="no formula for the intervals of its hazard"):
        model.confidence_band(NEW, TIMES, curve="hazard", method="log")


@extrapolating
def test_plots(model):
    line = model.confidence_band(NEW).plot().lines[0]
    assert line.get_drawstyle() == "steps-post"
    assert set(line.get_xdata()) >= set(Y.time[Y.event == 1])
    assert model.plot_fit().patches
    pyplot.close("all")
