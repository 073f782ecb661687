"""What matplotlib's users expect of a plot, and text that is drawn as it was written."""

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from matplotlib.figure import Figure

import recsurv as rs
from recsurv.datasets import make_regression_cohort

NAMES = ["$0_to_$50k", "_other"]
TABLE = make_regression_cohort(60, random_state=0).cohort
TABLE["$in_$"] = np.tile(NAMES, 30)
X = TABLE[["$in_$"]]
REGRESSION = rs.AcceleratedFailureTime().fit(X, TABLE)
PLOTS = {
    "groups": rs.Stratified(rs.KaplanMeier(min_at_risk=3), "$in_$").fit(TABLE).plot,
    "subjects": REGRESSION.confidence_band(X[:2].set_axis(pd.Index(NAMES, name="$a_$"))).plot,
    "stationarity": rs.stationarity_test(TABLE).plot,
    "lifelines": lambda ax, **_: rs.plot_lifelines(TABLE, ax, by="$in_$"),
}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(texts):
    return [text.get_text().replace(r"\$", "$").lstrip("\u200b") for text in texts]


@pytest.mark.parametrize("name", ["groups", "subjects", "lifelines"])
def test_labels_are_drawn_as_written(name, ax):
    PLOTS[name](ax, **{"at_risk": True} if name == "groups" else {})
    ax.figure.draw_without_rendering()  # which fails on a formula that ends in an underscore
    assert drawn(ax.get_legend().texts)[:2] == drawn(ax.legend().texts) == NAMES


def test_a_label_of_amounts_is_no_formula(ax):
    for label in ("$0_to_$50k", r"$10^3 \beta$"):
        rs.KaplanMeier().fit([1, 2]).plot(ax, label=label, at_risk=True)
    ax.figure.draw_without_rendering()
    assert ax.get_legend_handles_labels()[1] == [r"\$0_to_\$50k", r"$10^3 \beta$"]


def test_the_names_of_coefficients_are_drawn_as_written(ax):
    REGRESSION.plot(ax).figure.draw_without_rendering()
    assert drawn(ax.get_yticklabels()) == ["$in_$=_other (against $0_to_$50k)"]


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_legend_that_is_there_is_kept(plot, ax):
    (line,) = ax.plot([0, 1], [0, 1], label="hidden")
    ax.legend([line], ["census"], title="Source", loc="lower left")
    legend = plot(ax).get_legend()
    assert drawn([legend.get_title(), legend.texts[0]]) == ["Source", "census"]
    assert len(legend.texts) >= 3
    assert "hidden" not in drawn(legend.texts)
    ax.figure.draw_without_rendering()
    assert legend.get_window_extent().x0 < ax.bbox.x0 + 20


@pytest.mark.parametrize(
    "plot",
    [
        *list(PLOTS.values())[:3],
        REGRESSION.plot,
        lambda ax, **style: rs.stationarity_test(TABLE).plot(ax, kind="quantiles", **style),
    ],
)
def test_aliases(plot, ax):
    plot(ax, ms=11, ls=":", lw=3, c="red", ds="steps-mid")
    line = next(line for line in ax.lines if line.get_markersize() == 11)
    assert (line.get_linestyle(), line.get_color(), line.get_drawstyle()) == (
        ":",
        "red",
        "steps-mid",
    )


def test_those_who_enter_first_are_at_risk_then(ax):
    rs.KaplanMeier().fit({"entry": [60] * 4, "time": [65, 70, 75, 80]}).plot(ax, at_risk=True)
    ax.set(xlim=(50, 80), xticks=[50, 60, 70])
    assert drawn(ax.artists[0].cells())[1:] == ["0", "4", "3"]


@unreliable
@pytest.mark.filterwarnings("ignore:`time` equals `entry`")
@pytest.mark.parametrize("model", [rs.SplineSurvival(), rs.ParametricSurvival(), rs.KernelHazard()])
def test_a_hazard_after_late_entry_is_scaled_to_its_curve(model, ax, read_data):
    cohort = rs.as_cohort(read_data("channing"), entry="ageentry", time="age", event="death")
    times, hazard = model.fit(cohort).plot(ax, curve="hazard", n_resamples=20).lines[0].get_data()
    assert 733 <= times[0] < 800
    assert hazard.max() < ax.get_ylim()[1] < 3.2 * hazard.max()
