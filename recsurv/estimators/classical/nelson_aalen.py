"""The cumulative hazard as a sum of steps."""

from recsurv._arguments import check_choice
from recsurv.estimators.classical.base import StepEstimator


class NelsonAalen(StepEstimator):
    """Nelson and Aalen's cumulative hazard, under delayed entry and right censoring.

    H(t) is the sum of d / y over event times up to t, with d events among the y subjects who have
    entry < t <= time. The survival curve is Fleming and Harrington's, exp(-H). It never reaches 0,
    so the mean always depends on `tail`.

    The fit reads `entry`, `time` and `event`, and `predict` gives the cumulative hazard.

    Parameters
    ----------
    start, min_at_risk, tail
        As for `KaplanMeier`.
    variance : {"poisson", "binomial"}, default="poisson"
        The sum of d / y^2 (Aalen's) or of d (y - d) / y^3. If sampling weights differ, a robust
        variance takes the place of either.

    Attributes
    ----------
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> NelsonAalen().fit([1, 2, 2, 5]).predict([1, 2]).round(3)
    array([0.25 , 0.917])
    """

    _predicts = "cumulative_hazard"

    def __init__(
        self,
        *,
        start: float | None = None,
        min_at_risk: float | None = None,
        tail: str = "gill",
        variance: str = "poisson",
    ) -> None:
        self.start = start
        self.min_at_risk = min_at_risk
        self.tail = tail
        self.variance = variance

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("variance", self.variance, ("poisson", "binomial"))

    def _variance_form(self) -> str:
        return self.variance
