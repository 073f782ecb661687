"""What a model with one curve for each group answers, side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from recsurv._base.estimator import CurveEstimator, fit_result, names_that_do_not_warn
from recsurv._base.requests import Request
from recsurv._intervals.base import KINDS, IntervalOptions
from recsurv._intervals.fitter import FitResult
from recsurv._io.containers import as_frame
from recsurv._meta.contrasts import Contrasts
from recsurv._meta.wrappers import final_step
from recsurv._report.plots.curves import axes_or_new, draw_contrasts, extend_legend, style_of_each
from recsurv._report.results import Band, Interval
from recsurv._sample.design import SurveyDesign
from recsurv._sample.samplers import TableResamples
from recsurv._utils.docstrings import documented
from recsurv._utils.state import VersionedEstimator
from recsurv._utils.typing import Seed
from recsurv._utils.validation import about, check_choice, check_seed, seed_sequence

T = TypeVar("T")

BY_TIME = {
    "by_time": """
        Returns
        -------
        DataFrame
            A row for each value given, and a column for each group.
    """,
}
_DOCS = BY_TIME | {
    "options": """
        **options : dict
            Passed to the estimator's own method, such as `confidence_level` and `random_state`.
    """,
    "compared_times": """
        times : array-like, optional
            The times since onset at which to compare curves. By default they span the range that
            the data of every group cover.
    """,
    "compared": """
        curve : {"survival", "cumulative_hazard", "density", "hazard"}, optional
            By default it is the survival, or for `AalenJohansen` the "cumulative_incidence".
        given : float, optional
            A time that has been survived to, on which a curve or a quantile is conditional.
        cause : one of `causes_`, optional
            For `AalenJohansen`, the one cause to compare. By default each is.
        scale : {"difference", "ratio"}, default="difference"
            Each group less the reference, or each over it.
        reference : one of `groups_`, optional
            The group with which the others are compared. By default it is the first.
        $confidence_level
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            Whether the level, and each p-value, holds at each time or at all of them at once.
            Either way it holds for each comparison of two groups separately.
        $seeded_resampling
    """,
}


def estimator_has(method: str) -> Callable[["GroupCurves"], bool]:
    """It raises the estimator's own `AttributeError`, which says what to use instead."""
    return lambda model: bool(getattr(final_step(model.estimator), method))


@documented(**_DOCS)
class GroupCurves(MetaEstimatorMixin, VersionedEstimator, ABC):
    """A subclass fits the curves, and gives each as an estimator without covariates."""

    estimator: Any
    groups_: list[Any]
    causes_: np.ndarray
    _names: list[Hashable]  #: of the columns that make the groups
    _design: SurveyDesign | None = None  #: the whole table's, if the groups divide it

    @abstractmethod
    def _curves(self) -> dict[Any, CurveEstimator]: ...

    @abstractmethod
    def _draw(self, ax: Any, model: Any, style: dict[str, Any]) -> None: ...

    def _about(self, label: Any, told: set[str] | None = None) -> Any:
        return about(f"In the group with {', '.join(map(str, self._names))} = {label!r}", told)

    def _resampled_together(self, options: dict[str, Any], seed: Any = None) -> dict[str, Any]:
        """The options, with one set of resamples of the whole table in the place of their seed."""
        check_seed(seed := options.get("random_state", seed))
        samples = {id(own.fitter.sample): own.fitter.sample for own in results_of(self).values()}
        resamples = TableResamples(list(samples.values()), seed_sequence(seed), self._design)
        return options | {"random_state": resamples}

    def _each(self, ask: Callable[[Any], T]) -> dict[Any, T]:
        check_is_fitted(self)
        answers = {}
        for label, model in self._curves().items():
            with self._about(label):
                answers[label] = ask(model)
        return answers

    def _index(self) -> pd.Index:
        return pd.Index(self.groups_).set_names(self._names)

    def _table(self, method: str, name: str, at: Any, **more: Any) -> pd.DataFrame:
        """A row for each value of `at`, and a column for each group."""
        answers = self._each(lambda model: getattr(model, method)(at, **more))
        points = as_frame([at] if np.ndim(at) == 0 else at).iloc[:, 0]
        values, columns = np.column_stack(list(answers.values())), self._index()
        if np.ndim(next(iter(answers.values()))) == 2:
            levels = columns.repeat(self.causes_.size).to_frame(index=False)
            levels.insert(levels.shape[1], "cause", np.tile(self.causes_, len(answers)), True)
            columns = pd.MultiIndex.from_frame(levels)
        index = pd.Index(points, name=name)
        return pd.DataFrame(values, index.repeat(len(values) // max(len(index), 1)), columns)

    def predict_survival(self, times: Any, given: Any = None) -> pd.DataFrame:
        """Evaluate each group's survival function.

        Parameters
        ----------
        $times
        given : float or array-like of shape (n_times,), optional
            A time that has been survived to. The result is then P(T > t | T > given).

        $by_time
        """
        return self._table("predict_survival", "time", times, given=given)

    def predict_cumulative_hazard(self, times: Any) -> pd.DataFrame:
        """Evaluate each group's cumulative hazard.

        Parameters
        ----------
        $times

        $by_time
        """
        return self._table("predict_cumulative_hazard", "time", times)

    @available_if(estimator_has("predict_density"))
    def predict_density(self, times: Any) -> pd.DataFrame:
        """Evaluate each group's density, if the curves are smooth.

        Parameters
        ----------
        $times

        $by_time
        """
        return self._table("predict_density", "time", times)

    @available_if(estimator_has("predict_hazard"))
    def predict_hazard(self, times: Any) -> pd.DataFrame:
        """Evaluate each group's hazard, if the curves are smooth.

        Parameters
        ----------
        $times

        $by_time
        """
        return self._table("predict_hazard", "time", times)

    def quantile(self, p: Any, given: Any = None) -> pd.DataFrame:
        """Find the first time at which each group's S(t) <= 1 - p.

        Parameters
        ----------
        $p
        $quantile_given

        $by_time
        """
        return self._table("quantile", "p", p, given=given)

    def restricted_mean(self, tau: Any) -> pd.DataFrame:
        """Compute each group's mean of min(T, tau).

        Parameters
        ----------
        $tau

        $by_time
        """
        return self._table("restricted_mean", "tau", tau)

    def remaining_life(self, at: Any) -> pd.DataFrame:
        """Compute each group's mean of T - at given T > at.

        Parameters
        ----------
        $at

        $by_time
        """
        return self._table("remaining_life", "at", at)

    @property
    def mean_(self) -> pd.Series:
        """Each group's mean lifetime."""
        return pd.Series(list(self._each(lambda model: model.mean_).values()), self._index())

    @property
    def median_(self) -> pd.Series:
        """Each group's median lifetime."""
        return pd.Series(list(self._each(lambda model: model.median_).values()), self._index())

    def confidence_band(self, times: Any = None, **options: Any) -> dict[Any, Band]:
        """Compute each group's confidence band. The level holds for each group separately.

        Parameters
        ----------
        times : array-like, optional
            Times since onset. By default they span each group's data.
        $options

        Returns
        -------
        dict
            The `Band` for each label.
        """
        options = self._resampled_together(options)
        return self._each(lambda model: model.confidence_band(times, **options))

    def confidence_interval(self, statistic: str, **options: Any) -> dict[Any, Interval]:
        """Compute each group's confidence interval for a mean or a quantile.

        Parameters
        ----------
        $statistic
        $options

        Returns
        -------
        dict
            The `Interval` for each label.
        """
        options = self._resampled_together(options)
        return self._each(lambda model: model.confidence_interval(statistic, **options))

    def summary(self, times: Any = (), **options: Any) -> pd.DataFrame:
        """Tabulate the groups' summaries together.

        Parameters
        ----------
        times : array-like, optional
            Times since onset at which to give the survival, beside the mean and the quartiles.
        $options

        Returns
        -------
        DataFrame
            The estimator's own summaries, indexed by group and then by `quantity`.
        """
        options = self._resampled_together(options, 0)
        summaries = self._each(lambda model: model.summary(times, **options))
        return pd.concat(summaries, names=[*self._names, "quantity"])

    def contrast(
        self,
        times: Any = None,
        *,
        statistic: str | None = None,
        p: float | None = None,
        tau: Any = None,
        curve: str | None = None,
        given: Any = None,
        cause: Any = None,
        scale: str = "difference",
        reference: Any = None,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Compare each group with a reference, by a curve at some times or by a statistic.

        The interval is built from the groups' own (Zou and Donner 2008), so it allows for any
        skewness and smoothing bias that they do. Curves that share a survey's clusters or a
        regression's coefficients have correlated errors, and it allows for that too.

        Parameters
        ----------
        $compared_times
        $statistic
            It is optional, and takes the place of a curve.
        $p_tau
        $compared

        Returns
        -------
        DataFrame
            The `estimate`, its `lower` and `upper` ends, and the two-sided `pvalue` of equality.
            It is indexed by group, and then by any `cause` and `time`.
        """
        options = confidence_level, method, n_resamples, n_jobs, random_state, progress, kind
        request = Request(times, curve, statistic, p, tau, given, cause)
        return self._contrasts(request, scale, reference, IntervalOptions(*options)).table()

    def _contrasts(
        self, request: Request, scale: str, reference: Any, options: IntervalOptions
    ) -> Contrasts:
        check_choice("kind", options.kind, KINDS)
        options = replace(options, **self._resampled_together({}, options.random_state))
        results = results_of(self)
        return Contrasts.of(results, self._names, request, scale, reference, options, self._about)

    def plot_contrast(
        self,
        ax: Any = None,
        *,
        times: Any = None,
        curve: str | None = None,
        given: Any = None,
        cause: Any = None,
        scale: str = "difference",
        reference: Any = None,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
        **style: Any,
    ) -> Any:
        """Draw each group's `contrast` with the reference against time, with its band.

        Parameters
        ----------
        $ax
        $compared_times
        $compared
        **style : dict
            Properties of the lines. Each may be a dict with a value for each group.

        $returns_axes
        """
        options = confidence_level, method, n_resamples, n_jobs, random_state, progress, kind
        request = Request(times, curve, None, None, None, given, cause)
        found = self._contrasts(request, scale, reference, IntervalOptions(*options))
        return draw_contrasts(ax, found.table(), found.title, scale == "ratio", found.steps, style)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw every group on the same axes, with a legend.

        Parameters
        ----------
        $ax
        **options : dict
            Passed to the estimator's own `plot`. A style such as `color`, `linestyle` or `label`
            may be a dict with a value for each group. For `AalenJohansen` with no `cause`, each
            cause gets a style of line, and there are no bands unless they are asked for.

        $returns_axes
        """
        return self._draw_each(ax, self._resampled_together(options, 0), self._draw)

    def _draw_each(self, ax: Any, options: dict[str, Any], draw: Callable[..., Any]) -> Any:
        check_is_fitted(self)
        styles, ax = iter(style_of_each(self.groups_, options)), axes_or_new(ax)
        before = list(ax.lines)
        self._each(lambda model: draw(ax, model, next(styles)))
        extend_legend(ax, before, ", ".join(map(str, self._names)), frameon=False)
        return ax

    def __dir__(self) -> list[str]:
        return names_that_do_not_warn(self, super().__dir__)


def results_of(model: Any) -> dict[Any, FitResult]:
    """The fit of each group, or under the label None the only one, of a model's last step."""
    if not isinstance(final := final_step(model), GroupCurves):
        return {None: fit_result(final)}
    check_is_fitted(final)
    return {label: fit_result(own) for label, own in final._curves().items()}


def about_group(model: Any, label: Any) -> Any:
    """Begin the warnings and errors of one of `results_of` with the name of any group."""
    return about("") if label is None else final_step(model)._about(label)


def group_names(model: Any) -> list[Hashable]:
    return final._names if isinstance(final := final_step(model), GroupCurves) else []
