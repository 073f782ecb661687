"""The product-limit survival curve."""

from recsurv.estimators.classical.base import StepEstimator


class KaplanMeier(StepEstimator):
    """Kaplan and Meier's survival curve, under delayed entry and right censoring.

    S(t) is the product of 1 - d / y over event times up to t, with d events among the y subjects
    who have entry < t <= time. Entry and censoring must be independent of the lifetime. If nobody
    enters at 0, the curve is that of the lifetimes which reach the first entry.

    The fit reads `entry`, `time` and `event`, and `predict` gives the survival. Limits use
    Greenwood's variance, or a robust one if sampling weights differ. The cumulative hazard is
    -log S; `NelsonAalen` estimates it directly.

    Parameters
    ----------
    start : float, optional
        Estimate P(T > t | T > start). Earlier exits are not used.
    min_at_risk : float, optional
        Ignore events at which fewer subjects than this are at risk (Lai and Ying's guard).
    tail : {"gill", "efron", "exponential"}, default="gill"
        The curve past a censored last time: level, 0, or falling at its average hazard so far.

    Attributes
    ----------
    mean_ : float
        With mass left and a level tail, the mean is restricted to the data's range, and warns.
    median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> cohort = {"entry": [0, 0, 3, 1], "time": [3, 5, 6, 6], "event": [1, 1, 1, 0]}
    >>> model = KaplanMeier().fit(cohort)
    >>> model.predict([3, 5]).round(3)
    array([0.667, 0.444])
    >>> model.at_risk([1, 2, 3, 4]).tolist()
    [2, 3, 3, 3]
    """

    _predicts = "survival"

    def __init__(
        self, *, start: float | None = None, min_at_risk: float | None = None, tail: str = "gill"
    ) -> None:
        self.start = start
        self.min_at_risk = min_at_risk
        self.tail = tail

    def _variance_form(self) -> str:
        return "greenwood"
