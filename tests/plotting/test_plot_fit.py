"""`plot_fit` draws the durations as observed against the counts that the model implies."""

import numpy as np
import pytest
from cases import unreliable
from heaps import heaped
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from schemes import SCHEMES
from scipy import stats
from sklearn.exceptions import NotFittedError

import recsurv as rs
from recsurv.datasets import make_recurrence_times, make_regression_cohort


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    """The bins' edges, all the subjects in each, and the last model's counts."""
    edges, expected = ax.lines[-1].get_data()
    return edges, sum(bars.datavalues for bars in ax.containers), expected[:-1]


def misfit(ax):
    """Pearson's statistic per bin, which is 1 or less for a true model."""
    _, observed, expected = drawn(ax)
    return np.mean((observed - expected) ** 2 / (expected + 1))


def test_every_estimator_fits_its_own_sample(case, ax):
    with pytest.raises(NotFittedError):
        case.model().plot_fit(ax)
    assert case.fitted().plot_fit(ax, c="red") is ax
    assert misfit(ax) < 1.6 and drawn(ax)[1].sum() > 0.8 * 300
    assert ax.lines[0].get_color() == "red" and ax.get_ylabel() == "Subjects"
    assert "Observed" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_counts_by_hand(ax):
    """Given its entry, each exponential lifetime has its own probability of each bin."""
    cohort = make_recurrence_times(400, stats.expon(), random_state=0).cohort
    model = rs.ParametricSurvival("exponential").fit(cohort)
    edges, observed, expected = drawn(model.plot_fit(ax))
    assert_allclose(observed, np.histogram(cohort["time"], edges)[0])
    survival = model.distribution_.sf(edges - cohort[["entry"]].to_numpy())
    assert_allclose(expected, -np.diff(survival).sum(axis=0), rtol=2e-3)
    assert ax.get_xlabel().startswith("Time since onset (")


@unreliable
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.name)
def test_every_kind_of_row(scheme, ax):
    cohort = scheme.simulate(np.random.default_rng(0), 250)
    assert misfit(rs.ParametricSurvival(**scheme.arguments).fit(cohort).plot_fit(ax)) < 2.2


def test_a_wrong_family_shows_and_a_second_model_adds_only_its_line(ax):
    cohort = make_recurrence_times(2000, follow_up=4, random_state=0).cohort
    assert misfit(rs.ParametricSurvival("exponential").fit(cohort).plot_fit(ax)) > 3
    assert misfit(rs.ParametricSurvival("gamma").fit(cohort).plot_fit(ax, label="Gamma")) < 1.5
    assert len(ax.containers) == 2 and len(ax.get_legend().get_texts()) == 4


@pytest.mark.filterwarnings("ignore:The durations heap")
@pytest.mark.parametrize(
    "model", [rs.BackwardRecurrenceSurvival(), rs.SplineSurvival(sampling="stationary")], ids=str
)
def test_heaps_stand_above_the_line_until_they_are_declared(model):
    true = make_recurrence_times(2000, stats.gamma(2, scale=8), random_state=0).cohort["entry"]
    answers = heaped(true.to_numpy(), np.random.default_rng(0))[0]
    cohort, axes = rs.as_cohort({"backward": answers}, resolution=1), Figure().subplots(2)
    edges, observed, expected = drawn(model.set_params(heaping=None).fit(cohort).plot_fit(axes[0]))
    assert_allclose(edges[:14], np.arange(14))
    assert observed[12] == pytest.approx(np.sum(answers == 12)) and observed[12] > 3 * expected[12]
    assert misfit(model.set_params(heaping=(6, 12)).fit(cohort).plot_fit(axes[1])) < 1.6


@pytest.mark.parametrize("kind", [rs.AcceleratedFailureTime, rs.ProportionalHazards])
@pytest.mark.parametrize("columns", [["entry", "time", "event"], ["entry"]], ids=str)
def test_regressions(kind, columns, ax):
    cohort = make_regression_cohort(500, follow_up=4, random_state=0).cohort
    model = kind(sampling="stationary").fit(cohort[["x0", "x1"]], cohort[columns])
    assert misfit(model.plot_fit(ax)) < 1.6


def test_groups(ax):
    cohort = make_recurrence_times(300, random_state=0).cohort.assign(arm=["a", "b", "b"] * 100)
    rs.Stratified(rs.ParametricSurvival(), "arm").fit(cohort).plot_fit(ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    assert_allclose([line.get_ydata().sum() for line in ax.lines], [100, 100, 200, 200], rtol=0.07)
