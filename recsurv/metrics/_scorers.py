"""The measures as `scoring=` takes them: higher is better."""

from typing import Any

from recsurv._typing import TableLike
from recsurv.metrics._measures import concordance_index, integrated_brier_score, log_likelihood


def log_likelihood_scorer(
    model: Any, X: TableLike, y: Any = None, sample_weight: Any = None
) -> float:
    """`log_likelihood`, which is also every estimator's own `score`."""
    return log_likelihood(model, X, y, sample_weight=sample_weight)


def concordance_scorer(model: Any, X: TableLike, y: Any = None, sample_weight: Any = None) -> float:
    """`concordance_index`."""
    return concordance_index(model, X, y, sample_weight=sample_weight)


def integrated_brier_scorer(
    model: Any, X: TableLike, y: Any = None, sample_weight: Any = None, *, times: Any = None
) -> float:
    """Minus `integrated_brier_score`. Fix `times` with `functools.partial`."""
    return -integrated_brier_score(model, X, y, times=times, sample_weight=sample_weight)


#: All three, for `cross_validate`.
SCORERS = {
    "log_likelihood": log_likelihood_scorer,
    "concordance": concordance_scorer,
    "neg_integrated_brier": integrated_brier_scorer,
}
