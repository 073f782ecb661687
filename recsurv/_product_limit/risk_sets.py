"""The first steps of every fit that counts risk sets, with warnings where those are too thin."""

from dataclasses import dataclass

import numpy as np

from recsurv._base.estimator import start_note
from recsurv._intervals.fitter import SummaryNote
from recsurv._product_limit.steps import ProductLimit, product_limit
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import Sample, rows_at_risk, sort_and_merge
from recsurv._utils import thresholds
from recsurv._utils.typing import BoolArray, FloatArray
from recsurv._utils.validation import read_threshold, warn
from recsurv.exceptions import RiskSetWarning


@dataclass(frozen=True)
class RiskSets:
    """The subjects at risk after `start`, and their product-limit curve."""

    sample: Sample
    steps: ProductLimit
    start: float
    min_at_risk: float
    left_earlier: float  #: the subjects that were gone by `start`
    weight_unit: float  #: the sampling weight that the sample holds as 1

    @classmethod
    def gather(
        cls,
        cohort: ParsedCohort,
        start: float | None,
        min_at_risk: float | None,
        *,
        needs_events: bool = True,
    ) -> "RiskSets":
        """Check the two arguments, and warn where the risk sets are too thin to trust."""
        start = read_threshold("start", start)
        min_at_risk = read_threshold("min_at_risk", min_at_risk)
        rows = rows_at_risk(cohort, start, needs_events=needs_events)
        sample = sort_and_merge(rows)
        steps = product_limit(sample, sample.count[np.newaxis], min_at_risk)
        if steps.times.size and not steps.hazard.any():
            raise ValueError(
                f"No event has `min_at_risk={min_at_risk:g}` subjects at risk; lower it."
            )
        warn_if_collapsed(
            sample,
            "Set `start` to a time by which more have entered, to estimate survival from then "
            "on, or set `min_at_risk` to ignore events in risk sets that small.",
            steps,
        )
        if not min_at_risk:
            remedy = "Set `start` past the gap, or accept such gaps by setting `min_at_risk`."
            warn_of_gaps(sample, steps, remedy)
        left_earlier = float(cohort.count[cohort.exits_by(start)].sum())
        weight_unit = float(rows.weight[rows.count > 0].max())
        return cls(sample, steps, start, min_at_risk, left_earlier, weight_unit)

    def notes(self, origin: float) -> dict[str, SummaryNote]:
        """The lines of `summary()` for a curve that begins at `origin`."""
        notes = start_note(origin)
        if self.left_earlier:
            notes["left earlier"] = (self.left_earlier, "subjects not used")
        if self.min_at_risk:
            ignored = float(self.steps.events[self.steps.hazard == 0].sum())
            notes["events ignored"] = (ignored, f"under {self.min_at_risk:g} at risk")
        return notes


def warn_if_collapsed(sample: Sample, remedy: str, fit: ProductLimit | None = None) -> None:
    """Warn where a handful at risk decide the curve for the many who enter later.

    `fit` is the sample's product-limit curve, if the caller has it already.
    """
    sample = sample if fit else sample.only(~sample.never_at_risk)
    if not (sample.entry.any() and sample.event.any()):
        return
    fit = fit or product_limit(sample, sample.count[np.newaxis])
    steep = np.flatnonzero(fit.hazard[0] > thresholds.LARGE_DROP)
    times, at_risk, survival = fit.times[steep], fit.at_risk[0, steep], fit.survival[0, steep]
    before, late = np.where(steep > 0, fit.survival[0, steep - 1], 1.0), sample.entry > 0
    to_come = np.array([sample.count[late & (sample.entry >= time)].sum() for time in times])
    wiped_out = (
        (survival == 0) & (before > 0) & (to_come > 0.5) & _affects_curve(before, to_come, sample)
    )
    thin = (
        (at_risk <= thresholds.SMALL_RISK_SET)
        & (before - survival > thresholds.LARGE_DROP)
        & (to_come > 3 * at_risk)
    )
    if (wiped_out | thin).any():
        k = np.argmax(wiped_out if wiped_out.any() else thin)
        warn(
            f"The product-limit curve {'collapses' if wiped_out[k] else 'drops'} to "
            f"{survival[k]:.2g} at time {times[k]:g}, from a risk set of {at_risk[k]:.0f}, "
            f"with {to_come[k]:.0f} yet to enter. {remedy}",
            RiskSetWarning,
        )


def warn_of_gaps(sample: Sample, fit: ProductLimit, remedy: str) -> None:
    """Warn where nobody is at risk for a while, so that the curve cannot see its own fall."""
    next_entry = np.minimum.accumulate(sample.entry[::-1])[::-1][1:]
    gaps = np.flatnonzero(next_entry > sample.time[:-1])
    if not gaps.size:
        return
    survival = np.append(1.0, fit.survival)[np.searchsorted(fit.times, sample.time[gaps], "right")]
    to_come = sample.size - np.cumsum(sample.count)[gaps]
    gaps = gaps[(survival > 0) & _affects_curve(survival, to_come, sample)]
    if gaps.size:
        more = f" (the first of {gaps.size} such gaps)" * (gaps.size > 1)
        warn(
            f"Nobody is at risk from time {sample.time[gaps[0]]:g} to {next_entry[gaps[0]]:g}"
            f"{more}. The hazard there is taken as 0, so later survival may be too high. {remedy}",
            RiskSetWarning,
        )


def _affects_curve(survival: FloatArray, to_come: FloatArray | float, sample: Sample) -> BoolArray:
    """Far out in the tail, a gap in the risk set costs next to nothing."""
    return (survival > thresholds.FAR_TAIL) | (to_come > thresholds.YET_TO_ENTER * sample.size)
