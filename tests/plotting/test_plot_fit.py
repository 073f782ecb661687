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


def test_bins_by_number_and_by_their_edges():
    entry = stats.expon(scale=12).ppf((np.arange(1000) + 0.5) / 1000)
    model, axes = rs.BackwardRecurrenceSurvival().fit(entry), Figure().subplots(3)
    assert drawn(model.plot_fit(axes[0], bins=7))[1].size == 7
    edges, observed, expected = drawn(model.plot_fit(axes[1], bins=[1, 2, 6, 24]))
    assert_allclose(observed, np.histogram(entry, edges)[0] / [1, 4, 18])
    assert_allclose(expected, observed, rtol=0.02)
    assert axes[1].get_ylabel() == "Subjects per unit of time"
    for bins in 0, [3], [2, 1], "auto":
        with pytest.raises(ValueError, match="`bins`"):
            model.plot_fit(axes[2], bins=bins)


def test_a_long_tail_does_not_hide_the_first_year(ax):
    entry = stats.gengamma(1 / 0.4, 0.4, scale=3).ppf((np.arange(300) + 0.5) / 300)
    edges = drawn(rs.ParametricSurvival(sampling="stationary").fit({"entry": entry}).plot_fit(ax))[
        0
    ]
    assert np.count_nonzero(edges < 12) >= 3


def test_grouped_data_keep_their_classes(ax):
    weeks = {"backward_lower": [0, 5, 15, 27], "backward_upper": [5, 15, 27, np.inf]}
    model = rs.ParametricSurvival(sampling="stationary").fit(
        weeks | {"frequency": [50, 60, 36, 40]}
    )
    edges, observed, _ = drawn(model.plot_fit(ax))
    assert_allclose(edges, [0, 5, 15, 27])
    assert_allclose(observed, [10, 6, 3])


@unreliable
@pytest.mark.parametrize("growth", [0, 0.1])
@pytest.mark.parametrize("column", ["entry", "forward", "time"])
def test_the_line_allows_for_each_window(column, growth, ax):
    cohort = make_recurrence_times(5000, onset_growth=growth, random_state=0).cohort
    cohort = cohort.assign(min_entry=0.5, max_entry=np.tile([1.5, 4], 2500))
    cohort = cohort.query("min_entry < entry < max_entry")[[column, "min_entry", "max_entry"]]
    model = rs.ParametricSurvival("gamma", sampling="stationary", onset_growth=growth)
    assert misfit(model.fit(cohort).plot_fit(ax)) < 1.6


def test_current_status_is_drawn_as_proportions(ax):
    table = {"age": [1, 1, 2, 2, 4, 4], "event": [1, 0] * 3, "frequency": [2, 8, 5, 5, 7, 3]}
    cohort = rs.as_cohort(table, inspection="age")
    model = rs.ParametricSurvival("exponential").fit(cohort)
    model.plot_fit(rs.Turnbull().fit(cohort).plot_fit(ax))
    (points,) = ax.containers
    assert_allclose(points.lines[0].get_data(), [[1, 2, 4], [0.2, 0.5, 0.7]])
    assert_allclose(ax.lines[-1].get_ydata(), model.distribution_.cdf([1, 2, 4]))


def test_a_snapshot_is_drawn_as_risks_by_tenure():
    table = {"entry": np.repeat(np.arange(6), 40), "event": np.tile(np.arange(40) < 10, 6)}
    cohort = rs.as_cohort(table, follow_up=1, resolution=1).assign(arm=[0, 1] * 120)
    axes = Figure().subplots(2)
    rs.ProportionalHazards().fit(cohort[["arm"]], cohort).plot_fit(axes[0], bins=[0, 2, 5])
    rs.Stratified(rs.ParametricSurvival(), "arm").fit(cohort).plot_fit(axes[1])
    assert_allclose(axes[0].lines[0].get_xdata(), [1, 3.5])
    for line in [*axes[0].lines, *axes[1].lines]:
        assert_allclose(line.get_ydata(), 0.25, atol=1e-4)
