"""For current status and snapshots: the proportion who had left by the look, beside the fit's."""

from typing import Any

import numpy as np

from recsurv._intervals.fitter import FitResult
from recsurv._report.plots.diagnostics import Proportions
from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.typing import FloatArray

#: So many distinct times get a point each. More are grouped, into no more than the second number.
_MAX_VALUES, _MAX_GROUPS = 30, 20
_SNAPSHOT = "Duration at the first look", "Proportion who left"
_CURRENT_STATUS = "Time since onset", "Proportion who have had the event"
_WITHIN_ENTRY = (np.arange(4) + 0.5) / 4


def fit_proportions(result: FitResult, bins: int | FloatArray | None) -> Proportions | None:
    """None unless every row shows only whether it had left between its entry and one look."""
    rows, fitter = result.fitter.sample, result.fitter
    if not rows.has_intervals or fitter.observation.error is not None:
        return None
    left = rows.event & (rows.time == rows.entry) & (rows.time < rows.time_upper)
    usable = rows.followed & ~rows.truncated & ~rows.onset_unknown & (left | ~rows.event)
    if not usable.all() or np.any(rows.forward < 0):
        return None
    # A top-coded entry is drawn at its code.
    width = np.where(rows.top_coded, 0, rows.entry_upper - rows.entry)
    to_look = np.where(rows.uncertain_onset, rows.forward_upper, rows.time_upper - rows.entry)
    to_look = np.where(left, to_look, rows.time - rows.entry)
    if np.isinf(to_look).any():
        return None

    curves: Any = fitter.curves_from_onset(result.curves)
    if rows.covariates is not None:
        curves = curves.of(rows.covariates, np.arange(width.size))
    entries = [rows.entry + level * width for level in (_WITHIN_ENTRY if width.any() else [0])]
    before, after = (sum(curves.survival(a + d)[0] for a in entries) for d in (0, to_look))
    implied = 1 - np.divide(after, before, out=np.zeros_like(width), where=before > 0)

    snapshot = bool(rows.entry_upper.any())
    times = rows.entry + width / 2 if snapshot else to_look
    place = _groups(times, rows.mass, rows.effective_size, bins)
    rows, shown = rows.only(place >= 0), place >= 0
    place = ranked(place[shown])[1]
    total = totals_by(place, rows.total_weight, 0)
    times, observed, expected = (
        totals_by(place, rows.total_weight * own[shown], 0) / total
        for own in (times, left, implied)
    )
    sizes = total**2 / totals_by(place, rows.total_weight * rows.weight, 0)
    return Proportions(times, observed, expected, sizes, _SNAPSHOT if snapshot else _CURRENT_STATUS)


def _groups(
    times: FloatArray, mass: FloatArray, size: float, bins: int | FloatArray | None
) -> np.ndarray:
    """Each row's group, or -1 outside any edges. A number of groups have about equal weights."""
    if isinstance(bins, np.ndarray):
        if not np.any(inside := (times >= bins[0]) & (times <= bins[-1])):
            raise ValueError("No row lies between the first and the last edge of `bins`.")
        return np.where(inside, np.searchsorted(bins[1:-1], times, "right"), -1)
    values, place = ranked(times)
    if values.size <= (bins or _MAX_VALUES):
        return place
    groups = bins or int(np.clip(np.sqrt(size) / 2.5, 3, _MAX_GROUPS))
    by_value = totals_by(place, mass, values.size)
    return np.floor((np.cumsum(by_value) - by_value / 2) * groups).astype(int)[place]
