"""The questions that every fitted estimator answers."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, check_flag
from recsurv._typing import FloatArray, Seed, TableLike
from recsurv.cohort.observations import read_prediction_times, read_times
from recsurv.curves import CURVES, GridCurves
from recsurv.inference.fitted import resample_fit
from recsurv.inference.limits import make_band, make_interval
from recsurv.inference.recipe import Recipe
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Band, Interval
from recsurv.inference.summary import Fact, summarise
from recsurv.inference.targets import Target
from recsurv.plotting.curves import draw_curve

_DEFAULT_POINTS = 200


class CurveSurface:
    """Predictions, limits, summary and plot, each a thin call on the fitted curve or recipe."""

    #: The cohort column that the estimator is about, and the curve that `predict` gives.
    _duration: ClassVar[str]
    _predicts: ClassVar[str]

    _curves: GridCurves
    _recipe: Recipe
    _dated: bool
    _facts: dict[str, Fact]

    def _times(self, times: Any, name: str) -> FloatArray:
        check_is_fitted(self)
        return read_times(times, name, dated=self._dated)

    def _value(self, name: str, points: FloatArray) -> FloatArray:
        check_is_fitted(self)
        return Target(name, points).estimate(self._curves)

    def predict(self, X: TableLike) -> FloatArray:
        """The estimator's own curve: survival from recurrence times, the density from a KDE.

        `X` holds plain times, or cohort rows, which are read at the duration that was fitted
        (at the lower end, if it is an interval).
        """
        check_is_fitted(self)
        return self._value(
            self._predicts, read_prediction_times(X, self._duration, dated=self._dated)
        )

    def predict_survival(self, times: Any, given: Any = None) -> FloatArray:
        """P(T > t) at each time since onset; with `given`, P(T > t | T > given)."""
        times = self._times(times, "times")
        if given is None:
            return self._value("survival", times)
        given = self._times(given, "given")
        if given.size != 1 and times.size not in (1, given.size):
            raise ValueError(
                f"`given` must be one time or one for each of the {times.size} `times`."
            )
        survived = self._value("survival", given)
        if np.any(survived == 0):
            raise ValueError(
                f"Nobody survives to `given={given[survived == 0][0]:g}` on this curve."
            )
        return self._value("survival", np.maximum(times, given)) / survived

    def predict_density(self, times: Any) -> FloatArray:
        """The density of lifetimes, -S'(t)."""
        return self._value("density", self._times(times, "times"))

    def predict_hazard(self, times: Any) -> FloatArray:
        """The density over the survival; infinite where nobody survives."""
        return self._value("hazard", self._times(times, "times"))

    def predict_cumulative_hazard(self, times: Any) -> FloatArray:
        """-log S(t)."""
        return self._value("cumulative_hazard", self._times(times, "times"))

    def quantile(self, p: Any) -> Any:
        """The first time at which S(t) <= 1 - p, for each p; infinite if there is none."""
        levels = self._times(p, "p")
        if np.any((levels < 0) | (levels > 1)):
            raise ValueError(f"`p` must lie between 0 and 1; got {p!r}.")
        return _shaped_like(p, self._value("quantile", levels))

    def restricted_mean(self, tau: Any) -> Any:
        """The mean of min(T, tau), which is the area under S up to `tau`."""
        return _shaped_like(tau, self._value("restricted_mean", self._horizons(tau, "tau")))

    def remaining_life(self, at: Any) -> Any:
        """The mean of T - at among those with T > at; 0 where nobody survives."""
        return _shaped_like(at, self._value("remaining_life", self._horizons(at, "at")))

    def _horizons(self, value: Any, name: str) -> FloatArray:
        times = self._times(value, name)
        if np.any((times < 0) | np.isinf(times)):
            raise ValueError(f"`{name}` must be finite and not negative; got {value!r}.")
        return times

    @property
    def mean_(self) -> float:
        """The mean lifetime."""
        return self._value("mean", np.zeros(1)).item()

    @property
    def median_(self) -> float:
        """The median lifetime."""
        return self._value("quantile", np.array([0.5])).item()

    def _band_target(self, times: Any, curve: str | None) -> Target:
        check_is_fitted(self)
        curve = self._predicts if curve is None else curve
        check_choice("curve", curve, CURVES)
        if times is None:
            # Hazards are lost in noise well before the curve itself runs out.
            share = np.array([0.995 if curve in ("survival", "density") else 0.95])
            last = min(self._curves.quantile(share).item(), self._curves.end, self._curves.data_end)
            times = np.linspace(self._curves.knots[0], last, _DEFAULT_POINTS)
        target = Target(curve, self._times(times, "times"))
        if target.points.size == 0:
            raise ValueError("`times` is empty.")
        return target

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
        """Bootstrap limits for a curve, with the bandwidth held at `bandwidth_`.

        The limits show sampling noise, not the bias of smoothing.

        Parameters
        ----------
        times : array-like, optional
            By default, 200 even points over the range that the data support.
        curve : {"survival", "density", "hazard", "cumulative_hazard"}, optional
            By default, what `predict` gives.
        confidence_level : float, default=0.95
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            Whether the level holds at each time, or at all of them at once.
        method : {"auto", "normal", "percentile", "basic", "studentized"}, default="auto"
            "auto" is the percentile method, widened where needed to hold the estimate.
            "studentized" resamples each resample 30 times, and takes that much longer.
        n_resamples : int, default=1000
        n_jobs : int, optional
            joblib workers. The result does not depend on it.
        random_state : int, Generator or RandomState, optional
        progress : bool or "auto", default="auto"
            Show a progress bar; "auto" does so on a terminal once the work proves long.
        """
        target = self._band_target(times, curve)
        plan = Plan(confidence_level, kind, method, n_resamples, n_jobs, random_state, progress)
        estimate = target.estimate(self._curves)
        (replicates,) = resample_fit(self._recipe, self._curves, [target], plan)
        return make_band(target, self._curves, estimate, replicates, plan)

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
        """Bootstrap limits for a statistic, with the bandwidth held at `bandwidth_`.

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
        check_is_fitted(self)
        if tau is not None and np.ndim(tau) == 0:
            tau = self._horizons(tau, "tau").item()
        target = Target.statistic(statistic, p, tau)
        plan = Plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        estimate = target.estimate(self._curves)
        (replicates,) = resample_fit(self._recipe, self._curves, [target], plan)
        return make_interval(statistic, target, self._curves, estimate, replicates, plan)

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
        times = self._times(times, "times")
        plan = Plan(
            confidence_level, "pointwise", method, n_resamples, n_jobs, random_state, progress
        )
        return summarise(self._recipe, self._curves, self._facts, times, plan)

    def plot(
        self,
        ax: Any = None,
        *,
        times: Any = None,
        curve: str | None = None,
        band: bool = True,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        method: str = "auto",
        n_resamples: int = 1000,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        progress: bool | str = "auto",
        **style: Any,
    ) -> Any:
        """Draw the curve and, unless `band` is false, its band. Return the matplotlib axes.

        The arguments are those of `confidence_band`, with a fixed seed. Any others, such as
        `color` and `label`, go to `Axes.plot`.
        """
        check_flag("band", band)
        target = self._band_target(times, curve)
        if not band:
            estimate = target.estimate(self._curves)
            return draw_curve(ax, target.name, target.points, estimate, None, style)
        return self.confidence_band(
            target.points,
            curve=target.name,
            confidence_level=confidence_level,
            kind=kind,
            method=method,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=random_state,
            progress=progress,
        ).plot(ax, **style)


def _shaped_like(argument: Any, values: FloatArray) -> Any:
    """A float for a scalar argument, as NumPy's own functions give."""
    return values.item() if np.ndim(argument) == 0 else values
