"""A kernel density of lifetimes under delayed entry and censoring."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._arguments import check_choice, check_number
from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv._warnings import DataWarning, warn
from recsurv.cohort.checks import name_rows
from recsurv.cohort.observations import Observations
from recsurv.curves import GridCurves
from recsurv.estimators import diagnostics
from recsurv.estimators.base import KernelEstimator, as_rows, sample_to_fit
from recsurv.inference.scores import Scorer
from recsurv.numerics.bandwidth import plugin
from recsurv.numerics.boundary import BOUNDARIES, corrected_smooth
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.product_limit import jumps_for_rules, product_limit
from recsurv.numerics.rounding import find_grain
from recsurv.numerics.sample import TIE_TOLERANCE, Sample
from recsurv.numerics.smoothing import place_knots


def rows_at_risk(observations: Observations) -> Sample:
    """The rows that a product-limit curve can use, with a warning that names the others."""
    rows = as_rows(observations)
    never = rows.never_at_risk & (rows.count > 0)
    if never.any():
        warn(
            f"`time` equals `entry` in {name_rows(never, observations.index)}. With no time at "
            "risk, such rows are left out of the product-limit weights.",
            DataWarning,
        )
    return rows.take(~never)


@stored_as("lynden_bell_recipe")
@dataclass(frozen=True)
class LyndenBellRecipe:
    sample: Sample
    bandwidth: float
    kernel: Kernel
    boundary: str
    start: float
    min_at_risk: float
    tail: str
    data_end: float

    def with_bandwidth(self, bandwidth: float) -> "LyndenBellRecipe":
        return replace(self, bandwidth=bandwidth)

    @property
    def origin(self) -> float:
        """Where the density begins. Nothing can be seen before the first entry."""
        first_entry = float(self.sample.entry.min())
        far = first_entry - self.start > self.bandwidth * self.kernel.deviation
        return first_entry if self.boundary == "auto" and far else self.start

    def curves(self, counts: FloatArray) -> GridCurves:
        fit = product_limit(self.sample, counts, self.min_at_risk)
        origin, last = self.origin, fit.times[-1] + self.kernel.reach * self.bandwidth
        unfinished = origin < self.data_end < np.inf
        corrected = unfinished and self.boundary == "auto"
        if corrected or (unfinished and self.tail != "gill"):
            last = self.data_end
        smooth = corrected_smooth(
            fit.times,
            fit.jumps,
            self.bandwidth,
            self.kernel,
            self.boundary,
            origin=origin,
            upper=last if corrected else np.inf,
            size=self.sample.effective_size,
        )
        return GridCurves.from_density(
            smooth,
            place_knots(fit.times, origin, last, self.bandwidth, self.kernel),
            fit.mass_left,
            leaks=self.boundary == "none",
            tail=self.tail,
            data_end=self.data_end,
        )

    def log_likelihood(self, curves: GridCurves, rows: Sample, scorer: Scorer) -> FloatArray:
        # The same cells for every bandwidth: none begins before the training data could see.
        first = np.minimum(self.sample.entry.min(), rows.time)
        rows = replace(rows, entry=np.maximum(rows.entry, first))
        scores = scorer.exact(curves, rows, self.data_end, scorer.grain.width_at(rows.time))
        return np.where(_before(rows, self.start), 0.0, scores)


def _before(rows: Sample, start: float) -> np.ndarray:
    """The rows that a curve given survival to `start` says nothing of."""
    return (rows.time <= start * (1 + TIE_TOLERANCE)) & (start > 0)


class LyndenBellKDE(KernelEstimator):
    """The lifetime density from a cohort with delayed entry and right censoring.

    Each event time gets a kernel, weighted by the drop of the product-limit curve there
    (Lynden-Bell's under delayed entry, Kaplan-Meier's without). Mass left after a censored last
    time stays unplaced, so the density integrates to less than 1. Entry and censoring must be
    independent of the lifetime; nothing is assumed about the rate of onsets.

    The fit reads `entry`, `time` and `event`, and `predict` gives the density. If nobody enters
    early, the curve is that of the lifetimes which reach the first entry.

    Parameters
    ----------
    bandwidth : float or {"auto", "cv", "devroye", "plugin", "scott", "silverman"}, default="auto"
        The h in K((t - x) / h) / h, or a rule. "auto" is "plugin".
    kernel : {"gaussian", "epanechnikov", "biweight", "box"}, default="gaussian"
    boundary : {"auto", "reflect", "transform", "linear", "none"}, default="auto"
        "auto" corrects both where the data begin and where follow-up ends, and is never
        negative. The others are the textbook formulas at 0 (or `start`) alone.
    start : float, optional
        Estimate the lifetimes that last beyond this time. Earlier exits are not used.
    min_at_risk : float, optional
        Ignore events at which fewer subjects than this are at risk (Lai and Ying's guard).
    tail : {"gill", "efron", "exponential"}, default="gill"
        The curve past a censored last time: level, 0, or falling at its average hazard so far.

    Attributes
    ----------
    bandwidth_ : float
    mean_ : float
        With mass left and a level tail, the mean is restricted to the data's range, and warns.
    median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> cohort, truth = make_prevalent_cohort(2000, random_state=0)
    >>> model = LyndenBellKDE().fit(cohort)
    >>> bool(abs(model.median_ - truth.median()) < 0.1)
    True
    """

    _duration = "time"
    _predicts = "density"

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        boundary: str = "auto",
        start: float | None = None,
        min_at_risk: float | None = None,
        tail: str = "gill",
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.boundary = boundary
        self.start = start
        self.min_at_risk = min_at_risk
        self.tail = tail

    def _check_arguments(self) -> None:
        check_choice("boundary", self.boundary, BOUNDARIES)
        for name in ("start", "min_at_risk"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, closed=True)

    def _fit(self, observations: Observations) -> None:
        start, min_at_risk = float(self.start or 0), float(self.min_at_risk or 0)
        rows = rows_at_risk(observations)
        early = _before(rows, start)
        if rows.event.any() and not rows.event[~early].any():
            raise ValueError(f"There are no events after `start={start:g}`.")
        sample = sample_to_fit(replace(rows, entry=np.maximum(rows.entry, start)).take(~early))

        steps = product_limit(sample, sample.count[np.newaxis], min_at_risk)
        mass_left = steps.mass_left.item()
        if mass_left == 1:
            raise ValueError(
                f"No event has `min_at_risk={min_at_risk:g}` subjects at risk; lower it."
            )
        diagnostics.warn_if_collapsed(
            sample,
            "Set `start` to a time by which more have entered, to estimate survival from then "
            "on, or set `min_at_risk` to ignore events in risk sets that small.",
            steps,
        )
        data_end = float(sample.time[-1]) if mass_left > 0 else np.inf
        kernel = Kernel(self.kernel)
        draft = LyndenBellRecipe(
            sample, np.nan, kernel, self.boundary, start, min_at_risk, self.tail, data_end
        )
        jumps = jumps_for_rules(sample, min_at_risk)
        grain = find_grain(sample, observations.resolution)
        recipe = draft.with_bandwidth(self._settle(draft, grain, jumps, lambda: plugin(jumps)))
        self._adopt(recipe)

        if recipe.origin > 0:
            unused = f"; {rows.count[early].sum():.0f} left earlier" * bool(early.any())
            self._facts["start"] = (recipe.origin, f"given survival to it{unused}")
        self._state_assumptions(sampling="independent entry")
