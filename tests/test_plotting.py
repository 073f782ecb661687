"""What `plot` draws."""

import sys

import matplotlib
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal

from recsurv import LyndenBellKDE


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_plot_draws_the_curve_and_its_band(case):
    style, model = dict(matplotlib.rcParams), case.model().fit(case.cohort())
    ax = model.plot(n_resamples=20, color="green", label="mine")
    band, (line,), (shading,) = (
        model.confidence_band(n_resamples=20, random_state=0),
        ax.lines,
        ax.collections,
    )
    assert_array_equal(line.get_ydata(), model.predict(line.get_xdata()))
    assert set(shading.get_paths()[0].vertices[:, 1]) == {*band.lower, *band.upper}
    assert (line.get_label(), line.get_color()) == ("mine", "green")
    assert case.predicts in ax.get_ylabel().lower()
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
