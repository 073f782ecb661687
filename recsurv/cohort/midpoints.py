"""Rounded durations, given as intervals, for the estimators that need points."""

import numpy as np

from recsurv.cohort.checks import RowChecks
from recsurv.cohort.durations import Columns, complete_durations, off_lattice
from recsurv.cohort.tables import CALENDAR_BOUNDS, DURATIONS, INTERVAL_STEMS

USE_INTERVALS = "Use SplineSurvival or ParametricSurvival; for a step curve, Turnbull."


def take_midpoints(columns: Columns, duration: str, checks: RowChecks) -> float:
    """Read intervals that are the cells of one lattice at their middles; return their width.

    Censored times move by the same half cell, so that ties stay ties.
    """
    if any(role in columns for role in CALENDAR_BOUNDS):
        raise ValueError(
            "This estimator needs exact or evenly rounded durations, and cannot use intervals "
            "for `onset` or `exit`. Use SplineSurvival or ParametricSurvival; for a step curve, "
            "DoublyCensoredNPMLE."
        )
    bounds = {
        role: (columns[f"{stem}_lower"], columns[f"{stem}_upper"] - columns[f"{stem}_lower"])
        for role, stem in INTERVAL_STEMS.items()
        if f"{stem}_lower" in columns
    }
    if duration != "time" and (duration in bounds or duration in columns):
        # A recurrence time that is given needs no other duration.
        bounds = {role: pair for role, pair in bounds.items() if role == duration}
    if not bounds:
        return 0.0

    least = min(np.min(width, where=width > 0, initial=np.inf) for _, width in bounds.values())
    step = float(least) if np.isfinite(least) else 0.0
    for role, (lower, width) in bounds.items():
        censored = np.isinf(width) & (role != "entry")
        cell = (np.abs(width - step) <= 1e-6 * step) & ~off_lattice(lower, step or 1.0)
        stem, given = INTERVAL_STEMS[role], columns.get(role, np.nan)
        checks.reject(
            (width > 0) & ~cell & ~censored,
            f"`{stem}_lower` and `{stem}_upper` do not bound a cell of one lattice",
            "This estimator takes exact, right-censored or evenly rounded durations, "
            f"but not general intervals. {USE_INTERVALS}",
        )
        if role == "time" and step:
            exact = np.where(width == 0, lower, np.where(np.isnan(lower), given, np.nan))
            checks.reject(
                off_lattice(exact, step)
                & np.isin(np.floor(exact / step), np.round(lower[cell] / step)),
                "An exact `time` lies inside another row's interval",
                "This estimator cannot tell which came first, and takes no general intervals. "
                f"{USE_INTERVALS} Or round all times alike.",
            )
        middle = np.where(width == 0, lower, lower + step / 2)
        columns[role] = np.where(np.isnan(lower), given, middle)
        if censored.any():
            columns["event"] = np.where(censored, 0.0, columns.get("event", 1.0))

    # Three middles need not add up, so two of them settle the third.
    known = [role for role in dict.fromkeys((duration, *DURATIONS)) if role in columns]
    for spare in known[2:]:
        del columns[spare]
    complete_durations(columns, checks)
    return step
