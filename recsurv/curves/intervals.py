"""Step curves whose steps are known only to lie within intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.curves.base import average_hazard
from recsurv.curves.step import StepCurves
from recsurv.numerics.npmle.masses import Masses
from recsurv.numerics.sample import TIE_TOLERANCE, sums_from


@stored_as("interval_curves")
@dataclass(frozen=True, kw_only=True)
class IntervalCurves(StepCurves):
    """Each step is at the end of its interval, which gives the highest curve that fits as well."""

    #: The lowest: each step is at the start. Mass past the end follows the tail in both.
    earliest: StepCurves

    @property
    def in_doubt(self) -> bool:
        return not np.array_equal(self.knots, self.earliest.knots)

    @classmethod
    def of(
        cls, fits: Sequence[Masses | None], begin: float, end: float, tail: str, data_end: float
    ) -> "IntervalCurves":
        """A fit that is None gives a curve of NaN."""

        def curves(steps: list[FloatArray]) -> StepCurves:
            times = np.unique(np.concatenate(steps))
            times = times[np.isfinite(times)]
            mass = np.full((len(fits), times.size + 1), np.nan)
            for row, fit in enumerate(fits):
                if fit is not None:
                    places = np.searchsorted(times, steps[row])
                    mass[row] = np.bincount(places, fit.mass, times.size + 1)
            knots = np.concatenate([[begin], np.maximum(times, begin), [end]])
            sums = sums_from(mass)[:, np.append(np.arange(times.size + 1), times.size)]
            survival = sums / sums[:, :1]
            with np.errstate(divide="ignore"):
                cumulative = 0.0 - np.log(survival)
            rate = average_hazard(knots, cumulative[:, -1])
            return StepCurves(knots, survival, tail, rate, data_end, cumulative=cumulative)

        latest, earliest = [], []
        for fit in fits:
            first, last, upper = (
                np.empty((3, 0)) if fit is None else (fit.first, fit.last, fit.upper)
            )
            left = upper > end * (1 + TIE_TOLERANCE)
            latest.append(np.where(left, np.inf, np.minimum(last, end)))
            earliest.append(np.where(left, np.inf, np.minimum(first, end)))
        return cls(**vars(curves(latest)), earliest=curves(earliest))
