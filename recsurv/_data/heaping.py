"""Heaping: some answers were rounded to a coarser step than the rest, and none says which.

As in Heitjan and Rubin (1990), the step follows an ordered logit in the logarithm of the true
duration, so that longer durations can get coarser steps. No answer is heaped to 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import expit

from recsurv._data.rounding import off_lattice
from recsurv._utils.arguments import is_number
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray

#: The mean and standard deviation of a normal prior on the slope, on the first threshold, and on
#: the logarithm of each gap between thresholds. It matters only where a step has next to no heaps.
_SLOPE_PRIOR, _THRESHOLD_PRIOR, _GAP_PRIOR = (1.5, 1.5), (1.0, 4.0), (0.3, 1.5)
_DIFFERENCE = 1e-3  # a shorter one has less bias, but more rounding error in the Hessian
_MAX_STEPS = 60
_MIN_TO_TELL = 30  # answers; fewer may all be heaped by chance


def read_steps(heaping: Any) -> FloatArray:
    """Check the argument `heaping`, and return its steps in order. There may be none."""
    steps = [] if heaping is None else list(heaping) if np.iterable(heaping) else [heaping]
    if isinstance(heaping, str) or not all(is_number(step) and step > 0 for step in steps):
        raise ValueError(
            "`heaping` must be None, or the positive steps to which some answers were rounded, "
            f"such as (6, 12); got {heaping!r}."
        )
    return np.unique(np.array(steps, dtype=float))


@stored_as("heaping")
@dataclass(frozen=True)
class Heaping:
    """Results have a row for the answers that were not heaped, and then one for each step."""

    steps: FloatArray
    #: The slope, the first threshold, and the logarithms of the gaps to the later thresholds.
    parameters: FloatArray
    #: How much of an answer's own rounding interval lies below it: 0 if it was rounded down.
    proportion_below: float

    # For a likelihood, whose rows may have several durations, and answers that are single values.
    duration: str = "entry"
    lattice: float = 0.0  #: the step of those values, if they have one
    #: Where rows are conditioned on their answers: times, and the answers' smooth density at each.
    marginal: FloatArray | None = None

    @classmethod
    def of(
        cls, steps: FloatArray, lower: FloatArray, upper: FloatArray, count: FloatArray, unit: float
    ) -> "Heaping":
        """The model before it is fitted, for answers in these intervals and with this least step.

        Intervals do not say whether they were rounded down or up, but their heaps do.
        """
        if unit and np.any((steps < 1.5 * unit) | off_lattice(steps, unit)):
            raise ValueError(
                f"The durations come in steps of {unit:g}, so each step of `heaping` must be a "
                f"larger multiple of that; got {', '.join(f'{step:g}' for step in steps)}. Give "
                "them in the unit of the durations."
            )
        options = [cls(steps, _prior(steps.size)[0], below) for below in (0.0, 0.5, 1.0)]
        best = max(options, key=lambda each: count @ each.may_be_heaped(lower, upper).any(axis=0))
        fine = best.applies(lower, upper)[0] & (lower > 0)
        if (
            count[fine].sum() >= _MIN_TO_TELL
            and not count[fine] @ ~best.may_be_heaped(lower, upper)[0, fine]
        ):
            raise ValueError(
                f"Every answer is a multiple of {steps[0]:g}, so that is their resolution, and no "
                f"heaping. Declare it with `as_cohort(..., resolution={steps[0]:g}, rounding=)`."
            )
        return best

    def answers(self, lower: FloatArray, upper: FloatArray) -> FloatArray:
        return lower + self.proportion_below * (upper - lower)

    def applies(self, lower: FloatArray, upper: FloatArray) -> BoolArray:
        """For each step, the answers whose own resolution is finer."""
        return self.steps[:, np.newaxis] > (upper - lower) * (1 + 1e-6)

    def may_be_heaped(self, lower: FloatArray, upper: FloatArray) -> BoolArray:
        """For each step, those of them that are a multiple of it."""
        answers, steps = self.answers(lower, upper), self.steps[:, np.newaxis]
        return self.applies(lower, upper) & (answers > steps / 2) & ~off_lattice(answers, steps)

    def sources(self, lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The ends of the range of true durations that each step turns into each answer.

        The range is empty if there is none. A step no coarser than an answer's own changes nothing.
        """
        answers, applies = self.answers(lower, upper), self.applies(lower, upper)
        half = self.steps[:, np.newaxis] / 2 * self.may_be_heaped(lower, upper)
        return (
            np.vstack([lower, np.where(applies, answers - half, lower)]),
            np.vstack([upper, np.where(applies, answers + half, upper)]),
        )

    def probabilities(self, times: FloatArray, parameters: FloatArray | None = None) -> FloatArray:
        """The probability of each step given each true duration, for any batch of parameters."""
        own = (self.parameters if parameters is None else parameters)[..., np.newaxis]
        gaps = np.concatenate([own[..., 1:2, :], np.exp(own[..., 2:, :])], axis=-2)
        logs = np.log(np.maximum(times / self.steps[0], 0.5))
        at_least = expit(own[..., :1, :] * logs - np.cumsum(gaps, axis=-2))
        at_least *= times >= self.steps[:, np.newaxis] / 2
        return -np.diff(at_least, axis=-2, prepend=1.0, append=0.0)

    def differences(self) -> tuple[FloatArray, float]:
        """The parameters with each raised and then each lowered, and the distance between those."""
        moves = _DIFFERENCE * np.eye(self.parameters.size)
        return self.parameters + np.array([moves, -moves]), 2 * _DIFFERENCE

    def log_prior(self, parameters: FloatArray) -> FloatArray:
        mean, deviation = _prior(self.steps.size)
        return -0.5 * np.sum(((parameters - mean) / deviation) ** 2, axis=-1)

    def fitted(self, log_likelihood: Callable[[FloatArray], FloatArray]) -> tuple[Self, FloatArray]:
        """Maximize a log-likelihood that takes rows of parameters. Also return the information."""
        size, point = self.parameters.size, self.parameters
        unit = _DIFFERENCE / 2 * np.eye(size)
        corners = np.array(
            [a * unit[:, np.newaxis] + b * unit for a, b in product((1, -1), (1, -1))]
        )
        stencil, place = np.unique(corners.reshape(-1, size) + 0.0, axis=0, return_inverse=True)
        lengths = 0.5 ** np.arange(8)[:, np.newaxis]

        def objective(rows: FloatArray) -> FloatArray:
            return log_likelihood(rows) + self.log_prior(rows)

        for _ in range(_MAX_STEPS):
            values = objective(point + stencil)[place].reshape(corners.shape[:-1])
            if not np.isfinite(values).all():
                return self, np.full((size, size), np.nan)
            gradient = np.diag(values[0] - values[3]) / (2 * _DIFFERENCE)
            bends = (values[1] + values[2] - values[0] - values[3]) / _DIFFERENCE**2
            curvature, axes = np.linalg.eigh(bends)
            information = axes * np.maximum(np.abs(curvature), 0.01) @ axes.T
            step = np.linalg.solve(information, gradient)
            if (longest := np.abs(step).max()) < 1e-5:
                return replace(self, parameters=point + step), information
            trials = point + lengths * step / max(longest, 1)
            point = trials[np.argmax(objective(trials))]
        return replace(self, parameters=point), information

    def report(self, proportions: FloatArray) -> dict[float, float]:
        """An estimator's `heaping_`, from the proportion of the answers at each step."""
        return dict(zip(self.steps.tolist(), proportions.tolist(), strict=True))


def _prior(n_steps: int) -> FloatArray:
    return np.array([_SLOPE_PRIOR, _THRESHOLD_PRIOR, *[_GAP_PRIOR] * (n_steps - 1)]).T
