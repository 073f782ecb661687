"""The cumulative hazard that each row met while it was followed, under a regression."""

from typing import Any

import numpy as np
from scipy.special import exprel

from recsurv._data.cohort import ParsedCohort
from recsurv._inference.fitter import FitResult
from recsurv._inference.residuals import warn_of_undefined
from recsurv._likelihood.rows import usable_rows
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

_USE_PLOT_FIT = "`plot_fit` checks the model against any rows"


@ignore_float_errors
def cox_snell_residuals(result: FitResult, rows: ParsedCohort) -> FloatArray:
    """An exit in an interval gets its expected value there, as Farrington (2000) proposes."""
    observation = result.fitter.observation
    if observation.error is not None:
        raise ValueError(
            "Residuals need each row's true times since onset, which are not known under `error`. "
            f"{_USE_PLOT_FIT}."
        )
    rows = usable_rows(rows, observation)
    undefined = ~rows.followed | np.isinf(rows.entry_upper) | rows.truncated
    why = "a residual needs both an entry and follow-up, with no right truncation"
    if undefined[rows.weight > 0].all():
        raise ValueError(f"No row has a residual, since {why}. {_USE_PLOT_FIT}.")
    warn_of_undefined(rows, undefined, why)

    onset = np.where(undefined, 0.0, (rows.entry + rows.entry_upper) / 2)
    lower = np.clip(onset + rows.forward, rows.time, rows.time_upper)
    upper = np.where(rows.event, np.clip(onset + rows.forward_upper, lower, rows.time_upper), lower)
    entry = np.minimum(onset * ~rows.incident, upper)
    if (inexact := ~undefined & ~rows.exact & (rows.weight > 0)).any():
        warn(
            f"The times are intervals in {rows.name_rows(inexact)}. Their residuals are expected "
            "values, with each onset at the middle of its interval. Where the intervals are wide, "
            "these vary less than exact residuals would.",
            DataWarning,
        )
    curves: Any = result.fitter.curves_from_onset(result.curves)
    own = curves.of(rows.covariates, np.arange(onset.size))
    before, low, high = (
        own.cumulative_hazard(t)[0] for t in (entry, np.maximum(lower, entry), upper)
    )
    within = np.where(np.isinf(high), 1.0, 1 - 1 / exprel(high - low)) * (upper > lower)
    return np.where(undefined, np.nan, low - before + within)
