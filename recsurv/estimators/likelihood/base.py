"""What the two estimators of one curve that take any mix of rows share."""

from collections.abc import Sequence

from recsurv._typing import FloatArray
from recsurv.cohort.histories import least_lifetimes
from recsurv.cohort.reader import Reading
from recsurv.estimators.base import Estimator
from recsurv.estimators.likelihood.fit import LikelihoodFit
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Limits
from recsurv.inference.targets import Target


class LikelihoodEstimator(LikelihoodFit, Estimator):
    _duration = "time"
    _predicts = "survival"
    _has_formulas = True

    def _times_of_rows(self, reading: Reading) -> FloatArray:
        return least_lifetimes(reading)

    def _find_limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        return (self._delta_limits if plan.analytic else super()._find_limits)(targets, plan)
