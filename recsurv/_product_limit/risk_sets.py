"""The first steps of every fit that counts risk sets, under `start` and `min_at_risk`."""

from dataclasses import dataclass

import numpy as np

from recsurv._data.cohort import ParsedCohort
from recsurv._data.risk_sets import rows_at_risk
from recsurv._data.sample import Sample, sort_and_merge
from recsurv._inference.fitter import SummaryNote, start_note
from recsurv._product_limit.diagnostics import warn_if_collapsed, warn_of_gaps
from recsurv._product_limit.steps import ProductLimit, product_limit
from recsurv._utils.arguments import read_threshold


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
        start, min_at_risk = (
            read_threshold("start", start),
            read_threshold("min_at_risk", min_at_risk),
        )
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
            warn_of_gaps(sample, steps)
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
