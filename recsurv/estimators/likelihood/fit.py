"""Fitting and scoring by the one likelihood, with covariates or without."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recsurv._arguments import check_choice, check_count, check_distribution, check_number
from recsurv._typing import Distribution, FloatArray, TableLike
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.histories import Histories, read_histories
from recsurv.cohort.tables import as_frame
from recsurv.curves.base import Curves
from recsurv.estimators import row_rules
from recsurv.estimators.likelihood import scheme_checks
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.estimators.likelihood.tied_zeros import Cells
from recsurv.estimators.notes import FitNotes
from recsurv.estimators.onset_scheme import check_entry_distribution, incident_censoring
from recsurv.inference.delta import DeltaLimits
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Limits
from recsurv.inference.targets import MASS_WORTH_A_WARNING, Target
from recsurv.intake import refuse_if_empty
from recsurv.numerics.likelihood.objective import Model, ModelLikelihood, likelihood_of
from recsurv.numerics.likelihood.records import Records, Subjects, merged
from recsurv.numerics.likelihood.scheme import Scheme

#: From a model and a first guess at its parameters to the sample's likelihood.
LayOut = Callable[[Model, FloatArray], ModelLikelihood]
_LEAST_SCORE = float(np.log(np.finfo(float).tiny))
#: How much of the mass may lie where no row can see it, at the 95% limit, without a warning.
_UNSEEN_SHARE = 0.2
_NO_MAXIMUM = (
    "The likelihood seems to have no single maximum: these data do not settle every parameter. "
    "Use a simpler `family`, or more `smoothing`."
)


class LikelihoodFit(FitNotes):
    """A subclass supplies the lifetime model, and the search for its maximum."""

    sampling: str
    entry_distribution: Distribution
    error: Distribution
    error_model: str
    late_onset: str
    tol: float
    max_iter: int

    converged_: bool
    n_iter_: int
    _recipe: Any  #: a `LikelihoodRecipe`, whose model and sample go together
    _curves: Curves

    @abstractmethod
    def _maximise(
        self, sample: Records, lay_out: LayOut
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        """Fit, and set `converged_` and `n_iter_`. The likelihood is that of the recipe."""

    @abstractmethod
    def _describe(self) -> None:
        """Set the results that are the model's own, and warn of what the data leave open."""

    def _refuse_for_model(self, rows: Records, histories: Histories) -> None:
        """Refuse what the scheme can use and this model cannot."""

    def _check_arguments(self) -> None:
        check_choice("sampling", self.sampling, ("conditional", "stationary"))
        check_choice("error_model", self.error_model, ("classical", "berkson"))
        check_choice("late_onset", self.late_onset, ("clip", "truncate"))
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter, 1)
        check_entry_distribution(self.entry_distribution)
        if self.error is not None:
            check_distribution("error", self.error, "scipy.stats.norm(scale=0.5)")

    def _stated_scheme(self) -> Scheme:
        return Scheme(
            conditional=self.sampling == "conditional",
            entry_distribution=self.entry_distribution,
            error=self.error,
            berkson=self.error is not None and self.error_model == "berkson",
            late_onset=self.late_onset,
        )

    def _read(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> Histories:
        scheme = self._stated_scheme() if fitting else self._recipe.scheme
        # Under a law of onsets each duration has its own likelihood, so a Series' name matters.
        X = as_frame(X, keep_name=scheme.knows_onsets)
        return read_histories(
            X, y, sample_weight, fitting=fitting, length_biased=scheme.knows_onsets
        )

    @property
    def _totals_are_length_biased(self) -> bool:
        return bool(self._recipe.scheme.knows_onsets)

    def _usable_rows(self, histories: Histories, scheme: Scheme) -> Records:
        rows = row_rules.as_records(histories, zeros_are_incident=self._zeros_are_incident)
        row_rules.refuse_unusable(rows, histories, scheme)
        return rows

    def _fit(self, histories: Histories, covariates: FloatArray | None = None) -> None:
        scheme = self._stated_scheme()
        self._zeros_are_incident = row_rules.zeros_are_incident(histories, scheme)
        rows = self._usable_rows(histories, scheme)
        refuse_if_empty(rows, needs_events=False, start=0.0)
        if cells := Cells.behind(rows, scheme):
            rows = cells.widen(rows, scheme)
        self._cells = cells
        row_rules.refuse_ambiguous_totals(rows, histories)
        rows = rows if covariates is None else Subjects.of(rows, covariates)
        sample = merged(rows)
        row_rules.refuse_if_uninformative(sample)
        self._refuse_for_model(rows, histories)

        def lay_out(model: Model, start: FloatArray) -> ModelLikelihood:
            likelihood = likelihood_of(model, scheme, sample, start)
            if likelihood.impossible.any():
                row_rules.refuse_impossible(likelihood_of(model, scheme, rows, start), histories)
            if (censoring := incident_censoring(sample, scheme)) is None:
                return likelihood
            return likelihood_of(model, replace(scheme, censoring=censoring), sample, start)

        recipe, likelihood = self._maximise(sample, lay_out)
        self._recipe = recipe = replace(recipe, data_end=_data_end(recipe))
        self._curves = recipe.curves_at(recipe.parameters[np.newaxis])
        by_row = likelihood.by_row(recipe.lifetime_parameters)
        self.log_likelihood_ = float(sample.size * (sample.mass @ by_row))
        scheme_checks.warn_of_misfit(sample, recipe.scheme)
        if not self.converged_:
            self._warn_of_no_convergence(self.n_iter_, self.max_iter, _NO_MAXIMUM)
        self._facts |= {name: (size, "") for name, size in _kinds(sample).items()}
        self._describe()
        self._state_assumptions(**_assumptions(sample, scheme))

    def _log_likelihoods(
        self, histories: Histories, covariates: FloatArray | None = None
    ) -> FloatArray:
        recipe = self._recipe
        rows = self._usable_rows(histories, recipe.scheme)
        rows = self._cells.widen(rows, recipe.scheme) if self._cells else rows
        rows = rows if covariates is None else Subjects.of(rows, covariates)
        scores = recipe.likelihood(rows).by_row(recipe.lifetime_parameters)
        return np.fmin(np.fmax(scores, _LEAST_SCORE), -_LEAST_SCORE)

    def _delta_limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        recipe, size = self._recipe, self._recipe.model.size
        covariance = recipe.covariance[:size, :size]
        limits = DeltaLimits(recipe.curves_at, recipe.lifetime_parameters, covariance, plan)
        return list(map(limits, targets))

    def _warn_of_unseen_mass(self) -> None:
        """Lifetimes that end before every entry, or after every cutoff, leave no trace."""
        sample, scheme = self._recipe.sample, self._recipe.scheme
        first = np.min(sample.entry * scheme.conditions_on_entry(sample))
        last = np.max(np.minimum(sample.max_time, sample.entry_upper + sample.max_forward))
        if scheme.entry_distribution is not None:
            first = max(first, scheme.entry_distribution.support()[0] * (not sample.incident.any()))
        if first == 0 and np.isinf(last):
            return
        plan = Plan(0.95, "pointwise", "auto", 2, None, None, False, has_formulas=True)
        (limits,) = self._delta_limits([Target("survival", np.array([first, last]))], plan)
        if limits.lower[0] < 1 - _UNSEEN_SHARE:
            warn(
                f"Nobody enters before time {first:g}, so the hazard until then is a guess, and "
                f"survival to it may be as low as {limits.lower[0]:.2f}. Only "
                f"`predict_survival(..., given={first:g})` rests on the data.",
                ReliabilityWarning,
            )
        if np.isfinite(last) and limits.upper[1] > _UNSEEN_SHARE:
            warn(
                f"Right truncation hides every lifetime over {last:g}, so their share is a guess, "
                f"and may be as high as {limits.upper[1]:.2f}. Only F(t) / F({last:g}) rests on "
                "the data, where F is 1 less the survival.",
                ReliabilityWarning,
            )


def _data_end(recipe: LikelihoodRecipe) -> float:
    """The last time that the data speak of, if they leave mass after it."""
    sample = recipe.sample
    ends = np.where(np.isfinite(sample.time_upper), sample.time_upper, sample.typical_time)
    last = float(ends.max())
    if not (sample.truncated.all() or np.isinf(sample.time_upper[ends == last]).any()):
        return np.inf
    if isinstance(sample, Subjects):  # that is asked of each subject who is predicted
        return last
    left = recipe.curves_at(recipe.parameters[np.newaxis]).survival(np.array([last])).item()
    return last if left > MASS_WORTH_A_WARNING else np.inf


def _kinds(sample: Records) -> dict[str, float]:
    """The subjects of each kind that there is, other than exact prevalent ones."""
    ranges = (
        (sample.entry, sample.entry_upper),
        (sample.forward, sample.forward_upper),
        (sample.time, sample.time_upper),
    )
    kinds = {
        "incident": sample.incident,
        "onset unknown": sample.onset_unknown,
        "no follow-up": ~sample.followed,
        "in intervals": np.any([(low < high) & np.isfinite(high) for low, high in ranges], axis=0),
        "right-truncated": sample.truncated,
    }
    return {name: float(sample.count[rows].sum()) for name, rows in kinds.items() if rows.any()}


def _assumptions(sample: Records, scheme: Scheme) -> dict[str, str]:
    if sample.incident.all():
        sampling = "incident cohort"
    elif np.all(sample.incident | scheme.conditions_on_entry(sample)):
        sampling = "independent entry"
    elif scheme.entry_distribution is None:
        sampling = "constant onset rate"
    else:
        sampling = "known entry distribution"
    assumptions = {"sampling": sampling}
    if scheme.error is not None:
        kind = "Berkson" if scheme.berkson else "classical"
        assumptions["onset_error"] = f"{scheme.error.dist.name}, {kind}"
    if 0 < sample.onset_unknown.sum() < np.count_nonzero(~sample.incident):
        assumptions["missing_onsets"] = "at random, given follow-up"
    return assumptions
