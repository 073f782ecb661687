"""The limits, summary and plot of every fitted estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, check_flag, check_flag_or_auto
from recsurv._typing import FloatArray, Seed
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.curves.base import CURVES
from recsurv.estimators.surface import NO_DENSITY, CurveSurface
from recsurv.inference.delta import open_limits
from recsurv.inference.fitted import replicate_fit
from recsurv.inference.limits import bootstrap_limits
from recsurv.inference.recipe import KernelRecipe, Recipe
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Band, Interval, Limits
from recsurv.inference.summary import Fact, Line, summarise
from recsurv.inference.targets import Target, default_range
from recsurv.numerics.product_limit import total_at_risk
from recsurv.numerics.sample import Sample
from recsurv.plotting.curves import add_at_risk_row, draw_curve, mark_censorings

DEFAULT_POINTS = 200
_MOST_AUTOMATIC_MARKS = 300
_NO_RISK_SETS = (
    "Recurrence times do not run from onset to exit, so there are no risk sets or censorings to "
    "place on the lifetime curve."
)


def _has_risk_sets(model: CurveSurface) -> bool:
    if model._duration != "time":
        raise AttributeError(_NO_RISK_SETS)
    return True


class ReportSurface(CurveSurface):
    """Each method is a thin call on the recipe, which holds the sample."""

    #: Whether `_find_limits` knows formulas as well as the bootstrap.
    _has_formulas: ClassVar[bool] = False

    _recipe: Recipe
    _facts: dict[str, Fact]

    def _plan(self, *arguments: Any) -> Plan:
        check_is_fitted(self)
        return Plan(*arguments, has_formulas=self._has_formulas, steps=self._steps)  # type: ignore[misc]

    def _limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        if getattr(self, "converged_", True):
            return self._find_limits(targets, plan)
        warn("The fit did not converge, so its limits are left wide open.", ReliabilityWarning)
        return [open_limits(target, self._curves, plan) for target in targets]

    def _find_limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        rougher = self._rougher_recipe() if plan.method == "auto" else None
        replicates = replicate_fit(self._recipe, self._curves, targets, plan, rougher)
        return bootstrap_limits(targets, self._curves, replicates, plan)

    def _rougher_recipe(self) -> KernelRecipe | None:
        """A fit with less smoothing bias, whose bootstrap limits the default ones must hold."""
        return None

    def _parameter_limits(self, plan: Plan) -> dict[str, Line]:
        return {}

    def _default_times(self, curve: str) -> FloatArray:
        if self._steps:
            return np.unique(self._curves.knots)
        return np.linspace(*self._default_range(curve), DEFAULT_POINTS)

    def _default_range(self, curve: str) -> tuple[float, float]:
        return default_range(self._curves, curve)

    def _band_target(self, times: Any, curve: str | None) -> Target:
        curve = self._predicts if curve is None else curve
        check_choice("curve", curve, CURVES)
        if self._steps and curve in ("density", "hazard"):
            raise ValueError(NO_DENSITY)
        if times is None:
            times = self._default_times(curve)
        target = Target(curve, self._times(times, "times"))
        if target.points.size == 0:
            raise ValueError("`times` is empty.")
        return target

    def _band(self, target: Target, plan: Plan) -> Band:
        estimate = target.estimate(self._curves)
        return self._limits([target], plan)[0].band(target, self._curves, estimate, plan)

    @property
    def _start(self) -> float:
        return getattr(self._recipe, "start", 0.0)

    def _risk_sample(self) -> Sample:
        """The rows, with one entry and one exit each."""
        sample = self._recipe.sample
        if not sample.exact.all():
            raise ValueError(
                "Risk sets and censoring marks need an exact entry and exit in every row. Here "
                "some are missing, or known only to an interval."
            )
        return sample

    def _draw_doubt(self, line: Any, drawn: Target) -> None:
        """Show where the data fit other curves as well."""

    @available_if(_has_risk_sets)
    def at_risk(self, times: Any) -> np.ndarray:
        """The number of subjects with entry < t <= time, whatever their sampling weight.

        Those present from time 0, or from `start`, are at risk at that time too. Before it,
        nobody is counted.
        """
        times = self._times(times, "times")
        sample = self._risk_sample()
        return sample.as_counts(total_at_risk(sample, sample.count, times, self._start))

    def confidence_band(
        self,
        times: Any = None,
        *,
        curve: str | None = None,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> Band:
        """Confidence limits for a curve.

        `KaplanMeier`, `NelsonAalen`, `SplineSurvival` and `ParametricSurvival` use formulas unless
        a bootstrap method is named. The others are bootstrapped, with any bandwidth held fixed.

        Parameters
        ----------
        times : array-like, optional
            By default, the range that the data support: 200 even points, or every step.
        curve : {"survival", "cumulative_hazard", "density", "hazard"}, optional
            By default, what `predict` gives.
        confidence_level : float, default=0.95
        kind : {"pointwise", "simultaneous", "equal-precision", "hall-wellner"}, default="pointwise"
            Whether the level holds at each time, or at all of them at once. The last two are the
            classical bands of a step curve, which hold from the first of `times` to the last;
            there, with a formula, "simultaneous" is "equal-precision".
        method : str, default="auto"
            Bootstrap: "normal", "percentile", "basic", or "studentized", which takes 30 times as
            long. Formulas: "log-log", "linear", "log", "arcsine" or "logit". Where there are
            formulas, "auto" is "log-log" ("log" for a density or a hazard), but for the band of a
            step curve "arcsine", widened to hold the pointwise limits. Otherwise it is
            "percentile", widened to hold the estimate. For the kernel estimators and the spline,
            "auto" also holds the limits of a rougher fit, to allow for the bias of smoothing.
        n_resamples : int, default=1000
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        random_state : int, Generator or RandomState, optional
        progress : bool or "auto", default="auto"
            Show a progress bar; "auto" does so on a terminal once the work proves long.
        """
        plan = self._plan(
            confidence_level, kind, method, n_resamples, n_jobs, random_state, progress
        )
        return self._band(self._band_target(times, curve), plan)

    def confidence_interval(
        self,
        statistic: str,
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
        """Confidence limits for a statistic.

        By formula, a step curve's quantile has as limits the times at which the pointwise limits
        of survival reach 1 - p, and "auto" is "linear" for its two means. `SplineSurvival` and
        `ParametricSurvival` put every statistic on the "log" scale, unless "linear" is named;
        but with "auto", the spline's quantiles are treated as a step curve's.

        Parameters
        ----------
        statistic : {"mean", "median", "quantile", "restricted_mean"}
        p : float
            The level of a "quantile".
        tau : float
            The horizon of a "restricted_mean".
        confidence_level, method, n_resamples, n_jobs, random_state, progress
            As for `confidence_band`.
        """
        plan = self._plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        if tau is not None and np.ndim(tau) == 0:
            tau = self._horizons(tau, "tau").item()
        target = Target.statistic(statistic, p, tau)
        estimate = target.estimate(self._curves)
        return self._limits([target], plan)[0].interval(statistic, estimate, plan)

    def summary(
        self,
        times: Any = (),
        *,
        confidence_level: float = 0.95,
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Counts, estimates with their limits, and the assumptions behind them.

        The estimates are the mean, the quartiles, and survival at any `times`. The other
        arguments are those of `confidence_band`, but the seed is fixed, so that one model prints
        one table. A figure that rests on the tail says so in the `note` column.
        """
        plan = self._plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        times = self._times(times, "times")
        sample, parameters = self._recipe.sample, self._parameter_limits(plan)
        return summarise(sample, self._curves, parameters, self._facts, times, plan, self._limits)

    def plot(
        self,
        ax: Any = None,
        *,
        times: Any = None,
        curve: str | None = None,
        band: bool = True,
        censor_marks: bool | str = "auto",
        at_risk: bool = False,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
        **style: Any,
    ) -> Any:
        """Draw the curve on `ax`, or on a new figure, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        times : array-like, optional
            Where to draw the curve. A step curve gets every step between the first and the last.
        band : bool, default=True
            Shade the confidence band.
        censor_marks : bool or "auto", default="auto"
            Tick the curve at each censoring time; "auto" does so on a step curve with at most
            300 of them.
        at_risk : bool, default=False
            Print the number at risk under each tick of the time axis. Each curve drawn on the
            same axes adds a row.
        curve, confidence_level, kind, method, n_resamples, n_jobs, random_state, progress
            As for `confidence_band`, with a fixed seed.
        **style
            Passed to `Axes.plot`, such as `color` and `label`.
        """
        plan = self._plan(
            confidence_level, kind, method, n_resamples, n_jobs, random_state, progress
        )
        check_flag("band", band)
        check_flag("at_risk", at_risk)
        check_flag_or_auto("censor_marks", censor_marks)
        marked = at_risk or censor_marks not in ("auto", False)
        if self._duration != "time" and marked:
            raise ValueError(_NO_RISK_SETS)

        sample = self._risk_sample() if marked else self._recipe.sample
        drawn = self._band_target(times, curve)
        first, last = drawn.points.min(), drawn.points.max()
        if self._steps:
            knots = self._default_times(drawn.name)
            between = knots[(knots > first) & (knots < last)]
            drawn = Target(drawn.name, np.union1d(drawn.points, between))
        if band:
            line = self._band(drawn, plan)._draw(ax, style)
        else:
            estimate = drawn.estimate(self._curves)
            line = draw_curve(ax, drawn.name, drawn.points, estimate, self._steps, style)
        self._draw_doubt(line, drawn)

        lost = np.unique(
            sample.time[~sample.event & (sample.time >= first) & (sample.time <= last)]
        )
        if censor_marks == "auto":
            censor_marks = self._steps and lost.size <= _MOST_AUTOMATIC_MARKS
        if censor_marks:
            mark_censorings(line, lost, Target(drawn.name, lost)(self._curves)[0])
        if at_risk:
            add_at_risk_row(
                line, partial(total_at_risk, sample, sample.count, start=self._start), self._start
            )
        return line.axes
