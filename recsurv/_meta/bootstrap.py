"""The bootstrap of a whole pipeline or search, refitted on every resample."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from recsurv._base.requests import Request
from recsurv._curves.base import Curves
from recsurv._curves.estimands import Estimand
from recsurv._intervals.base import IntervalOptions
from recsurv._intervals.bootstrap import BOOTSTRAPS, replicate, resample, values_of
from recsurv._intervals.fitter import FitResult
from recsurv._io.containers import as_frame, collected, warn_if_misaligned
from recsurv._meta.group_curves import about_group, results_of
from recsurv._meta.training_data import ReplicateWeights, TrainingData
from recsurv._meta.wrappers import (
    all_steps_of,
    fresh_clone,
    is_search,
    refuse_frozen,
    require_estimator,
    steps_of,
    subjects_of,
    takes_subjects,
)
from recsurv._report.results import Band, Interval, confidence_band, confidence_interval
from recsurv._sample.checks import check_design, warn_of_few_degrees_of_freedom
from recsurv._sample.samplers import Resamples
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, Seed, TableLike
from recsurv._utils.validation import about, held_back, seed_sequence, warn
from recsurv.exceptions import CoverageWarning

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
    given: Any = None,
    cause: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    confidence_level: float = 0.95,
    kind: str = "pointwise",
    method: str = "auto",
    n_resamples: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> Any:
    """Bootstrap an estimator, pipeline or search, refitting all of it on each resample.

    An estimator's own `confidence_band` holds the bandwidth fixed. This repeats every step,
    the choice of bandwidth included, so it is slower and allows for that choice. If the cohort has
    `sampling_cluster` or `sampling_stratum`, the resamples are Rao and Wu's.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It must end in a recsurv estimator, `Stratified` or `Standardized` that is not frozen. It is
        cloned, and need not be fitted.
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
    $request_given
    $cause
    $sample_weight
    groups : column name, list of names, or array-like, optional
        Rows that belong together, such as those of one household. Whole groups are resampled, and
        a search's `cv`, such as `GroupKFold`, gets their labels. A survey design takes their place.
    replicate_weights : list of column names, or table of shape (n_rows, n_replicates), optional
        A survey's published replicate weights, each complete with the `sampling_weight`. They take
        the place of resamples and of any design. The interval is then the estimate plus or minus
        Student's t times their standard error, so `method` must be "auto" or "normal". A replicate
        with a negative weight is drawn towards the full sample, and its scale is raised to match.
    replicate_scale : float or array-like of shape (n_replicates,), optional
        The variance is the sum over R replicates of this times (replicate - estimate)^2. The
        default, 1 / R, suits a bootstrap or balanced repeated replication, and is refused if the
        weights plainly come from another scheme, such as a jackknife.
    $confidence_level
    kind : {"pointwise", "simultaneous"}, default="pointwise"
        Whether the confidence level holds at each time, or at all of them at once.
    method : {"auto", "percentile", "normal", "basic", "studentized"}, default="auto"
        "auto" is the percentile bootstrap, widened to hold the estimate, and for a kernel
        estimator the interval of an undersmoothed fit or of a posterior. "studentized" takes 30
        times as long.
    $n_resamples
    $random_state
    $progress

    Returns
    -------
    Band, Interval or dict
        Its `replicates` hold the value from each resample that could be fitted. For `Stratified`
        and `Standardized` there is one for each group, and all come from the same resamples.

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
    request = Request(times, curve, statistic, p, tau, given, cause)
    require_estimator(model)
    if takes_subjects(model) == (subjects is None):
        raise ValueError(
            "`subjects` goes with a regression, which needs it: the rows, with the columns of "
            "`X`, to give intervals for. For the coefficients, use `summary(method='percentile')`."
        )

    refuse_frozen(model, "model", "every resample would give the same answer")
    paired = {"`sample_weight`": sample_weight, "`groups`": groups}
    warn_if_misaligned({"`X`": X, "`y`": y, **paired, "`replicate_weights`": replicate_weights})

    subjects = collected(subjects)
    data, published = TrainingData.gather(model, X, y, sample_weight, groups), None
    if replicate_weights is not None:
        if method not in ("auto", "normal"):
            raise ValueError(
                "`replicate_weights` give a variance: use `method` 'auto' or 'normal'."
            )
        published = ReplicateWeights.read(replicate_weights, replicate_scale, data)
    elif replicate_scale is not None:
        raise ValueError("`replicate_scale` goes with `replicate_weights`.")
    whole = data.fit(_clone_with_folds(model, data, np.arange(data.count.size)))
    own_subjects = None if subjects is None else subjects_of(whole, subjects)
    results, estimands, others, centers = results_of(whole), {}, {}, {}
    for label, result in results.items():
        with about_group(whole, label):
            _refuse_unseen_columns(result, data, needs_design=published is None)
            if result.fitter.caveat:
                warn(result.fitter.caveat, CoverageWarning)
            estimands[label] = request.estimand(result, own_subjects)
            _check_variance(result, estimands[label], published)
        less_biased = _less_biased_curves(result) if BOOTSTRAPS[method].allows_for_bias else []
        extremes = estimands[label].extremes(result.curves)
        others[label] = extremes, len(less_biased)
        centers[label] = values_of([result.curves, *less_biased], extremes)[0]
    center = np.concatenate(list(centers.values()))
    # A search inside a wrapper makes its own folds, and must not part the copies of a row.
    repeat = published is None and not any(
        map(is_search, all_steps_of(model)[len(steps_of(model)) :])
    )
    refit = _Refit(clone(model), data, others, center.size, get_config(), subjects, repeat)
    with about(""):  # which restores the warnings' state, whatever worker threads do to it
        if published is None:
            design = result.fitter.sample.design
            sampler = data.sampler(design.single_cluster if design else "raise")
            resamples = Resamples(sampler, seed_sequence(random_state))
            replicates = resample(refit, resamples, center.size, _REFITS_PER_BATCH, options)
        else:
            options = replace(options, n_resamples=published.scales.size, df=published.df)
            positive = published.without_negatives()
            counts = positive.factors * data.count
            replicates = replicate(refit, counts, positive.scales, center, options)

    answers: dict[Any, Band | Interval] = {}
    stop = 0
    for label, result in results.items():
        columns = replicates.columns(slice(stop, stop := stop + centers[label].size))
        own = options if published else replace(options, df=result.fitter.sample.design_df)
        found = BOOTSTRAPS[method](result, estimands[label].pieces(kind), columns, own)
        with about_group(whole, label):
            if statistic is None:
                answers[label] = confidence_band(result, estimands[label], own, found)
            else:
                answers[label] = confidence_interval(
                    result, estimands[label], own, statistic, found
                )
    return answers.get(None, answers)


def _check_variance(
    result: FitResult, estimand: Estimand, published: ReplicateWeights | None
) -> None:
    if published is None:
        check_design(result.fitter.sample)
        return
    warn_of_few_degrees_of_freedom(published.df)
    if published.is_jackknife and result.steps and estimand.name == "quantile":
        warn(
            "A jackknife's variance of a step curve's quantile is inconsistent. Read its "
            "bounds from the band of the survival curve, or use a smooth estimator.",
            CoverageWarning,
        )


def _refuse_unseen_columns(result: FitResult, data: TrainingData, *, needs_design: bool) -> None:
    """An earlier step may have made counts or labels that the resampling knows nothing of."""
    sample = result.fitter.sample
    if sample.size > data.count.sum() * (1 + 1e-9):
        raise ValueError(
            "The model fitted more subjects than `X` shows, so resampling its rows would be wrong. "
            "Give frequencies as a `frequency` column of the cohort, or as `sample_weight`."
        )
    fitted, shown = (
        design and (design.has_clusters, design.sizes.size > 1)
        for design in (sample.design, data.design)
    )
    if needs_design and fitted != shown:
        raise ValueError(
            "A step of the model adds or removes the survey design, so resampling the rows of `X` "
            "would be wrong. Give it as the columns `sampling_cluster` and `sampling_stratum` and "
            "pass those on, or map columns of `X` in a `CohortTransformer`."
        )


@dataclass(frozen=True)
class _Refit:
    """The measure that refits the model on each resample."""

    model: Any
    data: TrainingData
    #: By group, its estimands, and the fits with less bias on which they are also measured.
    wanted: dict[Any, tuple[list[Any], int]]
    size: int
    config: dict[str, Any]
    subjects: TableLike
    repeat: bool  #: whether a row is written once for each time that it was drawn

    def __call__(self, counts: FloatArray) -> FloatArray:
        values = np.full((len(counts), self.size), np.nan)
        for k, row in enumerate(counts):
            with suppress(ValueError):
                values[k] = self._values(row)
        return values

    def fault(self, counts: FloatArray) -> str:
        """The first error among these resamples, if one of them raises any."""
        try:
            for row in counts:
                self._values(row)
        except ValueError as error:
            return str(error)
        return ""

    def _values(self, counts: FloatArray) -> FloatArray:
        # Weights that only the resampling made were requested by no step, so they cannot be routed.
        routing = self.config["enable_metadata_routing"] and self.data.sample_weight is not None
        # The fit to the data has raised its warnings once; resamples would only repeat them.
        with config_context(**self.config | {"enable_metadata_routing": routing}), held_back():
            data, rows = self.data.resampled(counts, repeat=self.repeat)
            model = _clone_with_folds(self.model, self.data, rows)
            results, values = results_of(data.fit(model)), []
            for label, (estimands, n_others) in self.wanted.items():
                if (result := results.get(label)) is None:
                    raise ValueError(f"Nobody in the group {label!r} was drawn.")
                if not result.converged:
                    raise ValueError("The fit did not converge.")
                if self.subjects is not None:  # each refit has its own columns and scales
                    own = subjects_of(model, self.subjects).covariates
                    estimands = [replace(each, covariates=own) for each in estimands]
                others = _less_biased_curves(result) if n_others else []
                fits = [result.curves, *others, *[result.curves] * n_others]
                values.append(values_of(fits[: 1 + n_others], estimands)[0])
            return np.concatenate(values)


def _clone_with_folds(model: Any, data: TrainingData, rows: IntArray) -> Any:
    """Give each search its folds of these `rows`, with every copy of a row in its original's fold.

    A copy on each side of a split would reward a spike on it, and so too small a bandwidth.
    """
    model = fresh_clone(model, data.stratum_sizes)
    for search in filter(is_search, steps_of(model)):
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
