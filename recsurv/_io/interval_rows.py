"""Parsing all that a cohort records of each subject, as a range for each duration."""

from typing import Any, NamedTuple

import numpy as np

from recsurv._io import tables
from recsurv._io.dates.partial import keep_intervals, keep_midpoints
from recsurv._io.durations import (
    AGREEMENT,
    Columns,
    incident_rows,
    marked_incident,
    records_recruitment,
)
from recsurv._io.reader import CohortColumns
from recsurv._sample.rows import ParsedCohort
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, name_rows, warn
from recsurv.exceptions import EventCodingWarning

#: Two rows, the lower and the upper ends. Both are NaN where nothing was recorded.
Ranges = FloatArray


class _Spans(NamedTuple):
    entry: Ranges
    forward: Ranges
    time: Ranges
    max_forward: FloatArray
    max_time: FloatArray
    #: Incident cases with an interval for their onset, whose end stands in for recruitment.
    uncertain_onset: BoolArray
    origin: FloatArray


def parse_intervals(
    table: CohortColumns,
    sample_weight: Any,
    *,
    length_biased: bool,
    open_onsets: bool,
    onset_intervals: bool,
) -> ParsedCohort:
    """Parse any mix of rows. With `open_onsets`, an incident case may be yet to have its onset.

    Partial dates are taken at their midpoints if the onset's interval could not be used.
    """
    columns, checks = table.columns, table.checks
    if length_biased:
        table.ongoing.warn()
    else:
        table.ongoing.refuse()
        table.ongoing.warn(among=marked_incident(columns, len(table.frame)))
    anchored = "recruitment" in columns or not (length_biased or records_recruitment(columns))
    if (anchored and onset_intervals) or "onset_lower" not in columns:
        keep_intervals(columns)
    else:
        keep_midpoints(columns, "time")
    incident = incident_rows(columns, len(table.frame), length_biased=length_biased)
    onset_open = _close_open_onsets(columns, incident & open_onsets)
    spans = _spans(columns, incident, checks)
    entry, forward, time = spans[:3]
    may_be_instant = (time[0] < 0) & (entry[1] == 0)
    followed = ~np.isnan(forward[0]) | ~np.isnan(time[0])
    event = table.events() & followed
    lost = followed & ~event
    closed = [(ends[0] < ends[1]) & np.isfinite(ends[1]) for ends in (forward, time)]
    if (odd := lost & (closed[0] | closed[1])).any():
        warn(
            f"`event` is 0 in {name_rows(odd, checks.index)}, yet the exit has an upper end. Such "
            "rows are censored at the lower end. If the exit did fall in the interval, set "
            "`event` to 1; if not, leave the upper end missing.",
            EventCodingWarning,
        )
    open_ = ~np.isfinite(forward[1]) & ~np.isfinite(time[1])
    # Only for a total does it matter why a range is open, and only a flag can say.
    event &= ~open_ | (table.has_event_flags & np.isnan(entry[0]) & np.isnan(forward[0]))
    forward[1, lost] = time[1, lost] = np.inf
    with np.errstate(invalid="ignore"):
        entry, forward, time = _reconciled(entry, forward, time, spans.uncertain_onset, checks)
    late = _exceeds(time, np.minimum(spans.max_time, entry[1] + spans.max_forward))
    checks.reject(
        late | _exceeds(forward, spans.max_forward),
        "The exit is past the right truncation (`max_time`, `cutoff`)",
        "A right-truncated sample holds only subjects whose exit came by then. For follow-up "
        "that merely ends, give the last time with `event` 0.",
    )
    late_incident = incident & ~spans.uncertain_onset & (entry[1] > 0)
    return table.to_cohort(
        sample_weight,
        time=time[0],
        time_upper=time[1],
        entry=entry[0],
        entry_upper=entry[1],
        forward=forward[0],
        forward_upper=forward[1],
        max_forward=spans.max_forward,
        max_time=spans.max_time,
        event=event,
        followed=followed,
        incident=incident & ~late_incident,
        late_incident=late_incident,
        origin=spans.origin,
        may_be_instant=may_be_instant,
        onset_open=onset_open,
    )


def _close_open_onsets(columns: Columns, allowed: BoolArray) -> BoolArray:
    """Where neither onset nor exit was seen, end the onset's interval past all that row's dates."""
    unknown = np.full(allowed.size, np.nan)
    lower, upper = (columns.get(f"onset_{end}", unknown) for end in ("lower", "upper"))
    open_ = allowed & np.isinf(upper) & np.isinf(columns.get("exit_upper", unknown))
    if open_.any():
        last = np.fmax(lower, columns["exit_lower"])
        columns["onset_upper"] = np.where(open_, last + (np.abs(last) + 1), upper)
    return open_


def known_lifetimes(table: CohortColumns) -> FloatArray:
    """The longest that each subject is known to have lasted."""
    columns, size = table.columns, len(table.frame)
    keep_midpoints(columns, None)
    incident = marked_incident(columns, size) | (not records_recruitment(columns))
    _close_open_onsets(columns, incident)
    entry, forward, time = (
        np.nan_to_num(ends[0]) for ends in _spans(columns, incident, table.checks)[:3]
    )
    return np.where(time > 0, np.maximum(time, entry), np.maximum(entry + forward, 0))


def _ranges(columns: Columns, role: str, checks: RowChecks) -> Ranges:
    """A quantity from its exact column, and failing that from its interval."""
    stem, unknown = tables.INTERVAL_STEMS.get(role, role), np.full(checks.valid.size, np.nan)
    exact = columns.get(role, unknown)
    if f"{stem}_lower" not in columns:
        return np.array([exact, exact])
    lower, upper = (columns.get(f"{stem}_{end}", unknown) for end in ("lower", "upper"))
    lower = np.where(np.isnan(lower) & np.isfinite(upper), -np.inf, lower)
    slack = AGREEMENT * np.abs(exact)
    checks.reject(
        (exact < lower - slack) | (exact > upper + slack),
        f"`{role}` lies outside `{stem}_lower` and `{stem}_upper`",
        "Give each row the exact value or the interval.",
    )
    return np.where(np.isnan(exact), [lower, np.where(np.isnan(lower), np.nan, upper)], exact)


def _either(first: Ranges, second: Ranges) -> Ranges:
    return np.where(np.isnan(first[0]), second, first)


def _spans(columns: Columns, incident: BoolArray, checks: RowChecks) -> _Spans:
    """The durations as given, and failing that as the calendar implies them."""
    entry, forward, time, onset, exit_ = (
        _ranges(columns, role, checks) for role in (*tables.DURATIONS, "onset", "exit")
    )
    unknown = np.full(incident.size, np.nan)
    cutoff, recruitment = columns.get("cutoff", unknown), columns.get("recruitment", unknown)
    dated = np.where(onset[0] == onset[1], onset[0], np.nan)
    recruitment = np.where(np.isnan(recruitment), dated + columns.get("entry", np.nan), recruitment)
    before_exit = columns.get("exit", unknown) - columns.get("forward", unknown)
    recruitment = np.where(np.isnan(recruitment), before_exit, recruitment)

    uncertain_onset = incident & ~np.isnan(onset[0]) & np.isnan(columns.get("onset", unknown))
    recruitment = np.where(
        uncertain_onset, np.where(np.isinf(onset[1]), exit_[1], onset[1]), recruitment
    )
    checks.reject(
        uncertain_onset & ~(np.isfinite(onset[0]) & np.isfinite(recruitment)),
        "The onset of an incident case has no bound",
        "Give `onset_lower`, and `onset_upper` or an exit that was seen. Remove subjects who may "
        "never have had an onset.",
    )
    checks.reject(
        (onset[0] < onset[1]) & (onset[0] >= recruitment) & ~uncertain_onset,
        "`recruitment` is before the onset's interval",
        "Check the dates, or mark incident cases with `prevalent`.",
    )
    dateless = np.isnan(recruitment) & np.isnan(dated)
    checks.reject(
        dateless & (np.isfinite(cutoff) | (~np.isnan(exit_[0]) & np.isnan(time[0]))),
        "`exit` or `cutoff` has no date to be counted from",
        "Give `recruitment` or an exact `onset`. An incident case may have an interval for its "
        "onset; mark it with `prevalent`.",
    )
    placed = ~np.isnan(onset[0]) & (np.isnan(entry[0]) | ~np.isnan(dated) | uncertain_onset)
    origin = np.where(placed, np.where(np.isnan(recruitment), dated, recruitment), np.nan)
    with np.errstate(invalid="ignore"):
        entry = _either(entry, np.maximum(recruitment - onset[::-1], 0))
        forward = _either(forward, exit_ - recruitment)
        time = _either(time, exit_ - dated)
        entry[:, uncertain_onset] = np.maximum(recruitment - onset[::-1], 0)[:, uncertain_onset]
        forward[:, uncertain_onset] = (exit_ - recruitment)[:, uncertain_onset]
    entry[:, incident & np.isnan(entry[0])] = 0
    max_forward = np.where(np.isnan(dated), cutoff - recruitment, np.nan)
    max_time = np.fmin(columns.get("max_time", unknown), cutoff - dated)
    return _Spans(
        entry,
        forward,
        time,
        np.fmin(max_forward, np.inf),
        np.fmin(max_time, np.inf),
        uncertain_onset,
        origin,
    )


def _reconciled(
    entry: Ranges,
    forward: Ranges,
    time: Ranges,
    uncertain_onset: BoolArray,
    checks: RowChecks,
) -> tuple[Ranges, Ranges, Ranges]:
    """Fill in what was not recorded, and narrow each range by the other two."""
    # A time and a forward time that are rounded alike, or both censored, tell of the entry too.
    alike = np.isclose(time[1] - time[0], forward[1] - forward[0], atol=0)
    between = np.where(np.isinf(time[1]), time[0] - forward[0], time - forward[::-1])
    entry = _either(
        entry, np.where(alike & np.isfinite(between[0]), np.maximum(between, 0), np.nan)
    )
    everything = np.array([[0.0], [np.inf]])
    entry, forward, time = (_either(ends, everything) for ends in (entry, forward, time))
    point = (time[0] == time[1]) | (forward[0] == forward[1])
    forward[0] = np.maximum(forward[0], np.where(uncertain_onset, -entry[1], 0))
    time[0] = np.maximum(time[0], 0)

    low = np.maximum(time[0], entry[0] + forward[0])
    high = np.minimum(time[1], entry[1] + forward[1])
    checks.reject(
        (forward[1] < forward[0]) | np.where(point, low * (1 - AGREEMENT) > high, low >= high),
        "The ranges of the durations contradict each other",
        "The exit must be able to follow the onset and the recruitment, and `time` to be the sum "
        "of `entry` and `forward`.",
    )
    time = np.where(time[0] == time[1], time, [low, np.maximum(low, high)])
    # With the entry known, `time` says it all, and equal rows look equal however they were given.
    return entry, np.where(entry[0] == entry[1], everything, forward), time


def _exceeds(ends: Ranges, bound: FloatArray) -> BoolArray:
    """Whether the whole range lies above the bound."""
    return np.where(
        ends[0] == ends[1], ends[0] > bound + AGREEMENT * np.abs(bound), ends[0] >= bound
    )
