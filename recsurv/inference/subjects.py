"""What is asked of a regression: a quantity for each subject, or the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Band, Interval, Limits
from recsurv.inference.targets import MASS_WORTH_A_WARNING, Target

_POINTS_AT_ONCE = 20_000


class Coefficients(Target):
    """Its points are the positions of the columns."""

    def __call__(self, curves: Any) -> FloatArray:
        return curves.coefficients[:, self.points.astype(int)]

    def range(self, curves: Curves) -> tuple[float, float]:
        return -np.inf, np.inf


@dataclass(frozen=True)
class SubjectTarget(Target):
    """Each subject has the same number of points, and they are listed subject by subject."""

    covariates: FloatArray
    labels: pd.Index
    #: For survival and the cumulative hazard, the time that each subject is known to have reached.
    given: FloatArray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), self.points.size // len(self.labels)

    def _by_point(self, values: Any) -> Any:
        return np.repeat(values, self.shape[1], axis=-1)

    def _hazard_to(self, curves: Any, times: FloatArray) -> FloatArray:
        """Each subject's cumulative hazard at one time of its own."""
        return curves.of(self.covariates, np.arange(times.size)).cumulative_hazard(times)

    def __call__(self, curves: Any) -> FloatArray:
        own = curves.of(self.covariates, self._by_point(np.arange(len(self.labels))))
        if self.given is None:
            return own.mean() if self.name == "mean" else getattr(own, self.name)(self.points)
        ahead = self.points > self._by_point(self.given)
        with np.errstate(invalid="ignore"):
            spent = self._by_point(self._hazard_to(curves, self.given))
            hazard = np.where(np.isinf(spent), np.inf, own.cumulative_hazard(self.points) - spent)
        hazard = np.maximum(hazard, 0, out=hazard, where=~np.isnan(hazard))
        hazard[:, ~ahead] = 0
        return np.exp(-hazard) if self.name == "survival" else hazard

    def extrapolates(self, curves: Curves, values: FloatArray) -> bool:
        end = curves.data_end
        if np.isinf(end):
            return False
        if self.name == "quantile":
            return bool(np.any(values > end))
        whole = self.name in ("mean", "remaining_life")
        late = whole | (self.points > end * (1 + 1e-9))
        if not late.any():
            return False
        given = self.points.reshape(self.shape).max(axis=1) if whole else self.given
        at_end = np.full(len(self.labels), end)
        left = replace(self, name="survival", points=at_end, given=given)(curves)[0]
        return bool(np.any(late & self._by_point(left > MASS_WORTH_A_WARNING)))

    def pieces(self, plan: Plan) -> list["SubjectTarget"]:
        """A simultaneous band holds for each subject on its own, so then each is a piece."""
        subjects, width = self.shape
        step = max(_POINTS_AT_ONCE // width, 1) if plan.kind == "pointwise" else 1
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

    def _joined(self, pieces: Sequence[Limits], shape: tuple[int, ...]) -> dict[str, Any]:
        fields = vars(pieces[0]).copy()
        for name in ("lower", "upper", "std_error", "replicates"):
            values = np.concatenate([getattr(piece, name) for piece in pieces], axis=-1)
            fields[name] = values.reshape(values.shape[:-1] + shape)
        return fields

    def band(self, pieces: Sequence[Limits], estimate: FloatArray, plan: Plan) -> Band:
        fields, times = self._joined(pieces, self.shape), self.points.reshape(self.shape)
        if plan.kind != "pointwise" and len(pieces) > 1:
            fields["critical_value"] = None
        return Band(
            times=times[0] if np.all(times == times[0]) else times,
            estimate=estimate.reshape(self.shape),
            curve=self.name,
            kind=plan.kind,
            confidence_level=plan.confidence_level,
            subjects=self.labels,
            **fields,
        )

    def interval(
        self, pieces: Sequence[Limits], statistic: str, estimate: FloatArray, plan: Plan
    ) -> Interval:
        fields = self._joined(pieces, self.shape[:1])
        del fields["critical_value"]
        return Interval(
            estimate=estimate, statistic=statistic, confidence_level=plan.confidence_level, **fields
        )
