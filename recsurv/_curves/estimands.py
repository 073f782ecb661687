"""The quantities that are estimated from a batch of curves, and given confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from recsurv._curves.base import CURVES, QUANTILE_TOLERANCE, Curves
from recsurv._curves.step import IntervalCurves
from recsurv._utils.state import fields_of
from recsurv._utils.typing import FloatArray, Index

#: A curve with less survival than this at the end of the data has nothing to extrapolate. A
#: smaller value would warn for nearly every model, whose curves never quite reach 0.
NEGLIGIBLE_TAIL_MASS = 0.005

_POINTS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Estimand:
    """A method of the curves, with the points it is taken at."""

    name: str
    points: FloatArray
    #: For a probability, the cumulative hazard or a quantile, a time that has been survived to:
    #: one for all the points, or one for each.
    given: FloatArray | None = field(default=None, kw_only=True)

    def __call__(self, curves: Curves) -> FloatArray:
        """One row per curve, one column per point."""
        if self.name == "mean":
            return curves.mean()[:, np.newaxis]
        return self._of(curves)

    def _of(self, curves: Curves) -> FloatArray:
        if self.given is None:
            return getattr(curves, self.name)(self.points)
        if self.name == "quantile":
            return curves.quantile(self.points, self.survived)
        with np.errstate(invalid="ignore"):
            spent = self._hazard_to_given(curves)
            hazard = curves.cumulative_hazard(self.points) - spent
        hazard = np.where(np.isinf(spent), np.inf, hazard)
        hazard = np.maximum(hazard, 0, out=hazard, where=~np.isnan(hazard))
        hazard[:, self.points <= self.survived] = 0
        return np.exp(-hazard) if self.name == "survival" else hazard

    def _hazard_to_given(self, curves: Curves) -> FloatArray:
        return curves.cumulative_hazard(self.survived)

    @property
    def survived(self) -> FloatArray:
        """For each point, the time `given`; or 0."""
        return np.broadcast_to(0.0 if self.given is None else self.given, self.points.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape

    def pieces(self, kind: str = "pointwise") -> Sequence["Estimand"]:
        """The parts of the points whose confidence bounds are found separately."""
        return [self]

    def extremes(self, curves: Curves) -> list["Estimand"]:
        """The quantity, and its other extreme if the times of the steps are not unique."""
        ambiguous = isinstance(curves, IntervalCurves) and curves.is_ambiguous
        return [self, EarliestEstimand(**fields_of(self))] if ambiguous else [self]

    def data_end(self, curves: Curves) -> FloatArray | float:
        return curves.data_end

    def extrapolates(self, curves: Curves, values: FloatArray) -> bool:
        if np.isinf(curves.data_end):
            return False
        if self.name in ("mean", "remaining_life"):
            return self.name != "mean" or curves.known_mean is None
        if self.name == "quantile":
            at_end = np.full(self.points.size, curves.data_end)
            left = Estimand("survival", at_end, given=self.given)(curves)[0]
            unreached = left > 1 - self.points + QUANTILE_TOLERANCE
            return bool(np.any(unreached & (values >= curves.data_end)))
        return bool(np.any(self.points > curves.data_end * (1 + 1e-9)))

    def range(self, curves: Curves) -> tuple[FloatArray | float, FloatArray | float]:
        """What the quantity can be. A curve that may rise has fewer bounds."""
        if self.name == "quantile":
            return np.maximum(self.survived, 0), np.inf
        if self.name == "cure_fraction":
            return 0.0, 1.0
        if self.name in CURVES and self.name != "survival" and not curves.proper:
            return -np.inf, np.inf
        if curves.proper and self.name in ("survival", "restricted_mean"):
            return 0.0, 1.0 if self.name == "survival" else self.points
        return 0.0, np.inf


class EarliestEstimand(Estimand):
    """The same quantity, with each mass at the start of the interval that it may lie in."""

    def __call__(self, curves: Curves) -> FloatArray:
        return super().__call__(curves.earliest if isinstance(curves, IntervalCurves) else curves)


@dataclass(frozen=True)
class CauseEstimand(Estimand):
    """The "cumulative_incidence" of one of several causes, or the "time_lost" to it."""

    cause: Any

    def __call__(self, curves: Curves) -> FloatArray:
        method = partial(getattr(curves, self.name), cause=self.cause)
        if self.given is None:
            return method(self.points)
        later, survived = method(self.points) - method(self.given), curves.survival(self.given)
        return np.clip(later / np.where(survived > 0, survived, np.nan), 0, 1)

    def range(self, curves: Curves) -> tuple[float, FloatArray | float]:
        return 0.0, self.points if self.name == "time_lost" else 1.0


class Coefficients(Estimand):
    """Its points are the positions of the columns."""

    def __call__(self, curves: Any) -> FloatArray:
        return curves.coefficients[:, self.points.astype(int)]

    def range(self, curves: Curves) -> tuple[float, float]:
        return -np.inf, np.inf


@dataclass(frozen=True)
class SubjectEstimand(Estimand):
    """Each subject has the same number of points, and they are listed subject by subject.

    `given` has one time for each subject.
    """

    covariates: FloatArray
    labels: Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), self.points.size // len(self.labels)

    def _by_point(self, values: Any) -> Any:
        return np.repeat(values, self.shape[1], axis=-1)

    @property
    def survived(self) -> FloatArray:
        return super().survived if self.given is None else self._by_point(self.given)

    def _hazard_to_given(self, curves: Any) -> FloatArray:
        once_each = replace(curves, subject=np.arange(len(self.labels)))
        return self._by_point(once_each.cumulative_hazard(self.given))

    def __call__(self, curves: Any) -> FloatArray:
        own = curves.of(self.covariates, self._by_point(np.arange(len(self.labels))))
        return own.mean() if self.name == "mean" else self._of(own)

    def data_end(self, curves: Any) -> FloatArray:
        """Each subject's, since a stratum has its own."""
        subjects = np.arange(len(self.labels))
        return np.broadcast_to(curves.of(self.covariates, subjects).data_end, subjects.shape)

    def extrapolates(self, curves: Curves, values: FloatArray) -> bool:
        if np.isinf(curves.data_end):
            return False
        end = self._by_point(at_end := self.data_end(curves))
        whole = self.name in ("mean", "remaining_life")
        late = values > end if self.name == "quantile" else whole | (self.points > end * (1 + 1e-9))
        if not late.any():
            return False
        if self.name == "quantile" and not (curves.has_cure and np.isinf(values[late]).all()):
            return True
        given = self.points.reshape(self.shape).max(axis=1) if whole else self.given
        left = replace(self, name="survival", points=at_end, given=given)(curves)[0]
        if curves.has_cure:  # that the cured stay so is the model itself
            left -= replace(self, name="survival", points=at_end + np.inf, given=given)(curves)[0]
        return bool(np.any(late & self._by_point(left > NEGLIGIBLE_TAIL_MASS)))

    def pieces(self, kind: str = "pointwise") -> list["SubjectEstimand"]:
        """A simultaneous band holds for each subject on its own, so then each is a piece."""
        subjects, width = self.shape
        step = max(_POINTS_AT_ONCE // width, 1) if kind == "pointwise" else 1
        return [
            replace(
                self,
                points=self.points[k * width : (k + step) * width],
                covariates=self.covariates[k : k + step],
                labels=self.labels[k : k + step],
                given=None if self.given is None else self.given[k : k + step],
            )
            for k in range(0, subjects, step)
        ]
