"""The bootstrap of a whole pipeline or search, refitted on every resample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import clone, is_regressor
from sklearn.model_selection import check_cv

from recsurv._base import BaseSurvivalEstimator, fit_result
from recsurv._data.covariates import Subjects, read_subjects
from recsurv._inference.bootstrap_bounds import bootstrap_bounds
from recsurv._inference.intervals import values_of
from recsurv._inference.options import IntervalOptions
from recsurv._inference.requests import band_estimand, statistic_estimand
from recsurv._inference.resampling import resample
from recsurv._inference.results import Band, Interval, as_band, as_interval
from recsurv._meta.training_data import TrainingData
from recsurv._meta.wrappers import final_step, input_of_estimator, steps_of
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, Seed, TableLike
from recsurv._utils.warnings import muted

_REFITS_PER_BATCH = 4


@documented()
def bootstrap(
    model: Any,
    X: TableLike,
    y: Any = None,
    *,
    subjects: TableLike = None,
    times: Any = None,
    curve: str | None = None,
    statistic: str | None = None,
    p: float | None = None,
    tau: float | None = None,
    sample_weight: Any = None,
    confidence_level: float = 0.95,
    kind: str = "pointwise",
    method: str = "auto",
    n_resamples: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> Band | Interval:
    """Bootstrap an estimator, pipeline or search, refitting all of it on each resample.

    An estimator's own `confidence_band` holds the bandwidth fixed. This repeats every step,
    the choice of bandwidth included, so it is slower and allows for that choice.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It must end in a recsurv estimator. It is cloned, and need not be fitted.
    X : table or array-like
        What the model's `fit` takes: a cohort, or a regression's covariates. A row with a
        frequency is resampled as that many subjects.
    y : table or array-like, optional
        A regression's cohort. For other estimators, event flags if `X` does not hold them.
    subjects : table, optional
        For a regression, the rows to give intervals for, with the columns of `X`.
    times : array-like, optional
        The times since onset of a band. By default they span the data.
    $curve
    $statistic
        It is optional, and with it the result is an interval instead of a band.
    $p_tau
    $sample_weight
    $confidence_level
    kind : {"pointwise", "simultaneous"}, default="pointwise"
        Whether the confidence level holds at each time, or at all of them at once.
    method : {"auto", "percentile", "normal", "basic", "studentized"}, default="auto"
        "auto" is the percentile bootstrap, widened to hold the estimate, and for a kernel
        estimator the interval of an undersmoothed fit. "studentized" takes 30 times as long.
    $n_resamples
    $random_state
    $progress

    Returns
    -------
    Band or Interval
        Its `replicates` hold the value from each resample that could be fitted.

    See Also
    --------
    ForwardRecurrenceSurvival.confidence_band : The faster bootstrap with the bandwidth fixed.

    Examples
    --------
    >>> from recsurv import LyndenBellKDE, bootstrap
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> cohort, truth = make_prevalent_cohort(300, random_state=0)
    >>> median = bootstrap(LyndenBellKDE(), cohort, statistic="median", n_resamples=50,
    random_state=0) >>> bool(median.lower < truth.median() < median.upper)
    True
    """
    options = IntervalOptions(
        confidence_level, method, n_resamples, n_jobs, random_state, progress, kind
    )
    options.check(has_formulas=False, steps=False)
    if statistic is None and (p is not None or tau is not None):
        raise ValueError("`p` and `tau` go with a `statistic`.")
    if statistic is not None and (times is not None or curve is not None):
        raise ValueError("Ask for a curve (`times`, `curve`) or a `statistic`, not for both.")
    steps = steps_of(model)
    if not isinstance(steps[-1], BaseSurvivalEstimator):
        raise ValueError(
            f"`model` must end in a recsurv estimator of one curve, but ends in {steps[-1]!r}."
        )

    if is_regressor(steps[-1]) == (subjects is None):
        raise ValueError(
            "`subjects` goes with a regression, which needs it: the rows, with the columns of "
            "`X`, to give intervals for. For the coefficients, use `summary(method='percentile')`."
        )

    data = TrainingData.gather(steps, X, y, sample_weight)
    whole = data.fit(clone(model))
    result = fit_result(final_step(whole))
    if result.fitter.sample.size > data.count.sum() * (1 + 1e-9):
        raise ValueError(
            "The model fitted more subjects than `X` shows, so resampling its rows would be wrong. "
            "Give frequencies as a `frequency` column of the cohort, or as `sample_weight`."
        )
    asked = None if subjects is None else _read_subjects(whole, subjects)
    if statistic is None:
        estimand = band_estimand(result, times, curve, asked)
    else:
        estimand = statistic_estimand(result, statistic, p, tau, asked)
    curves, twice = result.curves, method == "auto" and result.fitter.undersmoothed() is not None
    refit = _Refit(clone(model), data, estimand.extremes(curves), get_config(), subjects, twice)
    replicates = resample(refit, data.count, refit.size, _REFITS_PER_BATCH, options)
    pieces = bootstrap_bounds(estimand.pieces(options), curves, replicates, options)
    if statistic is None:
        return as_band(estimand, curves, pieces, options)
    return as_interval(estimand, curves, pieces, options, statistic)


def _read_subjects(model: Any, X: TableLike) -> Subjects:
    """The covariates as this fit's earlier steps give them, under the caller's own labels."""
    subjects = read_subjects(final_step(model), input_of_estimator(model, X))
    return subjects._replace(labels=X.index) if isinstance(X, pd.DataFrame) else subjects


@dataclass(frozen=True)
class _Refit:
    """The measure that refits the model on each resample."""

    model: Any
    data: TrainingData
    estimands: list[Any]
    config: dict[str, Any]
    subjects: TableLike = None
    twice: bool = False  #: whether each refit is also measured with less smoothing

    @property
    def size(self) -> int:
        return sum(estimand.points.size for estimand in self.estimands)

    def __call__(self, counts: FloatArray) -> FloatArray:
        values = np.full((len(counts), self.size * (1 + self.twice)), np.nan)
        # The fit to the data has raised its warnings once; resamples would only repeat them.
        with config_context(**self.config), muted():
            for k, row in enumerate(counts):
                data, rows = self.data.resampled(row)
                model = clone(self.model)
                try:
                    for search in (step for step in steps_of(model) if hasattr(step, "cv")):
                        search.cv = _folds_of_originals(search.cv, self.data, rows)
                    result, estimands = fit_result(final_step(data.fit(model))), self.estimands
                    if self.subjects is not None:  # each refit has its own columns and scales
                        own = _read_subjects(model, self.subjects).covariates
                        estimands = [replace(each, covariates=own) for each in estimands]
                    fits = [result.curves] * (1 + self.twice)
                    if self.twice and (undersmoothed := result.fitter.undersmoothed()):
                        fits[1] = undersmoothed.curves(undersmoothed.sample.count[np.newaxis])
                except ValueError:
                    continue
                if result.converged:
                    values[k] = values_of(fits, estimands)[0]
        return values


def _folds_of_originals(
    cv: Any, data: TrainingData, rows: IntArray
) -> list[tuple[IntArray, IntArray]]:
    """Put every copy of a row in its original's fold.

    A copy on each side of a split would reward a spike on it, and so too small a bandwidth.
    """
    folds = check_cv(cv).split(np.zeros((data.count.size, 1)), data.arguments[1])
    return [
        (np.flatnonzero(np.isin(rows, train)), np.flatnonzero(np.isin(rows, test)))
        for train, test in folds
        if np.isin(rows, test).any()
    ]
