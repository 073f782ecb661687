"""`confidence_band(given=)` on the estimators of one curve."""

import numpy as np
import pytest
from cases import CASES, unreliable
from numpy.testing import assert_allclose

from recsurv import AalenJohansen, KaplanMeier, NelsonAalen, Stratified

TIMES = [0.5, 1.0, 2.0, 3.4]
COHORT = CASES[0].cohort()[["entry", "time", "event"]]


@unreliable
def test_it_is_the_band_of_the_conditional_curve(case):
    model = case.fitted(100)
    band = model.confidence_band(TIMES, curve="survival", given=1, n_resamples=10, random_state=0)
    assert_allclose(band.estimate, model.predict_survival(TIMES, given=1))
    assert (
        band.lower[:2].tolist() == [1, 1] and band.lower[-1] < band.estimate[-1] <= band.upper[-1]
    )
    default = model.confidence_band(TIMES, given=1, n_resamples=2)
    assert default.curve == ("cumulative_hazard" if case.name == "nelson-aalen" else "survival")


@unreliable
@pytest.mark.parametrize("model", [KaplanMeier, NelsonAalen, AalenJohansen])
@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
def test_by_formula_it_is_that_of_a_fit_from_then_on(model, kind):
    cohort = COHORT.assign(cause=COHORT["event"] * (1 + COHORT.index % 2))
    asked = {"kind": kind} | ({"cause": 2} if model is AalenJohansen else {})
    found = model().fit(cohort).confidence_band([2, 3, 5], given=1.5, **asked)
    wanted = model(start=1.5).fit(cohort).confidence_band([2, 3, 5], **asked)
    assert_allclose(found.to_frame(), wanted.to_frame(), rtol=1e-9)
    early = model().fit(cohort).confidence_band([1, 3], given=1.5, **asked)
    assert early.lower[0] == early.upper[0]


def test_it_is_narrower_where_the_density_at_zero_is_unknown():
    model = CASES[1].fitted()
    whole, later = (model.confidence_band([2.5], given=x, n_resamples=50) for x in (None, 2))
    assert later.upper - later.lower < 0.75 * (whole.upper - whole.lower)


@unreliable
def test_groups():
    model = Stratified(KaplanMeier(), "arm").fit(COHORT.assign(arm=COHORT.index % 2))
    bands = model.confidence_band([3], given=2)
    assert_allclose(
        [b.estimate[0] for b in bands.values()], np.ravel(model.predict_survival([3], given=2))
    )


def test_what_it_cannot_go_with():
    with pytest.raises(ValueError, match="goes with the curves"):
        CASES[2].fitted().confidence_band(TIMES, curve="density", given=1)
    with pytest.raises(ValueError, match="must be one time"):
        CASES[2].fitted().confidence_band(TIMES, given=TIMES)
