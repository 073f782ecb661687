"""What `plot` draws."""

import pickle
import sys

import matplotlib
import pytest
from cases import CASES, mixed_cohort
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from recsurv import KaplanMeier, LyndenBellKDE, NelsonAalen, Stratified, plot_lifelines


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_plot_draws_the_curve_and_its_band(smoother):
    style, model = dict(matplotlib.rcParams), smoother.fitted()
    ax = model.plot(n_resamples=20, color="green", label="mine")
    band, (line,), (shading,) = (
        model.confidence_band(n_resamples=20, random_state=0),
        ax.lines,
        ax.collections,
    )
    assert_array_equal(line.get_ydata(), model.predict(line.get_xdata()))
    assert set(shading.get_paths()[0].vertices[:, 1]) == {*band.lower, *band.upper}
    assert (line.get_label(), line.get_color()) == ("mine", "green")
    assert smoother.predicts in ax.get_ylabel().lower()
    assert dict(matplotlib.rcParams) == style


def test_plot_uses_the_given_axes_and_keeps_their_labels():
    ax = pyplot.subplots()[1]
    ax.set_xlabel("Months")
    model = LyndenBellKDE().fit([1, 2, 4, 7])
    assert model.plot(ax, times=[3, 1, 2], curve="hazard", band=False) is ax
    assert_array_equal(ax.lines[0].get_ydata(), model.predict_hazard([1, 2, 3]))
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("Months", "Hazard", 0)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        LyndenBellKDE().fit([1, 2, 4]).plot(band=False)


LATE = {"entry": [1, 3, 3, 5, 0], "time": [9, 9, 7, 9, 8], "event": [1, 0, 1, 0, 0]}


def table_rows(ax):
    """The words of the at-risk table, line by line from the top, with their places."""
    ax.figure.canvas.draw()
    (table,), rows = ax.artists, {}
    for text in sorted(table.cells(), key=lambda text: text.get_position()[0]):
        rows.setdefault(-text.get_position()[1], {})[text.get_position()[0]] = text.get_text()
    return [rows[height] for height in sorted(rows)]


def test_a_step_curve_with_its_marks_and_band():
    style, model = dict(matplotlib.rcParams), KaplanMeier().fit(LATE)
    ax = model.plot(times=[0, 8.5], color="red")
    (line, marks), band = ax.lines, model.confidence_band([7])
    assert line.get_drawstyle() == "steps-post"
    assert line.get_xydata().tolist() == [[0, 1], [7, 0.8], [8.5, 0.8]]
    assert marks.get_xydata().tolist() == [[8, 0.8]] and marks.get_color() == "red"
    corners = set(map(tuple, ax.collections[0].get_paths()[0].vertices))
    assert {(7, 1), (7, *band.lower), (8.5, *band.upper)} <= corners
    assert ax.get_ylim()[0] < 0 and dict(matplotlib.rcParams) == style
    assert len(model.plot(censor_marks=False).lines) == 1


def test_the_at_risk_table_rises_and_follows_the_ticks():
    ax = KaplanMeier().fit(LATE).plot(at_risk=True)
    for ticks, counts in (([0, 2, 4, 6, 8], "12454"), ([1, 9], "13")):
        ax.set_xticks(ticks)
        heading, row = table_rows(ax)
        assert list(heading.values()) == ["Number at risk"] and list(row.values()) == list(counts)
        assert_allclose(list(row), [ax.transData.transform((tick, 0))[0] for tick in ticks])
    ax = KaplanMeier(start=4).fit(LATE).plot(at_risk=True)
    ax.set_xticks([2, 4, 6])
    assert list(table_rows(ax)[1].values()) == ["4", "5"]


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_groups_share_one_plot_whose_table_stays_on_the_page(layout):
    cohort = mixed_cohort(90).assign(arm=["usual care", "drug", "drug and diet"] * 30)
    figure, (ax, below) = pyplot.subplots(2, layout=layout, figsize=(6, 9))
    model = Stratified(NelsonAalen(), "arm").fit(cohort)
    colors = dict(zip(model.groups_, "rgb", strict=True))
    assert model.plot(ax, at_risk=True, censor_marks=False, color=colors) is ax
    assert [line.get_color() for line in ax.lines] == list("rgb")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == model.groups_
    assert [next(iter(row.values())) for row in table_rows(ax)[1:]] == model.groups_
    box = ax.artists[0].get_window_extent()
    assert box.x0 >= 0 and below.bbox.y1 < box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0
    assert pickle.loads(pickle.dumps(figure)).axes[0].artists


def test_recurrence_curves_have_no_risk_sets():
    model = CASES[0].model().fit(CASES[0].cohort())
    for option in ("at_risk", "censor_marks"):
        with pytest.raises(ValueError, match="no risk sets"):
            model.plot(**{option: True})


def segments(ax):
    return [[(a[0], b[0], a[1]) for a, b in lines.get_segments()] for lines in ax.collections]


def test_lifelines():
    cohort = {"entry": [3, 0, 1], "time": [4, 2, 6], "event": [0, 1, 1], "frequency": [1, 1, 4]}
    style, ax = dict(matplotlib.rcParams), plot_lifelines(cohort)
    assert segments(ax) == [[(0, 1, 1), (0, 3, 2)], [(0, 2, 0), (1, 6, 1), (3, 4, 2)]]
    thin, thick, _ = ax.collections[1].get_linewidths()
    assert thick == pytest.approx(2 * thin)
    _, events, censored = ax.lines
    assert (events.get_xdata().tolist(), censored.get_xdata().tolist()) == ([2, 6], [4])
    assert censored.get_markerfacecolor() == "white" and dict(matplotlib.rcParams) == style
    assert segments(plot_lifelines([5, 2], sort="none")) == [[(0, 5, 0), (0, 2, 1)]]


def test_lifelines_with_unknown_onsets_or_no_follow_up():
    cohort, ax = {"entry": [2, None, 3], "forward": [1, 4, None]}, pyplot.subplots()[1]
    assert plot_lifelines(cohort, ax) is ax and ax.get_xlabel() == "Time since recruitment"
    assert segments(ax) == [[(-2, 0, 0), (-3, 0, 1)], [(0, 1, 0), (0, 4, 2)]]
    assert "Onset unknown" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(ValueError, match="align='recruitment'"):
        plot_lifelines(cohort, align="onset")


def test_lifelines_say_when_they_show_only_some_rows():
    cohort = mixed_cohort(500).assign(arm=["a", "a", "b", "b", "b"] * 100)
    ax = plot_lifelines(cohort, by="arm", max_rows=50)
    assert ax.get_ylabel() == "Subjects (50 of 500 rows)"
    assert [len(lines) for lines in segments(ax)[1::2]] == [20, 30]
    assert plot_lifelines(cohort, max_rows=None).get_ylabel() == "Subjects"
