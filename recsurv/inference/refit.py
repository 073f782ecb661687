"""The bootstrap of a whole pipeline or search, refitted on every resample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.model_selection import check_cv

from recsurv._typing import FloatArray, IntArray, Seed, TableLike
from recsurv._warnings import muted
from recsurv.cohort import tables
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.covariates import outcome_table
from recsurv.cohort.observations import read_sample_weight
from recsurv.cohort.values import read_weights
from recsurv.inference.fitted import values_of
from recsurv.inference.limits import bootstrap_limits
from recsurv.inference.resampling import Plan, resample
from recsurv.inference.results import Band, Interval
from recsurv.inference.targets import Target
from recsurv.inference.wrappers import has_covariates, input_of_estimator, steps_of, weight_argument

_REFITS_PER_BATCH = 4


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
    """Confidence limits for an estimator, pipeline or search that is refitted on each resample.

    An estimator's own `confidence_band` holds the bandwidth fixed. This repeats every step,
    the choice of bandwidth included, so it is slower and allows for that choice.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It must end in a recsurv estimator. It is cloned, and need not be fitted.
    X, y, sample_weight
        As for the model's `fit`. A row with a frequency is resampled as that many subjects.
    subjects : table, optional
        For a regression, the rows to give limits for, with the columns of `X`.
    times, curve
        As for `confidence_band`.
    statistic, p, tau
        As for `confidence_interval`. With a `statistic` the result is an `Interval`.
    confidence_level, kind, method, n_resamples, n_jobs, random_state, progress
        As for `confidence_band`.

    Returns
    -------
    Band or Interval
        Its `replicates` hold the value from each resample that could be fitted.
    """
    plan = Plan(confidence_level, kind, method, n_resamples, n_jobs, random_state, progress)
    if statistic is None and (p is not None or tau is not None):
        raise ValueError("`p` and `tau` go with a `statistic`.")
    if statistic is not None and (times is not None or curve is not None):
        raise ValueError("Ask for a curve (`times`, `curve`) or a `statistic`, not for both.")
    steps = steps_of(model)
    if not hasattr(steps[-1], "_band_target"):
        raise ValueError(
            f"`model` must end in a recsurv estimator of one curve, but ends in {steps[-1]!r}."
        )

    if has_covariates(steps[-1]) == (subjects is None):
        raise ValueError(
            "`subjects` goes with a regression, which needs it: the rows, with the columns of "
            "`X`, to give limits for. For the coefficients, use `summary(method='percentile')`."
        )

    data = _Data.gather(steps, X, y, sample_weight)
    whole = data.fit(clone(model))
    fitted = steps_of(whole)[-1]
    if fitted._recipe.sample.size > data.count.sum() * (1 + 1e-9):
        raise ValueError(
            "The model fitted more subjects than `X` shows, so resampling its rows would be wrong. "
            "Give frequencies as a `frequency` column of the cohort, or as `sample_weight`."
        )
    curves = fitted._curves
    if subjects is not None:
        rows = input_of_estimator(whole, subjects)
        if statistic is None:
            own = fitted._band_target(rows, times, curve)
        else:
            own = fitted._statistic_target(rows, statistic, p, tau)
        if isinstance(subjects, pd.DataFrame):
            own = replace(own, labels=subjects.index)
        estimate = own.estimate(curves)
        measure = _Refit(clone(model), data, [own], get_config(), subjects)
        replicates = resample(measure, data.count, measure.size, _REFITS_PER_BATCH, plan)
        pieces = bootstrap_limits(own.pieces(plan), curves, replicates, plan)
        if statistic is None:
            return own.band(pieces, estimate, plan)
        return own.interval(pieces, statistic, estimate, plan)

    if statistic is None:
        target = fitted._band_target(times, curve)
    else:
        target = Target.statistic(statistic, p, tau)
    estimate = target.estimate(curves)
    twice = method == "auto" and fitted._rougher_recipe() is not None
    measure = _Refit(clone(model), data, target.extremes(curves), get_config(), twice=twice)
    replicates = resample(measure, data.count, measure.size, _REFITS_PER_BATCH, plan)
    (limits,) = bootstrap_limits([target], curves, replicates, plan)
    if statistic is None:
        return limits.band(target, curves, estimate, plan)
    return limits.interval(statistic, estimate, plan)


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
class _Data:
    """The arguments of `fit`, and how many subjects each row stands for."""

    cohort: Any
    other: Any  #: event flags, or a regression's covariates
    regression: bool
    sample_weight: FloatArray | None
    frequency_column: Any
    count: FloatArray

    @classmethod
    def gather(cls, steps: list[Any], X: Any, y: Any, sample_weight: Any) -> "_Data":
        regression = has_covariates(steps[-1])
        cohort, other = (y, X) if regression else (X, y)
        frame = outcome_table(cohort) if regression else tables.as_frame(cohort)
        checks, count = RowChecks(frame.index), np.ones(len(frame))
        mappings = [step._options().mapping for step in steps if hasattr(step, "_options")]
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

    def resampled(self, counts: FloatArray) -> tuple["_Data", IntArray]:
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
    data: _Data
    targets: list[Any]
    config: dict[str, Any]
    subjects: TableLike = None
    twice: bool = False  #: whether each refit is also measured with less smoothing

    @property
    def size(self) -> int:
        return sum(target.points.size for target in self.targets)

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
                    final, targets = steps_of(data.fit(model))[-1], self.targets
                    if self.subjects is not None:  # each refit has its own columns and scales
                        own, _ = final._covariates(input_of_estimator(model, self.subjects))
                        targets = [replace(target, covariates=own) for target in targets]
                    fits = [final._curves] * (1 + self.twice)
                    if self.twice and (rougher := final._rougher_recipe()):
                        fits[1] = rougher.curves(rougher.sample.count[np.newaxis])
                except ValueError:
                    continue
                if getattr(final, "converged_", True):
                    values[k] = values_of(fits, targets)[0]
        return values


def _folds_of_originals(cv: Any, data: _Data, rows: IntArray) -> list[tuple[IntArray, IntArray]]:
    """Put every copy of a row in its original's fold.

    A copy on each side of a split would reward a spike on it, and so too small a bandwidth.
    """
    folds = check_cv(cv).split(np.zeros((data.count.size, 1)), data.arguments[1])
    return [
        (np.flatnonzero(np.isin(rows, train)), np.flatnonzero(np.isin(rows, test)))
        for train, test in folds
        if np.isin(rows, test).any()
    ]
