"""Vardi's estimator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray, TableLike
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.observations import Observations, observations_in, read_table
from recsurv.estimators.npmle.base import Fitter, MassEstimator, MassRecipe
from recsurv.estimators.npmle.mass_checks import warn_of_thin_steps
from recsurv.inference.assumptions import warn_if_not_stationary
from recsurv.inference.interval_scores import score_length_biased
from recsurv.intake import as_rows, sample_to_fit, zeros_pile_up
from recsurv.numerics.npmle.length_biased import lay_out_length_biased
from recsurv.numerics.npmle.masses import Masses, Stopping, fit_masses
from recsurv.numerics.sample import Sample


@stored_as("length_biased_recipe")
@dataclass(frozen=True)
class LengthBiasedRecipe(MassRecipe):
    def fitter(self) -> Fitter:
        layout = lay_out_length_biased(self.sample)

        def fit(rows: Sample, whole: bool) -> Masses:
            masses = fit_masses(layout, rows, self.stopping)
            # The mass at a censored last time stands for that time or any later one.
            ended = rows.counted & rows.event & (rows.time >= masses.first[-1])
            if ended.any() or (self.tail == "efron" and not rows.incident.all()):
                return masses
            return masses.with_last_left_over()

        return fit


class LengthBiasedNPMLE(MassEstimator):
    """Vardi's nonparametric maximum likelihood curve for length-biased lifetimes.

    Under a constant onset rate, a cross-section catches each lifetime in proportion to its length.
    Using that makes the curve more precise than `KaplanMeier` with entry, which assumes less.

    The fit reads `time` and `event`; plain durations are a length-biased sample. Censoring must
    be independent of the lifetime, and act on the follow-up. Rows with `prevalent` false are
    incident cases, and have no such bias. The curve does not depend on `entry`, but where every
    row has one, the fit warns if `stationarity_test` rejects at the 0.1% level.

    Parameters
    ----------
    tol, max_iter
        As for `Turnbull`.
    tail : {"efron", "gill", "exponential"}, default="efron"
        What becomes of the mass at a censored last time. Vardi's estimator leaves it there. It may
        instead stay past the end, or fall off at the average hazard so far.

    Attributes
    ----------
    support_, masses_ : ndarray of shape (n_steps,)
        The times at which the population's curve drops, and by how much. Some are censoring times.
    log_likelihood_ : float
        Vardi's: a prevalent event at t counts t f(t) / mean, and a censoring P(T >= t) / mean.
    converged_ : bool
    n_iter_ : int
    mean_ : float
        That of the population. With no censoring it is the harmonic mean of the sample.
    median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> model = LengthBiasedNPMLE().fit([1, 2, 4, 4])
    >>> model.masses_.round(3).tolist(), round(model.mean_, 3)
    ([0.5, 0.25, 0.25], 2.0)
    """

    _totals_are_length_biased = True

    def __init__(self, *, tol: float = 1e-8, max_iter: int = 500, tail: str = "efron") -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.tail = tail

    def _read(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> Observations:
        reading = read_table(X, y, "time", fitting=fitting)
        read = observations_in(reading, y, sample_weight, "time", length_biased=True)
        rows = as_rows(read)
        zero = (rows.entry == 0) & ("prevalent" not in reading.columns)
        if fitting:
            others = (rows.entry > 0) & rows.counted
            self._zeros_are_incident = zeros_pile_up(rows, zero & rows.counted, others, read.index)
        return replace(read, incident=read.incident | (zero & self._zeros_are_incident))

    def _fit(self, observations: Observations) -> None:
        rows, checks = as_rows(observations), RowChecks(observations.index)
        checks.reject(
            rows.incident & (rows.entry > 0),
            "`prevalent` is false, yet `entry` is above 0",
            "An incident case is followed from its onset. KaplanMeier allows anyone to enter late.",
        )
        checks.reject(
            ~rows.incident & rows.event & (rows.time == 0) & rows.counted,
            "A length-biased `time` is 0",
            "Such a lifetime cannot be sampled. If times were rounded down, give `resolution`.",
        )
        self._has_entries = not np.isnan(rows.entry[rows.counted]).any()
        sample = sample_to_fit(replace(rows, entry=np.nan_to_num(rows.entry)))
        if sample.time[-1] == 0:
            raise ValueError("All times are 0, so there is nothing to go on.")
        warn_if_not_stationary(rows)

        end, stopping = float(sample.time[-1]), Stopping(self.tol, self.max_iter)
        open_end = not np.any(sample.event & (sample.time == end))
        recipe = LengthBiasedRecipe(sample, stopping, self.tail, 0.0, end, np.inf)
        masses = recipe.fitter()(sample, True)
        if open_end or np.isinf(masses.upper[-1]):
            recipe = replace(recipe, data_end=end)
        totals = sample.event & ~sample.incident
        lengths = float(sample.mass[totals] @ np.log(sample.time[totals]))
        self._adopt_masses(recipe, replace(masses, log_likelihood=masses.log_likelihood + lengths))
        self.support_ = masses.upper.copy()
        warn_of_thin_steps(masses, "Check that time, or use SplineSurvival.")
        if sample.incident.any():
            self._facts["incident"] = (float(sample.count[sample.incident].sum()), "")
        self._state_assumptions(sampling="constant onset rate")

    def _log_likelihoods(self, observations: Observations) -> FloatArray:
        return score_length_biased(self._spread_masses(), self._recipe.end, as_rows(observations))

    def _risk_sample(self) -> Sample:
        if not self._has_entries:
            raise ValueError("Risk sets and censoring marks need an `entry` in every row.")
        return self._recipe.sample
