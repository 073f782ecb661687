"""One result under each of several assumptions."""

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

import recsurv
from recsurv import ParametricSurvival, ReliabilityWarning, sensitivity
from recsurv.datasets import make_regression_cohort

COHORT = make_regression_cohort(200, coef=[0.3, -0.2], random_state=0).cohort
WEIBULL = ParametricSurvival(sampling="stationary")
GROWTH = {"onset_growth": [0.1, 0.0, 0.05]}
VALUES = ["estimate", "lower", "upper"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_each_row_is_that_settings_own_band():
    vary = GROWTH | {"family": ["weibull", "gamma"]}
    result = sensitivity(WEIBULL, COHORT[["entry"]], vary=vary, times=[1, 3], confidence_level=0.9)
    table = result.to_frame()
    assert list(table) == ["onset_growth", "family", "time", *VALUES, "note"] and len(table) == 12
    model = ParametricSurvival("gamma", sampling="stationary", onset_growth=0.05)
    band = model.fit(COHORT[["entry"]]).confidence_band([1, 3], confidence_level=0.9).to_frame()
    assert_allclose(table.query("family == 'gamma' and onset_growth == 0.05")[VALUES], band[VALUES])
    assert not hasattr(WEIBULL, "params_")

    ax = result.plot()
    assert (ax.get_xlabel(), len(ax.lines), len(ax.collections)) == ("Onset growth", 4, 4)
    assert ax.lines[0].get_xdata().tolist() == [0, 0.05, 0.1]
    assert ax.get_legend().get_title().get_text() == "family, time"
    ax = result.plot(x="family", band=False)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["weibull", "gamma"]
    with pytest.raises(ValueError, match="`x` must be one of"):
        result.plot(x="rounding")


def test_a_pipelines_rounding_and_whole_curves():
    months = np.floor(4 * COHORT[["entry"]])
    model = make_pipeline(recsurv.CohortTransformer(resolution=1), WEIBULL)
    result = sensitivity(model, months, vary={"cohorttransformer__rounding": ["down", "nearest"]})
    ends = result.to_frame().groupby("cohorttransformer__rounding")["time"].max()
    assert ends["down"] != ends["nearest"]
    ax = result.plot()
    assert [line.get_label() for line in ax.lines] == ["down", "nearest"]
    assert ax.get_xlabel() == "Time since onset"


def test_errors_are_shown_by_name_and_a_grid_may_be_a_list():
    vary = [{"error": [stats.norm(scale=0.01)]}, {"family": ["gamma"]}]
    table = sensitivity(WEIBULL, COHORT[:60], vary=vary, statistic="median").to_frame()
    assert table["error"].tolist() == ["norm(scale=0.01)", None]
    assert table["family"].tolist() == ["weibull", "gamma"]


def test_a_regression_gives_coefficients_or_its_subjects_results():
    X, model = COHORT[["x0", "x1"]], recsurv.AcceleratedFailureTime(sampling="stationary")
    table = sensitivity(model, X, COHORT, vary=GROWTH).to_frame()
    assert table["feature"].tolist() == ["x0", "x1"] * 3
    assert_allclose(table["estimate"][2:4], model.fit(X, COHORT).coef_)
    table = sensitivity(
        model, X, COHORT, vary=GROWTH, subjects=X[5:7], statistic="median"
    ).to_frame()
    assert table["subject"].tolist() == [5, 6] * 3
    assert_allclose(table["estimate"][2:4], model.predict(X[5:7]))
    with pytest.raises(ValueError, match="`subjects` goes with a regression"):
        sensitivity(model, X, COHORT, vary=GROWTH, times=[1])


def test_one_result_on_any_workers_and_a_progress_bar(capsys):
    def run(**options):
        seed, model = np.random.default_rng(0), recsurv.LengthBiasedNPMLE()
        options |= {"vary": GROWTH, "times": [2], "n_resamples": 5, "random_state": seed}
        return sensitivity(model, COHORT, **options).to_frame()

    alone = run()
    assert not capsys.readouterr().err
    with joblib.parallel_config("threading"):
        pd.testing.assert_frame_equal(run(n_jobs=2, progress=True), alone)
    assert "3/3" in capsys.readouterr().err


def test_a_setting_that_cannot_be_fitted_is_named():
    model = ParametricSurvival("lognormal", sampling="stationary")
    with pytest.warns(ReliabilityWarning, match="With onset_growth=-0.1: .*NaN.*too fast"):
        result = sensitivity(model, COHORT, vary={"onset_growth": [-0.1, 0.1]}, times=[2])
    table = result.to_frame()
    assert table["estimate"].isna().tolist() == [True, False] and "too fast" in table["note"][0]
    assert result.plot().get_ylabel() == "Survival probability at time 2"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"onset_growth": 0.1}}, "a list of values"),
        ({"vary": {}}, "names no argument"),
        ({"vary": {"growth": [0]}}, "Invalid parameter 'growth'"),
        ({"vary": {"family": ["normal"]}}, "No setting could be fitted.*`family`"),
        ({"vary": GROWTH, "times": [1], "statistic": "mean"}, "not for both"),
        ({"vary": GROWTH, "subjects": [[0]]}, "`subjects` goes with a regression"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(WEIBULL, COHORT, **arguments)
