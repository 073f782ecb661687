"""Signs that a scaler meant for covariates was applied to durations."""

import numpy as np

from recsurv._data.checks import DROP_REMEDY, RowChecks
from recsurv._data.values import DECLARE_MISSING
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, warn

_NO_SCALER = (
    "Durations must not be scaled or centered: remove any `StandardScaler` or other scaler in "
    "front of the estimator, which needs none."
)
#: With fewer values, a least of 0 and a greatest of 1 may be chance.
_MIN_VALUES = 20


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
    if spans.size < _MIN_VALUES or abs(spans.max() - 1) > 1e-12 or spans.min() > 1e-12:
        return
    gaps = np.diff(np.unique(spans))
    if (
        gaps.size > 5
        and np.mean(spans > 1 - 1e-12) <= 0.05
        and np.any(np.round(spans, 6) != spans)
        and np.ptp(gaps) > 1e-9
    ):
        warn(f"{name} runs from exactly 0 to exactly 1. {_NO_SCALER}", DataWarning)
