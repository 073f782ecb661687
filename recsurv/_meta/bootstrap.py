"""The bootstrap of a whole pipeline or search, refitted on every resample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.base import clone, is_regressor
from sklearn.model_selection import check_cv

from recsurv._base import BaseSurvivalEstimator, fit_result
from recsurv._data import tables
from recsurv._data.checks import RowChecks
from recsurv._data.covariates import Subjects, outcome_table, read_subjects
from recsurv._data.reader import ReadOptions
from recsurv._data.transformer import CohortTransformer
from recsurv._data.values import read_sample_weight, read_weights
from recsurv._inference.intervals import bootstrap_bounds, values_of
from recsurv._inference.options import IntervalOptions
from recsurv._inference.requests import band_estimand, statistic_estimand
from recsurv._inference.resampling import resample
from recsurv._inference.results import Band, Interval, as_band, as_interval
from recsurv._meta.wrappers import final_step, input_of_estimator, steps_of, weight_argument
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
    >>> model = LyndenBellKDE()
    >>> median = bootstrap(model, cohort, statistic="median", n_resamples=50, random_state=0)
    >>> bool(median.lower < truth.median() < median.upper)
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


def _take(data: Any, rows: IntArray) -> Any:
    """These rows, in the caller's own kind of container, which earlier steps may rely on."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.iloc[rows].reset_index(drop=True)
    if isinstance(data, dict) and not sparse.issparse(data):
        return {name: _take(column, rows) for name, column in data.items()}
    if isinstance(data, list | tuple | range):
        return [data[row] for row in rows]
    return None if data is None else (data.tocsr() if sparse.issparse(data) else data)[rows]


def _with_column(data: Any, label: Any, values: FloatArray) -> Any:
    """Overwrite one column of a table that `_take` has copied."""
    if type(data).__module__.startswith("polars"):
        return data.with_columns(type(data[label])(label, values))
    if not isinstance(data, pd.DataFrame | dict):
        data = tables.as_frame(data)
    data = data.copy()
    data[label] = values
    return data


@dataclass(frozen=True)
class TrainingData:
    """The arguments of `fit`, and how many subjects each row stands for."""

    cohort: Any
    other: Any  #: event flags, or a regression's covariates
    regression: bool
    sample_weight: FloatArray | None
    frequency_column: Any
    count: FloatArray

    @classmethod
    def gather(cls, steps: list[Any], X: Any, y: Any, sample_weight: Any) -> "TrainingData":
        regression = is_regressor(steps[-1])
        cohort, other = (y, X) if regression else (X, y)
        frame = outcome_table(cohort) if regression else tables.as_frame(cohort)
        checks, count = RowChecks(frame.index), np.ones(len(frame))
        readers = (step for step in steps if isinstance(step, CohortTransformer))
        mappings = [ReadOptions.from_arguments(step.get_params()).mapping for step in readers]
        if mappings and mappings[0]:
            label = mappings[0].get("frequency")
            found = [] if label is None else [tables.locate(frame, "frequency", label)]
        else:
            found = [
                k for k, name in enumerate(frame.columns) if tables.role_of(name) == "frequency"
            ]
        label = frame.columns[found[0]] if found else None
        if found:
            # A row with a faulty frequency is refused or dropped by the model itself.
            lenient = RowChecks(frame.index, drop=True)
            count = read_weights(frame[label], "`frequency`", lenient)
            count[~lenient.valid] = 0
        if sample_weight is not None:
            sample_weight = read_sample_weight(sample_weight, checks)
            count = count * sample_weight
        return cls(cohort, other, regression, sample_weight, label, count)

    def resampled(self, counts: FloatArray) -> tuple["TrainingData", IntArray]:
        """The resample, and the original position of each of its rows."""
        if self.frequency_column is None and self.sample_weight is None:
            rows = np.repeat(np.arange(counts.size), counts.astype(int))
            count = np.ones(rows.size)
        else:
            rows = np.flatnonzero(counts)
            count = counts[rows]
        cohort, weight = _take(self.cohort, rows), None
        if self.frequency_column is not None:
            cohort = _with_column(cohort, self.frequency_column, count)
        elif self.sample_weight is not None:
            weight = count
        other = _take(self.other, rows)
        return replace(self, cohort=cohort, other=other, sample_weight=weight, count=count), rows

    @property
    def arguments(self) -> tuple[Any, Any]:
        """`X` and `y`."""
        return (self.other, self.cohort) if self.regression else (self.cohort, self.other)

    def fit(self, model: Any) -> Any:
        return model.fit(*self.arguments, **weight_argument(model, self.sample_weight))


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
