"""Numbers that are valid but probably not meant: codes, looks as exits, scaled times, weights."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from recsurv._io.values import DECLARE_MISSING, UNITS
from recsurv._observation.rounding import off_lattice
from recsurv._sample.rows import ParsedCohort
from recsurv._utils import thresholds
from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import DROP_REMEDY, RowChecks, name_rows, warn
from recsurv.exceptions import (
    MissingCodeWarning,
    RoundingWarning,
    TopCodeWarning,
    UnitWarning,
    WeightWarning,
)

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
#: The codes that a codebook uses together, with the commonest last.
_BLOCKS = [
    (9.0,),
    *((nines - 2, nines - 1, nines) for nines in _NINES),
    *((nines / 9 * digit,) for nines in _NINES for digit in (7, 8)),
    *((code,) for code in (99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99)),
]
_CODES = np.concatenate(_BLOCKS)
#: Some codebooks go on down to 95. But 96 is also eight years, so these are no evidence either way.
_NEUTRAL = np.concatenate([_CODES[1:], np.subtract.outer(_NINES, [3, 4]).ravel()])

#: What databases, spreadsheets and statistical programs put for no date.
_NO_DATES = (
    *("1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"),
    *("1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31"),
)
_PLAUSIBLE_DATES = ("1754-01-01", "2200-01-01")


_NO_SCALER = (
    "Durations must not be scaled or centered: remove any `StandardScaler` or other scaler in "
    "front of the estimator, which needs none."
)

_REMEDY = (
    "These weights count subjects, and set the sample size. Survey weights belong in a "
    "`sampling_weight` column."
)


def microseconds_of(dates: Any) -> FloatArray:
    return (np.array(dates, dtype="datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(
        1, "us"
    )


def is_code(values: FloatArray | float) -> BoolArray:
    return np.isin(values, _CODES[1:])


def detached_codes(values: FloatArray, count: FloatArray | None = None) -> BoolArray:
    """The rows at a usual code for "unknown", where the other values make that place unlikely."""
    candidates = _CODES[np.fmax.reduce(values, initial=0) >= _CODES]
    if not any(np.any(values == code) for code in candidates):
        return np.zeros(values.size, dtype=bool)
    which, distinct = pd.factorize(np.where(np.isfinite(values), values, np.nan))
    rows = np.bincount(which + 1)[1:]
    subjects: Any = np.bincount(which + 1, count)[1:]
    found = np.zeros(distinct.size + 1, dtype=bool)
    for block in _BLOCKS:
        if (pile := np.isin(distinct, block) & (subjects > 0)).any():
            ordinary = ~pile & (subjects > 0) & ~np.isin(distinct, _NEUTRAL)
            others = distinct[ordinary], subjects[ordinary], rows[ordinary].sum()
            if _is_detached(distinct[pile].max(), subjects[pile].sum(), *others):
                found[:-1] |= pile
    return found[which]


def _is_detached(code: float, size: float, others: FloatArray, ties: FloatArray, rows: int) -> bool:
    """`size` subjects are at the code, and `ties` at each of the `others`, which fill some `rows`.

    A true tail that is sparse just there meets each rule about once in a thousand samples, or
    less. `benchmarks/false_alarms.py` measures that.
    """
    if rows < 3 or not np.any(others < code):
        return False
    leap, minority = code / max(others.max(), code / 1000), size < ties.sum()
    if code == 9:
        many = rows > thresholds.MIN_ROWS_FOR_ONE_DIGIT and not np.any(others % 1)
        return many and leap > 1.5 and size >= 3 and minority
    # 77, 88 and 98 are also whole weeks and the like, so they need more evidence than nines do.
    nines = set(f"{code:.10g}") <= set("9.")
    if leap >= (2 if nines else 10) or (leap > 1.5 and size >= (2 if nines else 4)):
        return True
    distance, gaps = np.abs(others - code), np.diff(np.sort(others))
    reach = max(thresholds.CODE_WINDOW * code, 1.5 * np.median(gaps) if gaps.size else code)
    alone = size >= 3 * ties[distance <= reach].sum() + (3 if nines else 8)
    # A spike counts among other values. At the very end of the data it may be the end of follow-up.
    spike = leap < 1 and size >= max(10, 5 * ties[distance <= 3 * reach].max(initial=0))
    return minority and (alone or spike)


def warn_of_codes(
    values: FloatArray,
    name: str,
    index: pd.Index,
    count: FloatArray | None = None,
    remedy: str = "",
) -> None:
    """Warn of detached codes above the other values, or of their negatives below."""
    found = detached_codes(values, count)
    if np.fmin.reduce(values, initial=0) <= -9:
        found |= detached_codes(-values, count)
    _warn(values, found, name, index, remedy)


def warn_of_calendar_codes(values: FloatArray, name: str, index: pd.Index, *, dates: bool) -> None:
    """The same on a calendar, whose codes may lie on either side."""
    known = np.isfinite(values)
    if dates:
        first, last = microseconds_of(_PLAUSIBLE_DATES)
        found = known & ((values < first) | (values > last))
        for code in microseconds_of(_NO_DATES):
            if (pile := values == code).any() and (rest := values[known & ~pile]).size > 2:
                found |= pile & (
                    np.abs(rest - code).min() > thresholds.YEARS_FROM_ANY_DATE * UNITS["years"]
                )
    else:
        found = detached_codes(values)
        low = np.isin(values, [0, -1, *_CODES, *-_CODES]) & (values < 1000)
        rest = values[known & ~low & ~found]
        if rest.size and rest.min() > max(1000, 2 * np.ptp(rest)):  # years, or a spreadsheet's days
            found |= low
    _warn(values, found, name, index, dates=dates)


def _warn(
    values: FloatArray,
    found: BoolArray,
    name: str,
    index: pd.Index,
    remedy: str = "",
    *,
    dates: bool = False,
) -> None:
    if not found.any():
        return
    codes = np.unique(values[found])[:6]
    days = codes.astype(np.int64).astype("datetime64[us]").astype("datetime64[D]")
    shown = ", ".join([f"'{day}'" for day in days] if dates else [f"{c:.15g}" for c in codes])
    place = "far beyond" if codes[0] > np.fmax.reduce(values[~found], initial=0) else "unlike"
    remedy = remedy or f"declare it: `as_cohort(..., missing_values=[{shown}])`"
    warn(
        f"{name} is {shown} in {name_rows(found, index)}, {place} its other values. It is used as "
        f"it stands. If it is a code for a missing value, {remedy}.",
        MissingCodeWarning,
    )


def warn_of_odd_values(cohort: ParsedCohort) -> None:
    """Warn of frequencies that are not counts, and of a time far beyond all the others."""
    time = np.where(np.isnan(cohort.time) | (cohort.weight == 0), 0.0, cohort.time)
    keys = [time, np.nan_to_num(cohort.entry), cohort.event]
    warn_of_survey_weights(
        cohort.count, keys, cohort.index, named_frequency=not cohort.has_sample_weight
    )
    # With no sorting: a huge gap past the median leaves three powers of two in a row unused.
    powers = time[time > 0].view(np.int64) >> 52  # a float's exponent
    used = np.bincount(powers)
    later = np.flatnonzero((used > 0) & (np.cumsum(used) >= powers.size - time.size / 2 - 1))
    if not np.any(np.diff(later) > 3):
        return
    upper = np.sort(time[time >= np.median(time[cohort.weight > 0])])
    upper = upper[upper > 0]
    leaps = np.flatnonzero(upper[1:] > thresholds.HUGE_GAP * upper[:-1])
    if leaps.size and not is_code(upper[leaps[0] + 1]):  # the reader has told of a usual code
        below, above = upper[leaps[0]], upper[leaps[0] + 1]
        warn(
            f"The value {above:.15g} is over {thresholds.HUGE_GAP} times the next lower one, "
            f"{below:g}; see {cohort.name_rows(time >= above)}. It is used as it stands. If it is "
            "a code for a missing value, declare it: `as_cohort(missing_values=)`.",
            MissingCodeWarning,
        )


def warn_of_pile_at_top(cohort: ParsedCohort, *, alone: bool) -> None:
    """Backward times grow rarer, so their largest value is no more frequent than those before it.

    If it is a heap, another as high comes shortly before it. If `alone`, they are the `time`.
    """
    lower = upper = cohort.time if alone else cohort.entry
    if cohort.has_intervals:
        upper = cohort.entry_upper
    elif alone:
        upper = np.where(cohort.event, lower, np.inf)
    counted = cohort.has_weight & (lower > 0)
    top = np.max(lower, where=counted, initial=0)
    at_top = counted & (lower == top)
    pile, width = cohort.count[at_top].sum(), np.max(upper[at_top] - top, initial=0)
    if pile < thresholds.MIN_TIED or np.isinf(width):
        return
    alike = counted & np.isclose(upper - lower, width, atol=0)
    values, place = ranked(lower[alike])
    if (
        values.size < thresholds.MIN_VALUES_BELOW_A_PILE + 1
        or detached_codes(lower, cohort.count).any()
    ):
        return
    count, gaps = totals_by(place, cohort.count[alike], values.size), np.diff(values)
    step = 1.5 * gaps.min()
    # Each value's excess over its neighbours on any lattice, of which the last has one.
    before, after = (np.where(gaps < step, own, 0) for own in (count[:-1], count[1:]))
    excess = count[1:-1] - (before[:-1] + after[1:]) / 2
    excess = excess[values[1:-1] >= top / 2]
    heap = excess[excess > excess.max(initial=0) / 4][-2:].max(initial=0)  # of the last two
    if pile <= max(before[-1] + thresholds.HEAP_RATIO * heap, thresholds.HEAP_RATIO * before[-1]):
        return
    for span in (1, 3):
        near = count[:-1][values[:-1] > top - (span + 0.5) * gaps.min()].sum()
        plain = pile > thresholds.HEAP_RATIO * near / span
        if plain and betainc(pile, near + 1, 1 / (span + 1)) < thresholds.PILE_LEVEL:
            warn(
                "The backward times pile up at their largest value, in "
                f"{cohort.name_rows(at_top)}. If that stands for any time so long or longer, the "
                "curve is biased. Declare it with `as_cohort(..., top_code=)`.",
                TopCodeWarning,
            )
            return


def warn_of_two_looks(cohort: ParsedCohort, *, discrete: bool) -> None:
    """Warn where all events come equally long after their entries, and so do all censorings.

    That is right if the events' intervals run from the entry to the censorings, or for an estimator
    in `discrete` time if entries are whole periods.
    """
    ends = [np.flatnonzero(cohort.has_weight & own) for own in (cohort.event, cohort.censored)]
    if (
        cohort.exit_width is not None
        or min(cohort.count[own].sum() for own in ends) < thresholds.MIN_TIED
    ):
        return
    for own in (*(own[:20] for own in ends), *ends):  # a glance at a few settles most tables
        if not np.ptp(cohort.time[own] - cohort.entry[own]) <= 1e-6 * cohort.time[own].max():
            return
    if np.unique(cohort.entry[ends[0]]).size < thresholds.MIN_VALUES_BELOW_A_PILE:
        return
    event, censored = (cohort.time[own[0]] - cohort.entry[own[0]] for own in ends)
    if cohort.has_intervals:
        latest = cohort.time_upper[ends[0][0]] - cohort.entry_upper[ends[0][0]]
        right = event == 0 and np.isclose(latest, censored, atol=0)
    else:
        tied = discrete and censored > 0 and np.isclose(event, censored, atol=0)
        right = tied and not off_lattice(cohort.entry[cohort.has_weight], censored).any()
    if not right and censored >= event * (1 - 1e-6):
        warn(
            "Every exit comes equally long after its entry, as if a second look showed only who "
            "had left. They left some time before it, so this coding biases the risk. Give `entry` "
            "and `event` alone, and the time between the looks as `as_cohort(..., follow_up=)`.",
            RoundingWarning,
        )


def refuse_negative(spans: FloatArray, name: str, checks: RowChecks) -> None:
    negative = spans < 0
    if not negative.any():
        return
    # Centering puts a good part of the values below 0, where slips and codes are few or alike.
    centered = negative.mean() > 0.2 and np.any(spans[negative] % 1) and np.any(spans > 0)
    centered = centered or (spans.size > 2 and abs(spans.mean()) < 1e-6 * np.abs(spans).mean())
    remedy = _NO_SCALER if centered else f"{DECLARE_MISSING} {DROP_REMEDY}"
    checks.reject(
        negative, f"{name} is negative", f"Negative values in data cannot be durations. {remedy}"
    )


def warn_if_rescaled(spans: FloatArray, name: str) -> None:
    """`MinMaxScaler` leaves one value at 1 and another at 0. So does an even grid."""
    if (
        spans.size < thresholds.MIN_RESCALED_VALUES
        or abs(spans.max() - 1) > 1e-12
        or spans.min() > 1e-12
    ):
        return
    gaps = np.diff(np.unique(spans))
    if (
        gaps.size > 5
        and np.mean(spans > 1 - 1e-12) <= 0.05
        and np.any(np.round(spans, 6) != spans)
        and np.ptp(gaps) > 1e-9
    ):
        warn(f"{name} runs from exactly 0 to exactly 1. {_NO_SCALER}", UnitWarning)


def warn_of_survey_weights(
    count: FloatArray, keys: list[np.ndarray], index: pd.Index, *, named_frequency: bool
) -> None:
    """Warn of counts that are fractional, or large with no sign of being a frequency table.

    `keys` are the columns that tell rows apart, with the duration first. Counts that were
    `named_frequency` are doubted only if hundreds share each of some finely measured durations.
    """
    fractional = np.abs(count - np.round(count)) > 1e-6
    if fractional.any():
        rows = name_rows(fractional, index)
        warn(
            f"`frequency` or `sample_weight` is not a whole number in {rows}. {_REMEDY}",
            WeightWarning,
        )
        return
    if count.max(initial=0) < thresholds.MIN_SURVEY_WEIGHT:
        return
    counted = count > 0
    count, keys = count[counted], [key[counted] for key in keys]
    least = thresholds.MIN_SURVEY_WEIGHT * (10 if named_frequency else 1)
    if count.size < thresholds.MIN_ROWS_OF_A_SURVEY or np.median(count) < least:
        return
    logs = np.log(count[np.lexsort(keys)])
    logs -= logs.mean()
    constant = np.ptp(count) == 0
    if not constant and logs[1:] @ logs[:-1] > thresholds.SMOOTH_COUNTS * logs @ logs:
        return
    if named_frequency and (constant or not _is_finely_measured(keys[0])):
        return
    name, true_counts = (
        ("frequency", "")
        if named_frequency
        else ("sample_weight", " True counts may go in a `frequency` column.")
    )
    warn(
        f"By `{name}`, these {count.size:,} rows are {count.sum():,.0f} subjects, and intervals "
        f"and p-values will be as sure as that. {_REMEDY}{true_counts}",
        WeightWarning,
    )


def _is_finely_measured(times: FloatArray) -> bool:
    """Whether most of the values that could have been recorded between the quartiles are absent."""
    distinct = np.unique(times[np.isfinite(times)])
    gaps = np.diff(distinct[distinct.size // 4 : distinct.size * 3 // 4])
    return gaps.size > 5 and bool(gaps.mean() > 10 * gaps.min())
