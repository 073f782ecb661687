"""The bootstrap of a whole pipeline or search, refitted on every resample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import clone, is_regressor
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from recsurv._base import BaseSurvivalEstimator, fit_result
from recsurv._curves.base import Curves
from recsurv._data import tables
from recsurv._data.alignment import unlabelled, warn_if_misaligned
from recsurv._data.checks import RowChecks
from recsurv._data.containers import as_frame, has_columns, materialized, take_rows, with_column
from recsurv._data.covariates import Subjects, outcome_table, read_subjects
from recsurv._data.groups import as_column_names, read_groups
from recsurv._data.read_options import ReadOptions
from recsurv._data.transformer import CohortTransformer
from recsurv._data.weights import read_sample_weight, read_weights
from recsurv._inference.fitter import FitResult
from recsurv._inference.intervals import bootstrap_bounds, estimate_in_pieces, values_of
from recsurv._inference.options import IntervalOptions
from recsurv._inference.requests import band_estimand, statistic_estimand
from recsurv._inference.resampling import resample
from recsurv._inference.results import Band, Interval, as_band, as_interval
from recsurv._meta.wrappers import (
    final_step,
    input_of_estimator,
    refuse_frozen,
    steps_of,
    weight_argument,
)
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, Seed, TableLike
from recsurv._utils.warnings import ReliabilityWarning, muted, warn

_REFITS_PER_BATCH = 4
#: With fewer groups than this, a 95% percentile interval of a mean covers under 90%.
_FEW_GROUPS = 10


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
    groups: Any = None,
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
        It must end in a recsurv estimator that is not frozen. It is cloned, and need not be fitted.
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
    groups : column name, list of names, or array-like, optional
        Rows that belong together, such as those of one household. Whole groups are resampled, and
        a search's `cv`, such as `GroupKFold`, gets their labels.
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

    refuse_frozen(model, "model", "every resample would give the same answer")
    warn_if_misaligned({"`X`": X, "`y`": y, "`sample_weight`": sample_weight, "`groups`": groups})

    data = TrainingData.gather(steps, X, y, sample_weight, groups)
    whole = data.fit(_with_folds(clone(model), data, np.arange(data.count.size)))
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
    curves, others = result.curves, len(_less_biased_curves(result)) if method == "auto" else 0
    refit = _Refit(clone(model), data, estimand.extremes(curves), get_config(), subjects, others)
    replicates = resample(refit, data.units, refit.size, _REFITS_PER_BATCH, options)
    pieces = bootstrap_bounds(estimand.pieces(options), curves, replicates, options)
    estimate = estimate_in_pieces(result, estimand)
    if statistic is None:
        return as_band(estimand, estimate, pieces, options, steps=result.steps)
    return as_interval(estimand, estimate, pieces, options, statistic)


def _read_subjects(model: Any, X: TableLike) -> Subjects:
    """The covariates as this fit's earlier steps give them, under the caller's own labels."""
    subjects = read_subjects(final_step(model), input_of_estimator(model, X))
    return subjects._replace(labels=X.index) if isinstance(X, pd.DataFrame) else subjects


@dataclass(frozen=True)
class TrainingData:
    """The arguments of `fit`, and how many subjects each row stands for."""

    cohort: Any
    other: Any  #: event flags, or a regression's covariates
    regression: bool
    sample_weight: FloatArray | None
    frequency_column: Any
    count: FloatArray
    group: IntArray | None  #: each row's, if whole groups are resampled

    @classmethod
    def gather(
        cls, steps: list[Any], X: Any, y: Any, sample_weight: Any, groups: Any
    ) -> "TrainingData":
        regression, X, y = is_regressor(steps[-1]), materialized(X), materialized(y)
        y = unlabelled(y) if not regression else y
        cohort, other = (y, X) if regression else (X, y)
        frame = outcome_table(cohort) if regression else as_frame(cohort)
        checks, count = RowChecks(frame.index), np.ones(len(frame))
        readers = (step for step in steps if isinstance(step, CohortTransformer))
        mappings = [
            ReadOptions.from_arguments(step.get_params(), frame).mapping for step in readers
        ]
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
        group = None if groups is None else _read_groups(groups, frame, X)
        return cls(cohort, other, regression, sample_weight, label, count, group)

    @property
    def units(self) -> FloatArray:
        """The counts of what is drawn: of each row's subjects, or 1 for each group."""
        return self.count if self.group is None else np.ones(self.group.max() + 1)

    def resampled(self, counts: FloatArray) -> tuple["TrainingData", IntArray]:
        """The resample with these counts of `units`, and the original position of each row."""
        if self.group is not None:
            counts = counts[self.group] * self.count
        if self.frequency_column is None and self.sample_weight is None:
            rows = np.repeat(np.arange(counts.size), counts.astype(int))
            count = np.ones(rows.size)
        else:
            rows = np.flatnonzero(counts)
            count = counts[rows]
        cohort, weight = take_rows(self.cohort, rows), None
        if self.frequency_column is not None:
            cohort = with_column(cohort, self.frequency_column, count)
        elif self.sample_weight is not None:
            weight = count
        other = take_rows(self.other, rows)
        return replace(self, cohort=cohort, other=other, sample_weight=weight, count=count), rows

    @property
    def arguments(self) -> tuple[Any, Any]:
        """`X` and `y`."""
        return (self.other, self.cohort) if self.regression else (self.cohort, self.other)

    def fit(self, model: Any) -> Any:
        return model.fit(*self.arguments, **weight_argument(model, self.sample_weight))


def _read_groups(groups: Any, cohort: pd.DataFrame, X: Any) -> IntArray:
    """A regression's groups may be named in either of its tables."""
    names = as_column_names(groups) or ()
    in_covariates = has_columns(X) and names and set(names) <= set(as_frame(X).columns)
    read = read_groups(as_frame(X) if in_covariates else cohort, groups, "groups")
    if len(read.labels) < 2:
        raise ValueError(f"`groups` must hold two or more groups; all are {read.labels[0]!r}.")
    if len(read.labels) < _FEW_GROUPS:
        warn(
            f"Whole `groups` are resampled, and with only {len(read.labels)} the intervals are too "
            "narrow. If the rows are independent, leave `groups` out, and give a search its folds "
            "as a list.",
            ReliabilityWarning,
        )
    return read.codes


@dataclass(frozen=True)
class _Refit:
    """The measure that refits the model on each resample."""

    model: Any
    data: TrainingData
    estimands: list[Any]
    config: dict[str, Any]
    subjects: TableLike = None
    n_others: int = 0  #: the fits with less bias on which each refit is also measured

    @property
    def size(self) -> int:
        return sum(estimand.points.size for estimand in self.estimands)

    def __call__(self, counts: FloatArray) -> FloatArray:
        values = np.full((len(counts), self.size * (1 + self.n_others)), np.nan)
        # The fit to the data has raised its warnings once; resamples would only repeat them.
        with config_context(**self.config), muted():
            for k, row in enumerate(counts):
                data, rows = self.data.resampled(row)
                try:
                    model = _with_folds(clone(self.model), self.data, rows)
                    result, estimands = fit_result(final_step(data.fit(model))), self.estimands
                    if self.subjects is not None:  # each refit has its own columns and scales
                        own = _read_subjects(model, self.subjects).covariates
                        estimands = [replace(each, covariates=own) for each in estimands]
                    others = _less_biased_curves(result) if self.n_others else []
                    fits = [result.curves, *others, *[result.curves] * self.n_others]
                except ValueError:
                    continue
                if result.converged:
                    values[k] = values_of(fits[: 1 + self.n_others], estimands)[0]
        return values


def _with_folds(model: Any, data: TrainingData, rows: IntArray) -> Any:
    """Give each search its folds of these `rows`, with every copy of a row in its original's fold.

    A copy on each side of a split would reward a spike on it, and so too small a bandwidth.
    """
    for search in (step for step in steps_of(model) if hasattr(step, "cv")):
        splitter, (X, y) = check_cv(search.cv), data.arguments
        takes_groups = "groups" in get_routing_for_object(splitter).consumes("split", ["groups"])
        if takes_groups and data.group is None:
            raise ValueError(f"The search's `cv` is {splitter!r}, so `bootstrap` needs `groups`.")
        X = X if hasattr(X, "shape") else as_frame(X)
        folds = splitter.split(X, y, data.group if takes_groups else None)
        parts = ([np.flatnonzero(np.isin(rows, part)) for part in fold] for fold in folds)
        search.cv = [(train, test) for train, test in parts if train.size and test.size]
    return model


def _less_biased_curves(result: FitResult) -> Sequence[Curves]:
    fitter = result.fitter
    if (undersmoothed := fitter.undersmoothed()) is None:
        return []
    return fitter.curves_beside(undersmoothed, fitter.sample.count[np.newaxis])[1:]
