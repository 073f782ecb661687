"""Rounding that is declared: from durations to interval columns, and from those to midpoints.

The intervals of one step, rounded down, show all there is to know. Any other rounding also gets the
column `midpoint_shift`, which says how far each recorded value lies below its interval's midpoint.
A censored row's interval is open, so beside event flags the step is kept too, as `rounding_step`.
"""

from collections.abc import Collection

import numpy as np

from recsurv._io.durations import Columns, complete_durations, marked_incident
from recsurv._io.tables import (
    CALENDAR_BOUNDS,
    DURATION_BOUNDS,
    DURATIONS,
    INTERVAL_STEMS,
    MIDPOINT_SHIFT,
    ROUNDING_STEP,
)
from recsurv._observation.rounding import PROPORTION_BELOW, off_lattice
from recsurv._utils import thresholds
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, warn
from recsurv.exceptions import RoundingWarning

USE_INTERVALS = "Use SplineSurvival or ParametricSurvival; for a step curve, Turnbull."
_USE_ONSET_INTERVALS = USE_INTERVALS.replace("Turnbull", "DoublyCensoredNPMLE")
_NO_TOP_CODE = (
    "This estimator needs each entry, and those are known only to be at least so long. "
    "SplineSurvival, ParametricSurvival and the likelihood regressions take them under "
    "`sampling='stationary'`, and BackwardRecurrenceSurvival takes the backward times alone."
)
#: Months and years differ in length, so the span between two is off a whole number by up to this.
_UNEVEN_MONTHS = 0.1


def widen_rounded(
    columns: Columns,
    step: FloatArray,
    direction: str,
    checks: RowChecks,
    *,
    between_dates: Collection[str],
    in_months: BoolArray,
) -> FloatArray:
    """Replace each duration by its rounding interval. A censored one lasted past its value.

    The errors of two dates cancel on average, so a duration `between_dates` is as if rounded to
    the nearest step, whichever way they were. `in_months` marks steps of whole calendar months.
    Return the shift to the midpoints of the exits.
    """
    censored, rounded = columns.get("event", np.ones(step.size)) == 0, step > 0
    divisor, followed = np.where(rounded, step, 1), bool(columns.keys() & {"forward", "time"})
    shift = np.zeros(step.size)
    for role, stem in INTERVAL_STEMS.items():
        if role not in columns:
            continue
        if f"{stem}_lower" in columns:
            raise ValueError(f"`resolution` would overwrite `{stem}_lower` and `{stem}_upper`.")
        value, dated = columns.pop(role), role in between_dates
        checks.reject(np.isnan(step) & ~np.isnan(value), "`resolution` is missing")
        if dated:
            whole = np.round(value / divisor) * divisor
            value = np.where(in_months & (abs(value - whole) < _UNEVEN_MONTHS * step), whole, value)
        _reject_off_lattice(role, rounded & off_lattice(value, divisor), step, dated, checks)
        below = step * PROPORTION_BELOW["nearest" if dated else direction]
        lower, upper = np.maximum(value - below, 0), value + (step - below)
        if role == "entry":
            exact = marked_incident(columns, step.size)
            lower, upper = np.where(exact, value, [lower, upper])
        else:
            lower, upper = np.where(censored, [value, value + np.inf], [lower, upper])
        checks.reject(
            rounded & (upper == 0) & (role != "entry" or not followed),
            f"`{role}` is 0",
            "A duration that was rounded up is at least one step. Check `rounding`.",
        )
        columns[f"{stem}_lower"], columns[f"{stem}_upper"] = lower, upper
        shift = step / 2 - below
    return shift


def _reject_off_lattice(
    role: str, off: BoolArray, step: FloatArray, dated: bool, checks: RowChecks
) -> None:
    one = f"={step[0]:g}" if step.size and np.all(step == step[0]) else ""
    remedy = "`resolution` is the step that durations were rounded to, in their own unit."
    if dated:
        remedy = (
            "With dates, `resolution` is the precision of them all, in `unit`. If one column is "
            "coarser than the others, leave it out, and make that column periods: `dt.to_period`."
        )
    checks.reject(off, f"`{role}` is not a multiple of `resolution{one}`", remedy)


def warn_of_derived_duration(columns: Columns) -> None:
    """Three durations that were each rounded would not add up alike in every row."""
    if not columns.keys() >= set(DURATION_BOUNDS) or columns.keys() & set(CALENDAR_BOUNDS):
        return
    lower, upper = (
        np.array([columns[f"{stem}_{end}"] for stem in INTERVAL_STEMS.values()])
        for end in ("lower", "upper")
    )
    rounded = np.all((lower > 0) & (lower < upper) & (upper < np.inf), axis=0)
    width, upper = (upper - lower)[:, rounded], upper[:, rounded]
    excess = (upper[0] + upper[1] - upper[2]) / width[0]
    if (
        excess.size >= thresholds.MIN_ROWS_THAT_ADD_UP
        and np.allclose(width, width[0], atol=0)
        and np.ptp(excess) < 1e-6
    ):
        warn(
            "`entry`, `forward` and `time` add up in every row, so one was worked out from the "
            "other two after rounding. Its interval is then too narrow, which biases the curve. "
            "Give only the two that were recorded.",
            RoundingWarning,
        )


def take_midpoints(
    columns: Columns, duration: str, checks: RowChecks, instead: str = ""
) -> tuple[float, FloatArray | None]:
    """Replace rounding intervals by their midpoints. Censored times move alike, to keep ties.

    Return the finest step, or 0; and the two ends of the `duration`, if it came as an interval.
    `instead` says what takes other intervals, where an estimator of one curve will not.
    """
    if any(role in columns for role in CALENDAR_BOUNDS):
        raise ValueError(
            "This estimator needs exact or evenly rounded durations, and cannot use intervals "
            f"for `onset` or `exit`. {instead or _USE_ONSET_INTERVALS}"
        )
    bounds = {
        role: np.array([columns[f"{stem}_lower"], columns[f"{stem}_upper"]])
        for role, stem in INTERVAL_STEMS.items()
        if f"{stem}_lower" in columns
    }
    if duration != "time" and (duration in bounds or duration in columns):
        # A recurrence time that is given needs no other duration.
        bounds = {role: ends for role, ends in bounds.items() if role == duration}
    if not bounds:
        return 0.0, None

    step, shift = _finest_step(np.hstack(list(bounds.values()))), columns.get(MIDPOINT_SHIFT)
    # Intervals of follow-up that were given as such end at visits, which were not rounded.
    at_visits = duration == "time" and shift is None and ROUNDING_STEP not in columns
    for role, (lower, upper) in bounds.items():
        censored, given = np.isinf(upper), columns.get(role, np.nan)
        own = shift
        if role == "entry" and duration != "entry":
            checks.reject(censored & (lower > 0), "`entry` is at a `top_code`", _NO_TOP_CODE)
        if role == "entry":  # a top code is at a known time, and an unknown onset is refused
            checks.reject(
                censored & (lower == 0), "`backward_upper` is infinite", instead or USE_INTERVALS
            )
        if own is None:
            remedy = instead or USE_INTERVALS
            own = _shift_on_one_lattice(role, lower, upper, given, step, checks, remedy)
        own = own * (role != "entry" and not (role == "forward" and at_visits))
        middle = np.where(censored, np.maximum(lower + own, 0), (lower + upper) / 2)
        columns[role] = np.where(np.isnan(lower), given, middle)
        if censored.any():
            columns["event"] = np.where(censored, 0.0, columns.get("event", 1.0))

    # Three midpoints need not add up, so the third is derived from two.
    known = [role for role in dict.fromkeys((duration, *DURATIONS)) if role in columns]
    for spare in known[2:]:
        del columns[spare]
    if shift is not None and {"entry", "time"} <= columns.keys():
        columns["entry"] = np.minimum(columns["entry"], columns["time"])
    complete_durations(columns, checks)
    if (ends := bounds.get(duration)) is not None:
        ends = np.where(np.isnan(ends[0]), columns[duration], ends)
    return step, ends


def _finest_step(ends: FloatArray) -> float:
    """Rounding to the nearest step leaves half an interval at 0, which does not count."""
    width = ends[1] - ends[0]
    closed = (width > 0) & np.isfinite(width)
    later = np.min(width, where=closed & (ends[0] > 0), initial=np.inf)
    first = np.min(width, where=closed & (ends[0] == 0), initial=np.inf)
    halved = np.isclose(2 * first, later, atol=0) and off_lattice(ends[0][closed], later).any()
    return float(np.nan_to_num(later if halved else min(first, later), posinf=0.0))


def _shift_on_one_lattice(
    role: str,
    lower: FloatArray,
    upper: FloatArray,
    given: FloatArray | float,
    step: float,
    checks: RowChecks,
    remedy: str,
) -> FloatArray:
    """Refuse all but the intervals of one step, and return the way to a censoring's midpoint."""
    width, stem, divisor = upper - lower, INTERVAL_STEMS[role], step or 1.0
    closed = (width > 0) & np.isfinite(width)
    below = (
        step / 2 * bool(closed.any() and not off_lattice(upper[closed] - step / 2, divisor).any())
    )
    whole = np.where(lower == 0, width + below, width)
    rounded = np.abs(whole - step) <= 1e-6 * step
    rounded &= ~off_lattice(np.where(closed, upper - below, 0), divisor)
    checks.reject(
        closed & ~rounded,
        f"`{stem}_lower` and `{stem}_upper` are not the rounding interval of one lattice",
        "This estimator takes exact, right-censored or rounded durations, but not general "
        f"intervals. {remedy} For answers in several units, give `as_cohort` a column as "
        "`resolution`.",
    )
    if role == "time" and step:
        exact = np.where(width == 0, lower, np.where(np.isnan(lower), given, np.nan)) + below
        checks.reject(
            off_lattice(exact, step)
            & np.isin(np.floor(exact / step), np.round((upper[rounded] + below) / step) - 1),
            "An exact `time` lies inside another row's interval",
            "This estimator cannot tell which came first, and takes no general intervals. "
            f"{remedy} Or round all times alike.",
        )
    return np.where(off_lattice(lower, divisor) | (not below), step / 2, 0.0)


def warn_of_mixed_steps(
    lower: FloatArray, upper: FloatArray, count: FloatArray, step: float, remedy: str
) -> None:
    """Midpoints of one lattice keep their order. Those of a coarser one heap among the rest."""
    closed = np.isfinite(upper) & (upper > 0) & (count > 0)
    if not np.any(closed & (upper - lower > 1.5 * step)):
        return
    width, middle = (upper - lower)[closed], (upper + lower)[closed] / 2
    excess, log_time = np.average([np.maximum(width - step, 0), np.log(middle)], 1, count[closed])
    if excess > thresholds.WIDTH_THAT_MATTERS * np.exp(log_time):
        warn(
            f"Some durations were rounded to steps of up to {width.max():g}, and others more "
            f"finely. Each is taken at its midpoint, so the coarser ones form heaps. {remedy}",
            RoundingWarning,
        )
