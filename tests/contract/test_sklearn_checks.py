"""scikit-learn's own checks.

They feed an estimator a matrix of arbitrary features, which the regressions take as it is. For the
others it is not a cohort, and is rightly refused. So there they run twice: on the estimators as
they are, and on subclasses that turn such a matrix into durations, which lets nearly every check
reach the real code.
"""

import numpy as np
import pytest
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data

from recsurv import (
    AalenJohansen,
    AcceleratedFailureTime,
    BackwardRecurrenceSurvival,
    BoostedSurvival,
    CohortTransformer,
    CoxRegression,
    DeconvolvedKDE,
    DoublyCensoredNPMLE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    KernelHazard,
    LengthBiasedNPMLE,
    LyndenBellKDE,
    NelsonAalen,
    ParametricSurvival,
    ProportionalHazards,
    SplineSurvival,
    SurvivalFeatures,
    Turnbull,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CANNOT_APPLY = {
    "check_fit1d": "a 1-D array is valid input: plain durations",
    "check_fit2d_predict1d": "predict takes plain times, whatever was fitted",
    "check_n_features_in_after_fitting": "predict takes plain times, whatever was fitted",
    "check_dtype_object": "a cell that is no number is a ValueError that names its row",
    "check_sample_weight_equivalence_on_sparse_data": "a cohort is never sparse",
}
#: What the refusal of a feature matrix or of class labels says.
REFUSALS = (
    "is neither 0 nor 1",
    "is less than `entry`",
    "A plain array has",
    "Two plain columns",
    "`y` differs",
)


class FromFeatures:
    """Reads the sum of a row's features as one uncensored duration, negative if any is."""

    def fit(self, X, y=None, sample_weight=None):
        X = validate_data(self, X)
        super().fit(np.where(X.min(axis=1) < 0, -1, X.sum(axis=1)), sample_weight=sample_weight)
        self.n_features_in_ = X.shape[1]
        return self

    def _durations(self, X):
        check_is_fitted(self)
        return validate_data(self, X, reset=False).sum(axis=1)

    def predict(self, X):
        return super().predict(self._durations(X))

    def score(self, X, y=None, sample_weight=None):
        return super().score(self._durations(X), sample_weight=sample_weight)

    def score_samples(self, X, y=None):
        return super().score_samples(self._durations(X))


class Forward(FromFeatures, ForwardRecurrenceSurvival):
    pass


class Backward(FromFeatures, BackwardRecurrenceSurvival):
    pass


class LyndenBell(FromFeatures, LyndenBellKDE):
    pass


class Deconvolved(FromFeatures, DeconvolvedKDE):
    pass


class Hazard(FromFeatures, KernelHazard):
    pass


class Kaplan(FromFeatures, KaplanMeier):
    pass


class Nelson(FromFeatures, NelsonAalen):
    pass


class Aalen(FromFeatures, AalenJohansen):
    def _read(self, X, *rest, **more):
        return super()._read({"time": X, "cause": 1 + (X > 1)}, *rest, **more)


class Spline(FromFeatures, SplineSurvival):
    pass


class Parametric(FromFeatures, ParametricSurvival):
    pass


class LengthBiased(FromFeatures, LengthBiasedNPMLE):
    def _read(self, X, *rest, **more):
        """The checks include durations of 0, which length-biased sampling never catches."""
        return super()._read(np.where(X == 0, 0.5, X), *rest, **more)


class Intervals(FromFeatures, Turnbull):
    pass


class DoublyCensored(FromFeatures, DoublyCensoredNPMLE):
    pass


def failures(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) >= 15
    return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


def refused_as_not_a_cohort(error):
    while error is not None:
        if any(words in str(error) for words in REFUSALS):
            return True
        error = error.__cause__ or error.__context__
    return False


ERROR = stats.norm(scale=0.1)


@pytest.mark.parametrize(
    "estimator",
    [
        ForwardRecurrenceSurvival(),
        BackwardRecurrenceSurvival(),
        LyndenBellKDE(),
        DeconvolvedKDE(ERROR),
        KernelHazard(),
        KaplanMeier(),
        NelsonAalen(),
        SplineSurvival(),
        ParametricSurvival(),
        LengthBiasedNPMLE(),
        Turnbull(),
        DoublyCensoredNPMLE(),
        CohortTransformer(),
        SurvivalFeatures(NelsonAalen()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_checks_fail_only_where_the_input_is_no_cohort(estimator):
    unexplained = {
        name: error
        for name, error in failures(estimator).items()
        if name not in CANNOT_APPLY and not refused_as_not_a_cohort(error)
    }
    assert not unexplained


@pytest.mark.parametrize(
    "estimator",
    [
        Forward(),
        Backward(boundary="log-linear"),  # the default is slower, and the forward estimator has it
        LyndenBell(),
        Deconvolved(ERROR, bandwidth=0.5),
        Hazard(),
        Kaplan(),
        Nelson(),
        Aalen(),
        Spline(smoothing=1),
        LengthBiased(),
        Intervals(),
        DoublyCensored(),
        Parametric("exponential"),  # the checks include durations of 0
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_adapted_estimators_pass_every_check(estimator):
    assert not failures(estimator)


BOOSTED = BoostedSurvival(n_estimators=10, l2_regularization=0)


@parametrize_with_checks(
    [AcceleratedFailureTime(), ProportionalHazards(), CoxRegression(), BOOSTED]
)
def test_regressions_pass_every_check(estimator, check):
    check(estimator)
