"""The limits, summaries and plot of a fitted regression."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, check_number
from recsurv._typing import FloatArray, Seed, TableLike
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.curves.base import CURVES
from recsurv.estimators.likelihood.fit import LikelihoodFit
from recsurv.estimators.regression.surface import SubjectSurface
from recsurv.inference.delta import open_limits
from recsurv.inference.fitted import replicate_fit
from recsurv.inference.limits import bootstrap_limits
from recsurv.inference.resampling import METHODS, Plan
from recsurv.inference.results import Band, Interval, Limits
from recsurv.inference.subjects import Coefficients, SubjectTarget
from recsurv.inference.summary import Line, tabulate
from recsurv.inference.targets import Target, default_range
from recsurv.numerics.band_constants import pointwise_constant
from recsurv.plotting.coefficients import draw_ratios

_DEFAULT_POINTS = 100


class RegressionReports(SubjectSurface, LikelihoodFit):
    #: What the exponential of a coefficient is a ratio of: "time" or "hazard".
    _link: ClassVar[str]

    coef_: FloatArray
    std_errors_: FloatArray
    _left_out: list[str]  #: for each column, why it has no coefficient; empty if it has one

    def _baseline_lines(self, confidence_level: float) -> dict[str, Line]:
        raise NotImplementedError

    def _plan(self, *arguments: Any) -> Plan:
        check_is_fitted(self)
        return Plan(*arguments, has_formulas=True)  # type: ignore[misc]

    def _limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        if not self.converged_:
            warn("The fit did not converge, so its limits are left wide open.", ReliabilityWarning)
            return [open_limits(target, self._curves, plan) for target in targets]
        if plan.analytic:
            return self._delta_limits(targets, plan)
        replicates = replicate_fit(self._recipe, self._curves, targets, plan)
        return bootstrap_limits(targets, self._curves, replicates, plan)

    def _band_target(
        self, X: TableLike, times: Any, curve: str | None, given: Any = None
    ) -> SubjectTarget:
        curve = "survival" if curve is None else curve
        check_choice("curve", curve, (*CURVES, "remaining_life"))
        if given is not None and curve not in ("survival", "cumulative_hazard"):
            raise ValueError("`given` goes with the curves 'survival' and 'cumulative_hazard'.")
        if times is None:
            times = np.linspace(*default_range(self._curves, curve), _DEFAULT_POINTS)
        target = self._target(curve, X, times, "times", given)
        if target.points.size == 0:
            raise ValueError("`times` is empty.")
        return target

    def _statistic_target(self, X: TableLike, statistic: str, p: Any, tau: Any) -> SubjectTarget:
        if tau is not None and np.ndim(tau) == 0:
            tau = self._target("restricted_mean", X, tau, "tau").points[0]
        plain = Target.statistic(statistic, p, tau)
        return self._target(plain.name, X, plain.points, "p")

    def confidence_band(
        self,
        X: TableLike,
        times: Any = None,
        *,
        curve: str | None = None,
        given: Any = None,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> Band:
        """Confidence limits for each subject's curve, as a `Band` of subjects by times.

        Parameters
        ----------
        X : table of covariates
        times : array-like, optional
            By default, 100 even points over the range of the average subject's curve.
        curve : str, default="survival"
            Or "cumulative_hazard", "hazard", "density" or "remaining_life".
        given : float or array-like, optional
            As for `predict_survival`.
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            A simultaneous band holds at all times at once, for each subject on its own.
        confidence_level, method, n_resamples, n_jobs, random_state, progress
            As for `ParametricSurvival.confidence_band`: formulas, unless a bootstrap is named.
        """
        plan = self._plan(
            confidence_level, kind, method, n_resamples, n_jobs, random_state, progress
        )
        target = self._band_target(X, times, curve, given)
        estimate = target.estimate(self._curves)
        return target.band(self._limits(target.pieces(plan), plan), estimate, plan)

    def confidence_interval(
        self,
        X: TableLike,
        statistic: str = "median",
        *,
        p: float | None = None,
        tau: Any = None,
        confidence_level: float = 0.95,
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> Interval:
        """Confidence limits for each subject's "median", "mean", "quantile" or "restricted_mean".

        The `Interval` holds arrays, with a value for each row of `X`. The other arguments are
        those of `ParametricSurvival.confidence_interval`.
        """
        plan = self._plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        target = self._statistic_target(X, statistic, p, tau)
        estimate = target.estimate(self._curves)
        return target.interval(self._limits(target.pieces(plan), plan), statistic, estimate, plan)

    def summary(
        self,
        *,
        confidence_level: float = 0.95,
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """A row for each feature: its coefficient and its ratio, with limits and a p-value.

        The columns are `coef`, `std_error`, `lower`, `upper`, `time_ratio` or `hazard_ratio`,
        `ratio_lower`, `ratio_upper`, `p_value` and `note`. Limits are Wald's, unless `method` names
        a bootstrap. The p-value is that of `coef` over `std_error`, on both sides of a normal law.
        For the counts, the baseline and the assumptions, see `fit_summary`.
        """
        check_choice("method", method, METHODS)
        plan = self._plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        coef, error = self.coef_, self.std_errors_
        if plan.analytic and self.converged_:
            margin = pointwise_constant(confidence_level) * error
            lower, upper = coef - margin, coef + margin
        else:
            (limits,) = self._limits(
                [Coefficients("coef", np.arange(coef.size, dtype=float))], plan
            )
            lower, upper, error = limits.lower, limits.upper, limits.std_error
        left_out = np.array([bool(why) for why in self._left_out])
        lower, upper, error = np.where(left_out, np.nan, [lower, upper, error])
        note = "penalised" * bool(self._recipe.model.alpha) if self.converged_ else "not converged"
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            columns = {
                "coef": coef,
                "std_error": error,
                "lower": lower,
                "upper": upper,
                f"{self._link}_ratio": np.exp(coef),
                "ratio_lower": np.exp(lower),
                "ratio_upper": np.exp(upper),
                "p_value": 2 * stats.norm.sf(np.abs(coef / error)) if self.converged_ else np.nan,
                "note": [why or note for why in self._left_out],
            }
        return pd.DataFrame(columns, pd.Index(self._feature_names(coef.size), name="feature"))

    def fit_summary(self, *, confidence_level: float = 0.95) -> pd.DataFrame:
        """The counts, a family's `params_` with their limits, and the assumptions of the fit."""
        check_is_fitted(self)
        check_number("confidence_level", confidence_level, 0, 1)
        return tabulate(self._recipe.sample, self._baseline_lines(confidence_level), self._facts)

    def plot(
        self,
        ax: Any = None,
        *,
        confidence_level: float = 0.95,
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
        **style: Any,
    ) -> Any:
        """Draw each feature's ratio and its limits on a log scale, and return the axes.

        The arguments are those of `summary`, and `style` goes to `Axes.plot`. For the subjects'
        curves, use `confidence_band(X).plot()`.
        """
        table = self.summary(
            confidence_level=confidence_level,
            method=method,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=random_state,
            progress=progress,
        )
        ratio, lower, upper = (
            table[[f"{self._link}_ratio", "ratio_lower", "ratio_upper"]].to_numpy().T
        )
        label = f"{self._link.capitalize()} ratio, with {100 * confidence_level:g}% limits"
        return draw_ratios(ax, list(table.index), ratio, lower, upper, label, style)
