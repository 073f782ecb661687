"""The residuals that follow from each row's cumulative hazard, and what their plots show."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from recsurv._io.values import one_per_row, read_numbers
from recsurv._report.plots.diagnostics import Trend
from recsurv._sample.rows import ParsedCohort, Rows
from recsurv._sample.sample import Sample, sum_at_risk
from recsurv._utils.arrays import ranked, totals_by
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import RowChecks, check_choice, warn
from recsurv.exceptions import UndefinedResultWarning

RESIDUALS = ("martingale", "deviance", "cox-snell")
_MAX_GROUPS = 12


def warn_of_undefined(rows: ParsedCohort, undefined: BoolArray, why: str) -> None:
    """Rows outside a subpopulation are told of apart."""
    if (undefined := undefined & (rows.weight > 0)).any():
        warn(
            f"The residual is NaN in {rows.name_rows(undefined)}, since {why}.",
            UndefinedResultWarning,
        )


def residuals_from(cox_snell: FloatArray, rows: ParsedCohort, kind: str) -> FloatArray:
    if (outside := rows.weight == 0).any():
        where = rows.name_rows(outside)
        warn(
            f"The residual is NaN in {where}, whose `sampling_weight` is 0.", UndefinedResultWarning
        )
    cox_snell = np.where(outside, np.nan, cox_snell)
    if kind == "cox-snell":
        return cox_snell
    martingale = rows.event - cox_snell
    if kind == "martingale":
        return martingale
    impossible = rows.event & (cox_snell == 0)
    warn_of_undefined(rows, impossible, "the model has no hazard between the entry and the event")
    deviance = -2 * (martingale + xlogy(rows.event, np.where(impossible, np.nan, cox_snell)))
    return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0))


def hazard_of_residuals(cox_snell: FloatArray, rows: Rows) -> tuple[FloatArray, FloatArray]:
    """Nelson and Aalen's estimate, at each of the residuals that ends in an event."""
    known = np.isfinite(cox_snell)
    sample = Sample.of_durations(cox_snell[known], rows.event[known], rows.take(known))
    times = sample.time[sample.event]
    at_risk = sum_at_risk(sample, sample.mass[np.newaxis], times)[0]
    return times, np.cumsum(sample.mass[sample.event] / at_risk)


def read_against(
    against: Any, rows: ParsedCohort, names: list[str], predictor: FloatArray
) -> tuple[str, FloatArray]:
    """The label and the values of a residual plot's horizontal axis."""
    if against is None:
        return "Linear predictor", predictor
    if isinstance(against, str):
        check_choice("against", against, names)
        return against, rows.covariates[:, names.index(against)]
    checks = RowChecks(rows.index, excused=rows.weight == 0)
    values = read_numbers(one_per_row(against, "against", checks), "`against`", checks)
    checks.reject(~np.isfinite(values), "`against` is missing or infinite", "Remove those rows.")
    return str(getattr(against, "name", None) or ""), values


def binned_means(x: FloatArray, residuals: FloatArray, rows: Rows) -> Trend:
    """Weighted means over groups of about equal weight, which keep equal values of `x` together."""
    known = np.isfinite(residuals) & np.isfinite(x) & rows.has_weight
    if not known.any():
        raise ValueError("No row has a residual to draw.")
    x, residuals, rows = x[known], residuals[known], rows.take(known)
    values, place = ranked(x)
    mass = totals_by(place, rows.mass, values.size)
    groups = int(np.clip(np.sqrt(rows.effective_size) / 2, 1, _MAX_GROUPS))
    if values.size > groups:
        place = ranked(np.floor((np.cumsum(mass) - mass / 2) * groups))[1][place]
    size = place.max() + 1
    weight = rows.mass / totals_by(place, rows.mass, size)[place]
    centers, means = (totals_by(place, weight * each, size) for each in (x, residuals))
    variances = totals_by(place, (weight * (residuals - means[place])) ** 2 / rows.count, size)
    return Trend(x, residuals, centers, means, np.sqrt(variances))
