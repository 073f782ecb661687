"""Heaping: some answers were rounded to a coarser step than the rest, and none says which.

As in Heitjan and Rubin (1990), the step follows an ordered logit in the logarithm of the true
duration, so that longer durations can get coarser steps. No answer is heaped to 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import expit, xlogy

from recsurv._observation.rounding import off_lattice
from recsurv._sample.rows import Rows
from recsurv._utils import thresholds
from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.newton import Derivatives, newton_maximize
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import is_number, warn
from recsurv.exceptions import HeapingWarning

#: The mean and standard deviation of a normal prior on the slope, on the first threshold, and on
#: the logarithm of each gap between thresholds. It matters only where a step has next to no heaps.
_SLOPE_PRIOR, _THRESHOLD_PRIOR, _GAP_PRIOR = (1.5, 1.5), (1.0, 4.0), (0.3, 1.5)
_DIFFERENCE = 1e-3  # a shorter one has less bias, but more rounding error in the Hessian
_TOLERANCE, _MAX_STEPS = 1e-9, 60
_MIN_TO_TELL = 30  # answers; fewer may all be heaped by chance

#: The round numbers of days, weeks, months, years and plain counts, in steps of the answers.
_ROUND_NUMBERS = (2, 3, 4, 5, 6, 7, 10, 12, 15, 30, 50, 52, 60, 100, 365)
_MAX_MULTIPLE = 100_000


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
        return lower + self.proportion_below * np.where(np.isinf(upper), 0, upper - lower)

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
        An answer with no upper end is at a top code, and comes of all that is rounded to the code
        or above. The code is above `lower` unless answers were rounded down.
        """
        answers, applies = self.answers(lower, upper), self.applies(lower, upper)
        half = self.steps[:, np.newaxis] / 2 * self.may_be_heaped(lower, upper)
        steps = self.steps[:, np.newaxis]
        to_code = (
            np.ceil(lower / steps + (1e-6 if self.proportion_below else -1e-6)) - 0.5
        ) * steps
        return (
            np.vstack(
                [lower, np.select([applies, np.isinf(upper)], [answers - half, to_code], lower)]
            ),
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
        size = self.parameters.size
        unit = _DIFFERENCE / 2 * np.eye(size)
        corners = np.array([a * unit[:, None] + b * unit for a, b in product((1, -1), (1, -1))])
        stencil, place = np.unique(corners.reshape(-1, size) + 0.0, axis=0, return_inverse=True)

        def by_differences(point: FloatArray) -> Derivatives:
            values = log_likelihood(point + stencil) + self.log_prior(point + stencil)
            up, mixed, other, down = values[place].reshape(corners.shape[:-1])
            curvature, axes = np.linalg.eigh(
                np.nan_to_num(mixed + other - up - down) / _DIFFERENCE**2
            )
            # A step with next to no heaps leaves the likelihood level, but for noise.
            information = axes * np.maximum(np.abs(curvature), 0.01) @ axes.T
            return Derivatives.checked(
                mixed[0, 0], np.diag(up - down) / (2 * _DIFFERENCE), information
            )

        found = newton_maximize(
            by_differences, self.parameters, tol=_TOLERANCE, max_iter=_MAX_STEPS
        )
        if not np.isfinite(found.derivatives.value):
            return self, np.full((size, size), np.nan)
        return replace(self, parameters=found.parameters), found.derivatives.information

    def report(self, proportions: FloatArray) -> dict[float, float]:
        """An estimator's `heaping_`, from the proportion of the answers at each step."""
        return dict(zip(self.steps.tolist(), proportions.tolist(), strict=True))


def _prior(n_steps: int) -> FloatArray:
    return np.array([_SLOPE_PRIOR, _THRESHOLD_PRIOR, *[_GAP_PRIOR] * (n_steps - 1)]).T


def warn_of_heaps(
    lower: FloatArray,
    upper: FloatArray,
    rows: Rows,
    answered: BoolArray,
    declared: Heaping | None,
    remedy: str = "",
) -> bool:
    """The `answered` rows lie between these bounds, which may be equal. Say if that warned."""
    known = np.empty(0) if declared is None else declared.steps
    found = find_heaps(lower, upper, rows, answered)
    if steps := [step for step in found if off_lattice(np.array(step), known).all()]:
        named, every = (
            [f"{step:.6g}" for step in own] for own in (steps, sorted([*steps, *known]))
        )
        argument = f"({', '.join(every)}{',' * (len(every) == 1)})"
        warn(
            f"The durations heap at multiples of {' and '.join(named)}, as if some were rounded "
            f"more coarsely than others. That biases the curve. Allow for it with "
            f"`heaping={argument}`{remedy}.",
            HeapingWarning,
        )
    return bool(steps)


def find_heaps(
    lower: FloatArray, upper: FloatArray, rows: Rows, answered: BoolArray
) -> list[float]:
    """Only the answers of the finest resolution are examined, with no sampling weights."""
    if rows.count.max() < thresholds.MIN_TIED and np.all(
        lower[1:] > lower[:-1]
    ):  # no ties, at a glance
        return []
    later = np.flatnonzero(answered & (lower > 0))
    if later.size < 2:
        return []
    lower, count = lower[later], rows.count[later]
    width = upper[later] - lower
    finest = width <= width.min() * (1 + 1e-6) + 1e-9 * lower
    values, place = ranked(lower[finest])
    count, unit = totals_by(place, count[finest], values.size), float(width.min())
    if values.size < 2:
        return []
    count[-1] = count[-2:].min()  # a pile at the largest value is a top code or a study's end
    if count.max() < thresholds.MIN_TIED:
        return []
    if not unit and off_lattice(values, unit := float(np.diff(values).min())).any():
        return _lattice_of_ties(values, count)
    if values[-1] > _MAX_MULTIPLE * unit:
        return _lattice_of_ties(values, count)
    # The recorded value is at either end of its interval, or in the middle.
    options = [values + below * unit for below in ((0, 0.5, 1) if width.min() else (0,))]
    found = [
        _forward_selection(totals_by(np.round(each / unit).astype(int), count, 0))
        for each in options
        if not off_lattice(each, unit).any()
    ]
    return [unit * step for step in max(found, default=(0, []))[1]]


def _lattice_of_ties(values: FloatArray, count: FloatArray) -> list[float]:
    """The step of the tied values among exact times, unless ties are the rule."""
    heaps = values[count >= thresholds.MIN_TIED]
    tied = count[count >= thresholds.MIN_TIED].sum() / count.sum()
    if heaps.size < 2 or tied < 2 * thresholds.HEAP_PROPORTION or np.mean(count == 1) < 0.8:
        return []
    step = float(np.diff(heaps, prepend=0).min())
    return [] if off_lattice(heaps, step).any() or step < heaps[-1] / 100 else [step]


def _forward_selection(count: FloatArray) -> tuple[float, list[int]]:
    """Add steps while they gain, and return the gain too.

    A multiple is compared with its two neighbours. On a smooth curve it has a third of the three's
    answers, or fewer. Each takes the proportion of the coarsest step that divides it.
    """
    # A window may cut the counts off at either end, so the neighbour within stands for both.
    count, first = np.append(count, count[-2]), int(np.argmax(count > 0))
    count[max(first - 1, 0)] = count[first + 1]
    value, own, around = np.arange(3, count.size - 1), count[3:-1], count[2:-2] + count[4:]

    def gain_of(steps: list[int]) -> float:
        """The gain in log-likelihood; -inf unless each step's heaps are plain."""
        gain, left = 0.0, np.ones(value.size, dtype=bool)
        for step in sorted(steps, reverse=True):
            at = left & (value % step == 0)
            heaped, others, left = own[at].sum(), around[at].sum(), left & ~at
            excess, total = heaped - others / 2, heaped + others + 1e-300
            if (
                2 * heaped <= thresholds.HEAP_RATIO * (others + 1)
                or excess < thresholds.HEAP_PROPORTION * count.sum()
            ):
                return -np.inf
            gain += xlogy(heaped, 3 * heaped / total) + xlogy(others, 1.5 * others / total)
        return gain

    chosen: list[int] = []
    best = 0.0
    while True:
        gain, step = max((gain_of([*chosen, s]), s) for s in _ROUND_NUMBERS if s not in chosen)
        if gain < best + thresholds.HEAP_GAIN:
            break
        best, chosen = gain, [*chosen, step]
    # Later heaps stand higher above their neighbours, even if all have one step. So a multiple of
    # another step is judged by that step's heaps instead.
    finest = [step for step in chosen if not any(step % s == 0 for s in chosen if s < step)]
    coarser = {
        step
        for fine in finest
        for step in {*chosen, 2 * fine} & set(_ROUND_NUMBERS)
        if step > fine and step % fine == 0 and _stand_out(count[::fine], step // fine)
    }
    return best, sorted({*finest, *coarser})


def _stand_out(heaps: FloatArray, period: int) -> bool:
    """Whether the heaps at multiples of `period` are plainly higher than those beside them."""
    heaps, at = np.append(heaps, 0), np.arange(period, heaps.size, period)
    own, around = heaps[at].sum(), np.sum(heaps[at - 1] + heaps[at + 1])
    return bool(
        2 * own > thresholds.HEAP_RATIO * around
        and 2 * own - around > 3 * np.sqrt(4 * own + around)
    )
