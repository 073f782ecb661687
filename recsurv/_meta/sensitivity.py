"""How a result moves over the assumptions that the data cannot check."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from recsurv._base.requests import Request
from recsurv._intervals.base import IntervalOptions
from recsurv._intervals.fitter import FitResult
from recsurv._io.containers import collected, is_lazy, materialized, warn_if_misaligned
from recsurv._meta.contrasts import SCALES
from recsurv._meta.group_curves import about_group, group_names, results_of
from recsurv._meta.wrappers import (
    final_step,
    fresh_clone,
    refuse_frozen,
    require_estimator,
    subjects_of,
    takes_subjects,
    weight_argument,
)
from recsurv._report.results import checked_options, confidence_band, confidence_interval
from recsurv._report.sensitivity import SensitivityResult
from recsurv._utils.docstrings import documented
from recsurv._utils.parallel import run_all, with_progress
from recsurv._utils.state import fields_of
from recsurv._utils.typing import Seed, TableLike
from recsurv._utils.validation import about, check_choice, held_back, is_number, seed_sequence, warn
from recsurv.exceptions import FailedFitWarning

_VALUES = ["estimate", "lower", "upper"]
_SETTINGS_NAMED = 3


@documented()
def sensitivity(
    model: Any,
    X: TableLike,
    y: Any = None,
    *,
    vary: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]]],
    times: Any = None,
    statistic: str | None = None,
    curve: str | None = None,
    p: float | None = None,
    tau: float | None = None,
    given: Any = None,
    cause: Any = None,
    subjects: TableLike = None,
    scale: str | None = None,
    reference: Any = None,
    sample_weight: Any = None,
    confidence_level: float = 0.95,
    method: str = "auto",
    n_resamples: int = 1000,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool | str = "auto",
) -> SensitivityResult:
    """Refit a model under each of some assumptions, and gather its results with their intervals.

    A confidence interval takes the assumptions as true. Where the data cannot check one, as
    backward times cannot check the onset rate, the range of results over its plausible values is
    the honest answer. Each interval is the estimator's own, and follows any survey design.

    Parameters
    ----------
    model : estimator, Pipeline or search
        It must end in a recsurv estimator, `Stratified` or `Standardized` that is not frozen. It is
        cloned, and need not be fitted.
    X : table or array-like
        What the model's `fit` takes: a cohort, or a regression's covariates.
    y : table or array-like, optional
        A regression's cohort. For other estimators, event flags if `X` does not hold them.
    vary : dict of lists, or list of those
        The values to try for each argument, as for scikit-learn's `ParameterGrid`: such as
        `onset_growth`, `error`, `family`, or a pipeline's `cohorttransformer__rounding`. A setting
        that cannot be fitted gives NaN, with a warning.
    times : array-like, optional
        The times since onset at which to give the curve. By default they span the data.
    $statistic
        It is optional, and takes the place of a curve.
    $curve
    $p_tau
    $request_given
    $cause
    subjects : table, optional
        For a regression, the rows to give results for, with the columns of `X`. Without them, the
        results are its coefficients.
    scale : {"difference", "ratio"}, optional
        For `Stratified` and `Standardized`, give the groups' `contrast` in the place of their own
        results.
    reference : label, optional
        With `scale`, the group that the others are compared with. By default it is the first.
    $sample_weight
    $confidence_level
    $method
    n_resamples : int, default=1000
        The number of resamples for each setting, if its interval is a bootstrap.
    n_jobs : int, optional
        The number of joblib workers that share the settings. The result does not depend on it.
    $fixed_seed
    $progress

    Returns
    -------
    SensitivityResult
        Its `to_frame` gives the table, and its `plot` the figure.

    See Also
    --------
    bootstrap : The sampling error of a whole pipeline, under one set of assumptions.

    Examples
    --------
    >>> from recsurv import ParametricSurvival, sensitivity
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(2000, random_state=0)
    >>> model, vary = ParametricSurvival(sampling="stationary"), {"onset_growth": [-0.1, 0, 0.1]}
    >>> result = sensitivity(model, cohort[["entry"]], vary=vary, statistic="median")
    >>> result.to_frame()["estimate"].is_monotonic_increasing
    True
    """
    options = IntervalOptions(confidence_level, method, n_resamples, n_jobs, random_state, progress)
    options.check(has_formulas=True, steps=False)
    request = Request(times, curve, statistic, p, tau, given, cause)
    require_estimator(model)
    refuse_frozen(model, "model", "every setting would give the same answer")
    asks = any(each is not None for each in (times, curve, statistic, given, cause))
    if (subjects is not None) != takes_subjects(model) and (asks or subjects is not None):
        raise ValueError(
            "`subjects` goes with a regression, whose curves and statistics need it: the rows, "
            "with the columns of `X`, to give them for. With none of those, it gives coefficients."
        )
    if (scale, reference) != (None, None):
        if not hasattr(final_step(model), "contrast"):
            raise ValueError("`scale` and `reference` go with `Stratified` and `Standardized`.")
        check_choice("scale", scale := scale or "difference", SCALES)
    try:
        settings = list(ParameterGrid(vary))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`vary` must give a list of values for each argument, such as "
            f"{{'onset_growth': [-0.1, 0, 0.1]}}. {error}"
        ) from error
    if not any(settings):
        raise ValueError("`vary` names no argument, so there is nothing to compare.")
    models = [fresh_clone(clone(model).set_params(**setting)) for setting in settings]
    if not isinstance(random_state, int | np.integer):  # every setting gets the same resamples
        random_state = int(seed_sequence(random_state).spawn(1)[0].generate_state(1)[0])
    if any(map(is_lazy, (X, y, sample_weight))):  # the fits will not see that it was
        warn_if_misaligned({"`X`": X, "`y`": y, "`sample_weight`": sample_weight})
    refit = _Refit(
        (materialized(X), materialized(y), sample_weight),
        request,
        collected(subjects),
        {} if scale is None else {"scale": scale, "reference": reference},
        replace(options, n_jobs=1, random_state=random_state, progress=False),
        get_config(),
    )
    answers = run_all([partial(refit.answer, each) for each in models], n_jobs, threads=False)
    with about(""):  # which restores the warnings' state, whatever worker threads do to it
        found = list(with_progress(answers, [1] * len(models), progress, "Sensitivity", "fit"))

    names = list(dict.fromkeys(name for grid in ParameterGrid(vary).param_grid for name in grid))
    shown = [
        {name: _shown(setting.get(name, each.get_params()[name])) for name in names}
        for setting, each in zip(settings, models, strict=True)
    ]
    table = _gathered(shown, found)
    quantity = next(each.quantity for each in found if each.table is not None)
    steps = any(each.steps for each in found)
    return SensitivityResult(tuple(names), quantity, confidence_level, steps, table)


def _shown(value: Any) -> Any:
    """A frozen distribution has no readable text of its own."""
    if not hasattr(value, "dist"):
        return value
    arguments = [*(f"{v:g}" for v in value.args), *(f"{k}={v:g}" for k, v in value.kwds.items())]
    return f"{value.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True)
class _Answer:
    """One setting's table, or why it has none; and the warnings that it raised."""

    warnings: list[Warning]
    table: pd.DataFrame | None = None
    quantity: str = ""
    steps: bool = False
    failure: str = ""


@dataclass(frozen=True)
class _Refit:
    data: tuple[Any, Any, Any]
    request: Request
    subjects: TableLike
    compared: dict[str, Any]  #: the arguments of any contrast
    options: IntervalOptions
    config: dict[str, Any]

    def answer(self, model: Any) -> _Answer:
        X, y, sample_weight = self.data
        with config_context(**self.config), held_back() as held:
            try:
                model.fit(X, y, **weight_argument(model, sample_weight))
                return _Answer(held, *self._measured(model))
            except ValueError as error:
                return _Answer(held, failure=str(error))

    def _measured(self, model: Any) -> tuple[pd.DataFrame, str, bool]:
        estimator, given = final_step(model), asdict(self.options)
        del given["kind"], given["df"]
        if self.subjects is None and takes_subjects(estimator):
            table = estimator.summary(**given).rename(columns={"coef": "estimate"})
            return table[_VALUES].reset_index(), "coefficient", False
        results = results_of(estimator)
        if self.compared:
            table = estimator.contrast(**fields_of(self.request), **self.compared, **given)
            what = self.request.statistic or self.request.curve or "curves"
            steps = "time" in table.index.names and all(own.steps for own in results.values())
            return table[_VALUES].reset_index(), f"{self.compared['scale']} of {what}", steps
        tables = {}
        for label, result in results.items():
            with about_group(estimator, label):
                tables[label], quantity, steps = self._of_curve(model, result, given)
        table, names = pd.concat(tables.values(), ignore_index=True), group_names(estimator)
        if names and names != [None]:
            labels = pd.Index(list(tables)).repeat([len(own) for own in tables.values()])
            table = pd.concat([labels.set_names(names).to_frame(index=False), table], axis=1)
        return table, quantity, steps

    def _of_curve(
        self, model: Any, result: FitResult, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, str, bool]:
        options = checked_options(result, *given.values())
        subjects = None if self.subjects is None else subjects_of(model, self.subjects)
        estimand, statistic = self.request.estimand(result, subjects), self.request.statistic
        if statistic is None:
            band = confidence_band(result, estimand, options)
            return band.to_frame().drop(columns="std_error"), band.curve, band.steps
        interval = confidence_interval(result, estimand, options, statistic)
        labels = {} if subjects is None else {"subject": subjects.labels.to_flat_index()}
        values = {name: np.atleast_1d(getattr(interval, name)) for name in _VALUES}
        return pd.DataFrame(labels | values), statistic, False


def _gathered(settings: list[dict[str, Any]], answers: list[_Answer]) -> pd.DataFrame:
    """One table for all the settings. Each warning is given once, with those that raised it."""
    fitted = [each.table for each in answers if each.table is not None]
    if not fitted:
        raise ValueError(f"No setting could be fitted. {answers[0].failure}")
    blank = fitted[0].assign(**dict.fromkeys(_VALUES, np.nan))
    raised: dict[tuple[str, type[Warning]], list[str]] = {}
    for setting, answer in zip(settings, answers, strict=True):
        words = ", ".join(f"{k}={f'{v:g}' if is_number(v) else v}" for k, v in setting.items())
        failed = [FailedFitWarning(f"The results are NaN. {answer.failure}")] * (
            answer.table is None
        )
        for warning in dict.fromkeys((str(w), type(w)) for w in [*answer.warnings, *failed]):
            raised.setdefault(warning, []).append(words)
    for (message, category), where in raised.items():
        more = f" and {len(where) - _SETTINGS_NAMED} more" * (len(where) > _SETTINGS_NAMED)
        named = f"With {'; '.join(where[:_SETTINGS_NAMED])}{more}: "
        warn(named * (len(where) < len(settings)) + message, category)

    tables = [blank if each.table is None else each.table for each in answers]
    owner = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    table = pd.concat(tables, ignore_index=True)
    for place, name in enumerate(settings[0]):
        column = pd.Series([setting[name] for setting in settings], dtype=object)
        column = column if column.isna().any() else column.infer_objects()
        table.insert(place, name, column.iloc[owner].reset_index(drop=True), allow_duplicates=True)
    return table.assign(note=[answers[k].failure for k in owner])
