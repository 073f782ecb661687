"""How rows came to be recorded: the sampling, the onset rate, onset error, rounding and heaping."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import expit, exprel

from recsurv._data.cohort import Rows
from recsurv._data.heaping import Heaping
from recsurv._data.rounding import Rounding
from recsurv._utils.arguments import check_distribution
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, Distribution, FloatArray

_TAIL_PROBABILITIES = expit(-np.array([27.6, 18, 12, 8, 5.4, 3.6, 2.2, 1]))

#: Over the trend, these are the times between which its exponential is nearly a polynomial.
_TREND_BREAKS = np.arange(3.0, 40, 3)

Grid = TypeVar("Grid")
Integrals = TypeVar("Integrals")


def smooth_pieces(distribution: Distribution) -> FloatArray:
    """Quantiles between which a distribution is smooth, out to its ends or to 1e-12 of its mass."""
    tails = _TAIL_PROBABILITIES
    with np.errstate(all="ignore"):
        points = np.r_[
            distribution.support(), distribution.ppf(np.append(tails, 0.5)), distribution.isf(tails)
        ]
    return np.unique(points[np.isfinite(points)])


@stored_as("entry_distribution")
@dataclass(frozen=True)
class EntryDistribution:
    """The time from onset to recruitment in the population, before selection.

    Unless it is `known`, its density is exp(`trend` a) from `low` to `high`. By default that is 1
    for ever, which is a constant onset rate.
    """

    known: Distribution = None
    low: float = 0.0
    high: float = np.inf
    trend: float = 0.0

    @classmethod
    def of(cls, known: Distribution) -> "EntryDistribution":
        """Check the argument `entry_distribution`, which may be None."""
        if known is None:
            return cls()
        check_distribution("entry_distribution", known, "scipy.stats.uniform(0, 5)")
        if not known.sf(0) > 0:
            raise ValueError("`entry_distribution` must give some probability to times above 0.")
        low, high = map(float, known.support())
        return cls(known, max(low, 0.0), high)

    @property
    def flat(self) -> bool:
        return self.known is None and not self.trend

    @property
    def growth(self) -> float:
        """That of the onset rate in calendar time, which runs against the backward time."""
        return 0.0 - self.trend

    @cached_property
    def breaks(self) -> FloatArray:
        """The times at which a quadrature should be cut. A tabulated density brings its own."""
        if self.known is None:
            return _TREND_BREAKS / abs(self.trend) if self.trend else np.empty(0)
        return self.known.breaks if hasattr(self.known, "breaks") else smooth_pieces(self.known)

    def density(self, a: FloatArray) -> FloatArray:
        """Where the density is flat, the result is a single 1, to be broadcast."""
        if self.known is not None:
            return np.nan_to_num(self.known.pdf(a), posinf=0.0)
        return np.exp(self.trend * np.clip(a, self.low, self.high)) if self.trend else np.ones(1)

    def probability(self, low: FloatArray | float, high: FloatArray) -> FloatArray:
        if self.known is not None:
            return self.known.cdf(high) - self.known.cdf(low)
        if self.flat:
            return high - low
        return (high - low) * exprel(self.trend * (high - low)) * self.density(np.asarray(low))


@stored_as("censoring_distribution")
@dataclass(frozen=True)
class CensoringDistribution:
    """The true censoring time of incident cases, which the error shifts as it does a lifetime."""

    times: FloatArray
    density: FloatArray
    survival: FloatArray


@stored_as("observation_model")
@dataclass(frozen=True, kw_only=True)
class ObservationModel:
    """By default, rows are conditioned on their entry and report their durations exactly."""

    #: Whether to condition on each entry, where the alternative is to model it by `entry`.
    conditional: bool = True
    entry: EntryDistribution = field(default_factory=EntryDistribution)
    error: Distribution = None  #: of reported minus true duration
    error_quantiles: Any = None  #: the same as `ErrorQuantiles`, for the grid integrator
    berkson: bool = False
    late_onset: str = "clip"
    #: That of incident cases, whose censoring times a classical error shifts too.
    censoring: CensoringDistribution | None = None
    zero_entry_is_incident: bool = False
    rounding: Rounding = field(default_factory=Rounding)
    heaping: Heaping | None = None
    #: Above 0 if the onset rate's growth is estimated. Times this, it is one more parameter.
    growth_unit: float = 0.0

    def with_growth(self, growth: float) -> "ObservationModel":
        """The same model with the onset rate's growth known."""
        return replace(self, entry=EntryDistribution(trend=0.0 - growth), growth_unit=0.0)

    @property
    def knows_onsets(self) -> bool:
        """Whether rows that cannot be conditioned on their entry have a distribution of onsets."""
        return not self.conditional or self.entry.known is not None

    @property
    def entry_is_of_reports(self) -> bool:
        """Under Berkson's model, a known entry distribution is that of the reported times."""
        return self.berkson and self.error is not None and not self.entry.flat

    @cached_property
    def clips_late_onsets(self) -> bool:
        """Whether some reported backward times fall below 0, and are recorded as 0."""
        return self.late_onset == "clip" and not self.entry_is_of_reports and self.error.cdf(0) > 0

    @property
    def redraws_late_onsets(self) -> bool:
        """Whether a report below 0 is drawn again, which makes the others more probable."""
        return self.late_onset == "truncate" and not self.berkson

    def conditions_on_entry(self, rows: Rows) -> BoolArray:
        """The rows whose likelihood is conditional on their entry.

        Right truncation may be on the calendar or on the lifetime, and only given the entry are
        the two the same. So truncated rows are conditioned on theirs under any sampling.
        """
        if not rows.has_intervals:
            return ~rows.incident & self.conditional
        can = ~rows.incident & ~rows.onset_unknown & rows.followed
        return can & (self.conditional | rows.truncated)

    def describe_sampling(self, rows: Rows) -> str:
        """The assumption about these rows that a summary states."""
        if rows.incident.all():
            return "incident cohort"
        if np.all(rows.incident | self.conditions_on_entry(rows)):
            return "independent entry"
        if self.entry.known is not None:
            return "known entry distribution"
        return "constant onset rate" if self.entry.flat else "exponential trend in the onset rate"


@dataclass(frozen=True)
class OnsetIntegrator(ABC, Generic[Grid, Integrals]):
    """Integrates the true onset out of each row's likelihood.

    The likelihood is the probability of what was recorded over the probability of being sampled.
    Each is linear in the lifetime density and survival function. The kernel mixture needs them
    for hundreds of components at once, so it uses a fixed grid. A lifetime model has few
    parameters and needs more digits, so it uses Gauss quadrature on a mesh that follows the fit.
    """

    observation: ObservationModel

    @abstractmethod
    def integrate(self, rows: Rows, grid: Grid) -> Integrals:
        """The numerator and the denominator of each row's likelihood."""
