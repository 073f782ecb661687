"""Censoring whose times were rounded, as a likelihood allows for it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recsurv._io.durations import Columns
from recsurv._io.tables import CALENDAR_BOUNDS, MIDPOINT_SHIFT, ROUNDING_STEP
from recsurv._sample.rows import ParsedCohort
from recsurv._utils.arrays import ranked, sums_from, totals_by
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray

_GAUSS_NODES = np.array([-1, 1]) / np.sqrt(12)  # about the center of an interval of width 1


@stored_as("rounded_censoring")
@dataclass(frozen=True)
class RoundedCensoring:
    """A life table of the censoring, where its times were rounded like those of the events.

    A censoring is then somewhere in its interval. That also bears on the events: one was seen only
    if it came before any censoring in the same interval.
    """

    starts: FloatArray  #: of the intervals in which anybody exits
    chances: FloatArray  #: of being censored in each, for one who is followed at its start
    centers: FloatArray  #: the mean place of those censorings, as a proportion of the interval
    end_of_study: float  #: if not NaN, the last time that everyone who was left is known to reach

    @classmethod
    def of(cls, columns: Columns, weight: FloatArray) -> "RoundedCensoring | None":
        if (exits := _RoundedExits.of(columns)) is None:
            return None
        weight = np.where(np.isnan(exits.start), 0, weight)
        censored = weight * (exits.censored & (exits.width > 0))
        if not censored.any():
            return None
        kept = weight > 0
        starts, cell = ranked(exits.start[kept])
        lost, left = (totals_by(cell, own[kept], starts.size) for own in (censored, weight))
        at_risk = sums_from(left)[:-1]
        if "backward_lower" in columns:
            # Those who enter in an interval are there for half of it.
            entered = np.searchsorted(starts, np.nan_to_num(columns["backward_lower"][kept]))
            late = (weight * (~exits.forward & (columns["backward_upper"] > 0)))[kept]
            entries = totals_by(entered, late, starts.size + 1)
            at_risk = at_risk - sums_from(entries)[1:-1] - entries[:-1] / 2
        # The two causes share the interval's hazard as they share its exits (Chiang 1968).
        chances = 1 - (1 - left / np.maximum(at_risk, left)) ** (lost / left)
        # Within an interval, their density slopes as it does towards the more similar neighbour. So
        # a smooth one is followed, and a sudden start or end of censoring is not spread out.
        widths = totals_by(cell, (weight * exits.width)[kept], starts.size) / left
        density = (
            np.cumprod(np.append(1, 1 - chances[:-1])) * chances / np.where(widths > 0, widths, 1)
        )
        rises = np.diff(np.log(density + 1e-12)) if starts.size > 2 else np.zeros(starts.size - 1)
        sides = np.pad(rises, 1, "reflect") if rises.size else np.zeros(2)
        slopes = np.median([sides[:-1], sides[1:], 0 * starts], axis=0)
        centers = 1 / 2 + np.clip(slopes, -2, 2) / 12

        # The end of a study leaves a last interval with no event, or with a pile of censorings. If
        # times were rounded up, it ended at the recorded one. Otherwise it may have ended anywhere
        # in that interval, of which only the start can then be used, provided that others remain.
        recorded, last = exits.recorded[censored > 0].max(), np.flatnonzero(lost)[-1]
        events = weight[~exits.censored & (exits.start >= starts[last])].any()
        pile = last == starts.size - 1 and lost[last] > lost[last - 1] * (last > 0)
        end = np.nan
        if pile and np.isclose(recorded, starts[last] + widths[last], atol=0):
            end = recorded
        elif not events or (pile and last >= 2):
            end = starts[last] if events else recorded
        return cls(starts, chances, centers, float(end))

    def on_rows(self, columns: Columns, rows: ParsedCohort) -> ParsedCohort:
        """Complete the `rows` that were parsed from these columns."""
        if (exits := _RoundedExits.of(columns)) is None:
            return rows
        chance = np.where(exits.censored, 1.0, np.interp(exits.start, self.starts, self.chances))
        # On average, half of the interval had passed when those who entered in it did.
        chance[~exits.forward & ~exits.censored & (rows.entry_upper > exits.start)] /= 2
        places = np.add.outer(_GAUSS_NODES, np.interp(exits.start, self.starts, self.centers))
        nodes = (exits.start + exits.width * places).T
        end, stop = self.end_of_study, exits.start + exits.width
        last = (exits.start <= end * (1 + 1e-9)) & (
            stop > max(end * (1 - 1e-9), self.starts[-1] * (1 + 1e-9))
        )
        nodes[last], chance[last] = end, (exits.censored & (exits.recorded != end))[last]
        outlasts = last & ~exits.censored & (stop > end * (1 + 1e-9))
        # A length-biased total does not show how long it was followed, so its censoring is taken at
        # the midpoint. A truncated sample has no censoring.
        total = rows.onset_unknown & ~exits.forward & (exits.width > 0)
        usable = (exits.width > 0) & ~total & ~rows.truncated
        used = usable & (chance > 0)
        return replace(
            rows,
            time=np.where(total & exits.censored, exits.start + exits.width / 2, rows.time),
            time_upper=np.where(outlasts & usable, np.inf, rows.time_upper),
            forward_upper=np.where(outlasts & usable, np.inf, rows.forward_upper),
            censoring_chance=np.where(used, chance, 0.0),
            censoring_nodes=np.where(used[:, np.newaxis], nodes - exits.recorded[:, np.newaxis], 0),
            censored_forward=exits.forward & rows.uncertain_onset,
            censoring=self,
        )


class _RoundedExits(NamedTuple):
    forward: BoolArray  #: it is a forward time, and not a time since onset
    recorded: FloatArray  #: the time of a censoring, and the lower end of an event's interval
    censored: BoolArray
    start: FloatArray  #: of the interval that either kind stands for
    width: FloatArray

    @classmethod
    def of(cls, columns: Columns) -> "_RoundedExits | None":
        """None unless `as_cohort` rounded them. A date of censoring is at its midpoint already."""
        if ROUNDING_STEP not in columns or columns.keys() & set(CALENDAR_BOUNDS):
            return None
        step = columns[ROUNDING_STEP]
        forward, time = (
            [columns.get(f"{stem}_{end}", np.nan * step) for end in ("lower", "upper")]
            for stem in ("forward", "time")
        )
        lower, upper = np.where(on_forward := ~np.isnan(forward[0]), forward, time)
        censored, middle = np.isinf(upper), lower + columns.get(MIDPOINT_SHIFT, step / 2)
        start = np.where(censored, np.maximum(middle - step / 2, 0), lower)
        width = (np.where(censored, middle + step / 2, upper) - start) * (step > 0)
        return cls(on_forward, lower, censored, start, width)
