"""The questions that every fitted estimator answers from its curve alone."""

from typing import Any, ClassVar

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from recsurv._typing import FloatArray, TableLike
from recsurv.cohort.observations import lower_ends, read_given, read_prediction_times, read_times
from recsurv.cohort.reader import Reading
from recsurv.cohort.tables import as_frame
from recsurv.curves.base import Curves
from recsurv.inference.targets import Target

NO_DENSITY = (
    "A step curve has no density or hazard. Use KernelHazard or LyndenBellKDE, which smooth it."
)


def _is_smooth(model: "CurveSurface") -> bool:
    if model._steps:
        raise AttributeError(NO_DENSITY)
    return True


class CurveSurface:
    """Predictions, quantiles and means, each a thin call on the fitted curve."""

    #: The cohort column that the estimator is about, and the curve that `predict` gives.
    _duration: ClassVar[str]
    _predicts: ClassVar[str]
    _steps: ClassVar[bool] = False

    _curves: Curves
    _dated: bool

    def _times(self, times: Any, name: str) -> FloatArray:
        check_is_fitted(self)
        return read_times(times, name, dated=self._dated)

    def _value(self, name: str, points: FloatArray) -> FloatArray:
        check_is_fitted(self)
        return Target(name, points).estimate(self._curves)

    def predict(self, X: TableLike) -> FloatArray:
        """The curve that the estimator is for, which its docstring names.

        `X` holds plain times, or cohort rows, which are read at the duration that was fitted
        (at the lower end, if it is an interval).
        """
        return self._value(self._predicts, self._durations_in(X))

    def _durations_in(self, X: TableLike) -> FloatArray:
        check_is_fitted(self)
        return read_prediction_times(X, self._duration, self._times_of_rows, dated=self._dated)

    def _times_of_rows(self, reading: Reading) -> FloatArray:
        return lower_ends(reading, self._duration)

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

    def _survival_by_row(self, X: TableLike, times: Any, given: Any) -> FloatArray:
        """Rows by times, as from a regression. A row that should not have survived does not."""
        times, size = self._times(times, "times"), len(as_frame(X))
        survival = np.tile(self._value("survival", times), (size, 1))
        if (given := read_given(given, size, dated=self._dated)) is None:
            return survival
        survived = self._value("survival", given)[:, np.newaxis]
        ratio = np.divide(survival, survived, out=0 * survival, where=survived > 0)
        return np.where(times > given[:, np.newaxis], ratio, 1.0)

    @available_if(_is_smooth)
    def predict_density(self, times: Any) -> FloatArray:
        """The density of lifetimes, -S'(t)."""
        return self._value("density", self._times(times, "times"))

    @available_if(_is_smooth)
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


def _shaped_like(argument: Any, values: FloatArray) -> Any:
    """A float for a scalar argument, as NumPy's own functions give."""
    return values.item() if np.ndim(argument) == 0 else values
