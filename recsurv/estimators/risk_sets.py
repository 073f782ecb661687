"""The first steps of every fit that counts risk sets, under `start` and `min_at_risk`."""

from dataclasses import dataclass

import numpy as np

from recsurv import diagnostics
from recsurv.cohort.observations import Observations
from recsurv.inference.summary import Fact
from recsurv.intake import gone_by, read_guard, rows_at_risk, sample_to_fit
from recsurv.numerics.product_limit import ProductLimit, product_limit
from recsurv.numerics.sample import Sample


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
        observations: Observations,
        start: float | None,
        min_at_risk: float | None,
        *,
        needs_events: bool = True,
    ) -> "RiskSets":
        """Check the two arguments, and warn where the risk sets are too thin to trust."""
        start, min_at_risk = read_guard("start", start), read_guard("min_at_risk", min_at_risk)
        rows = rows_at_risk(observations, start)
        sample = sample_to_fit(rows, needs_events=needs_events, start=start)
        steps = product_limit(sample, sample.count[np.newaxis], min_at_risk)
        if steps.times.size and not steps.hazard.any():
            raise ValueError(
                f"No event has `min_at_risk={min_at_risk:g}` subjects at risk; lower it."
            )
        diagnostics.warn_if_collapsed(
            sample,
            "Set `start` to a time by which more have entered, to estimate survival from then "
            "on, or set `min_at_risk` to ignore events in risk sets that small.",
            steps,
        )
        if not min_at_risk:
            diagnostics.warn_of_gaps(sample, steps)
        left_earlier = float(observations.frequency[gone_by(rows, start)].sum())
        weight_unit = float(rows.weight[rows.count > 0].max())
        return cls(sample, steps, start, min_at_risk, left_earlier, weight_unit)

    def facts(self, origin: float) -> dict[str, Fact]:
        """The lines of `summary()` for a curve that begins at `origin`."""
        facts = {}
        if origin > 0:
            facts["start"] = (origin, "given survival to it")
        if self.left_earlier:
            facts["left earlier"] = (self.left_earlier, "subjects not used")
        if self.min_at_risk:
            ignored = float(self.steps.events[self.steps.hazard == 0].sum())
            facts["events ignored"] = (ignored, f"under {self.min_at_risk:g} at risk")
        return facts
