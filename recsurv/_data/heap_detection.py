"""Heaps at round numbers that were not declared, and the steps that explain them."""

import numpy as np
from scipy.special import xlogy

from recsurv._data.cohort import Rows
from recsurv._data.heaping import Heaping
from recsurv._data.rounding import off_lattice
from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.warnings import DataWarning, warn

#: The round numbers of days, weeks, months, years and plain counts, in steps of the answers.
_ROUND_NUMBERS = (2, 3, 4, 5, 6, 7, 10, 12, 15, 30, 50, 52, 60, 100, 365)
#: A step must gain this much log-likelihood, make its multiples this many times as frequent as
#: they would be without it, and account for this proportion of the answers.
_MIN_GAIN, _MIN_RATIO, _MIN_PROPORTION = 9.0, 1.5, 0.02
#: Among times that are otherwise all different, a value is a heap if this many share it.
_MIN_TIED = 4
_MAX_MULTIPLE = 100_000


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
            DataWarning,
        )
    return bool(steps)


def find_heaps(
    lower: FloatArray, upper: FloatArray, rows: Rows, answered: BoolArray
) -> list[float]:
    """Only the answers of the finest resolution are examined, with no sampling weights."""
    if rows.count.max() < _MIN_TIED and np.all(lower[1:] > lower[:-1]):  # no ties, at a glance
        return []
    later = np.flatnonzero(answered & (lower > 0))
    if later.size < 2:
        return []
    lower, count = lower[later], rows.count[later]
    width = upper[later] - lower
    finest = width <= width.min() * (1 + 1e-6) + 1e-9 * lower
    values, place = ranked(lower[finest])
    count, unit = totals_by(place, count[finest], values.size), float(width.min())
    if values.size < 2 or count.max() < _MIN_TIED:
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
    heaps = values[count >= _MIN_TIED]
    tied = count[count >= _MIN_TIED].sum() / count.sum()
    if heaps.size < 2 or tied < 2 * _MIN_PROPORTION or np.mean(count == 1) < 0.8:
        return []
    step = float(np.diff(heaps, prepend=0).min())
    return [] if off_lattice(heaps, step).any() or step < heaps[-1] / 100 else [step]


def _forward_selection(count: FloatArray) -> tuple[float, list[int]]:
    """Add steps while they gain, and return the gain too.

    A multiple is compared with its two neighbours. On a smooth curve it has a third of the three's
    answers, or fewer. Each takes the proportion of the coarsest step that divides it.
    """
    count = np.append(count, 0)
    value, own, around = np.arange(3, count.size - 1), count[3:-1], count[2:-2] + count[4:]

    def gain_of(steps: list[int]) -> float:
        """The gain in log-likelihood; -inf unless each step's heaps are plain."""
        gain, left = 0.0, np.ones(value.size, dtype=bool)
        for step in sorted(steps, reverse=True):
            at = left & (value % step == 0)
            heaped, others, left = own[at].sum(), around[at].sum(), left & ~at
            excess, total = heaped - others / 2, heaped + others + 1e-300
            if 2 * heaped <= _MIN_RATIO * (others + 1) or excess < _MIN_PROPORTION * count.sum():
                return -np.inf
            gain += xlogy(heaped, 3 * heaped / total) + xlogy(others, 1.5 * others / total)
        return gain

    chosen: list[int] = []
    best = 0.0
    while True:
        gain, step = max((gain_of([*chosen, s]), s) for s in _ROUND_NUMBERS if s not in chosen)
        if gain < best + _MIN_GAIN:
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
    return bool(2 * own > _MIN_RATIO * around and 2 * own - around > 3 * np.sqrt(4 * own + around))
