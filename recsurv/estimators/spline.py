"""A smooth hazard of any shape, fitted to any mix of rows."""

import numpy as np

from recsurv._arguments import check_choice, is_number
from recsurv._typing import Distribution
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.curves.base import TAILS
from recsurv.estimators.likelihood_base import LayOut, LikelihoodEstimator
from recsurv.estimators.likelihood_recipe import LikelihoodRecipe
from recsurv.inference.resampling import Plan
from recsurv.inference.targets import Target
from recsurv.numerics.likelihood.averaging import fit_spline
from recsurv.numerics.likelihood.fitting import Solver
from recsurv.numerics.likelihood.objective import Likelihood
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.smoothness import SplinePrior

#: How much of the mass may lie where no row can see it, at the 95% limit, without a warning.
_UNSEEN_SHARE = 0.2


class SplineSurvival(LikelihoodEstimator):
    """A penalised spline for the log hazard, by the likelihood of all that was recorded.

    One cohort may mix incident and prevalent cases; rows with only a backward time, only a
    forward time, or only a length-biased total; right, left and interval censoring; onsets and
    exits in intervals; right truncation; and both kinds of weight. `predict` gives the survival:
    for a cohort's rows, at the longest that each is known to have lasted.

    An onset may be missing for reasons that depend on the follow-up, but not on the onset itself.

    Parameters
    ----------
    sampling : {"conditional", "stationary"}, default="conditional"
        "conditional" conditions on each entry, and assumes nothing of how onsets came about.
        "stationary" assumes a constant onset rate. It is more precise, and rows with only
        `backward`, only `forward` or only `time` need it. Under it, a table with nothing but
        `time` is length-biased; mark incident cases with `prevalent`.
    smoothing : float or "auto", default="auto"
        The weight of the penalty, the same in every unit of time; 0.01 to 100 spans the useful
        values. "auto" averages the fits over that range, and a constant hazard, by their marginal
        likelihoods.
    entry_distribution : frozen scipy.stats distribution, optional
        The known law of onset-to-recruitment time in the population, before selection. It takes
        the place of the constant rate. Under conditional sampling it serves only where an onset
        is uncertain or unknown, or there is no follow-up.
    error : frozen scipy.stats distribution, optional
        The law of reported minus true duration. By default onsets are reported truly.
    error_model : {"classical", "berkson"}, default="classical"
        The error is independent of the true onset, or of the reported one. For Berkson's,
        `entry_distribution` is that of the reported times.
    late_onset : {"clip", "truncate"}, default="clip"
        A report that would put the onset after recruitment gives an `entry` of 0 ("clip"), or
        does not occur ("truncate").
    tail : {"model", "gill", "efron", "exponential"}, default="model"
        The curve past the end of the data, if they leave mass there: the spline carried on, level,
        0, or falling at its average hazard so far.
    tol : float, default=1e-8
        The fit has converged when a short Newton step promises less log-likelihood than this.
    max_iter : int, default=100

    Attributes
    ----------
    smoothing_ : float
        For "auto", the weighted geometric mean of the values that were averaged.
    degrees_of_freedom_ : float
        The effective number of parameters at `smoothing_`.
    log_likelihood_ : float
        Without the penalty, and with sampling weights scaled to a mean of 1.
    converged_ : bool
    n_iter_ : int
        The most that any one of the averaged fits took.
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(2000, random_state=0)
    >>> cohort.loc[::3, ["entry", "time"]] = None  # a third of the onsets are unknown
    >>> model = SplineSurvival(sampling="stationary").fit(cohort)
    >>> bool(abs(model.median_ - truth.median()) < 0.1)
    True
    """

    def __init__(
        self,
        *,
        sampling: str = "conditional",
        smoothing: float | str = "auto",
        entry_distribution: Distribution = None,
        error: Distribution = None,
        error_model: str = "classical",
        late_onset: str = "clip",
        tail: str = "model",
        tol: float = 1e-8,
        max_iter: int = 100,
    ) -> None:
        self.sampling = sampling
        self.smoothing = smoothing
        self.entry_distribution = entry_distribution
        self.error = error
        self.error_model = error_model
        self.late_onset = late_onset
        self.tail = tail
        self.tol = tol
        self.max_iter = max_iter

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("tail", self.tail, ("model", *TAILS))
        automatic = isinstance(self.smoothing, str) and self.smoothing == "auto"
        if not automatic and not (is_number(self.smoothing) and float(self.smoothing) > 0):
            raise ValueError(
                f"`smoothing` must be 'auto' or a positive number; got {self.smoothing!r}."
            )

    def _maximise(self, sample: Records, lay_out: LayOut) -> tuple[LikelihoodRecipe, Likelihood]:
        if sample.count.size == 1:
            raise ValueError(
                "All rows are equal: one sample value says nothing of the shape of a hazard."
            )
        prior = SplinePrior.suited_to(sample)
        likelihood = lay_out(prior.spline, prior.start)
        solver = Solver(float(self.tol), int(self.max_iter), prior.longest_step)
        smoothing = None if isinstance(self.smoothing, str) else float(self.smoothing)
        fit = fit_spline(prior, likelihood, solver, smoothing)
        self.converged_, self.n_iter_ = fit.found.converged, fit.found.n_iter
        self.smoothing_, self.degrees_of_freedom_ = fit.smoothing, fit.degrees_of_freedom
        recipe = LikelihoodRecipe(
            sample,
            likelihood.scheme,
            prior.spline,
            solver,
            fit.found.parameters,
            fit.covariance,
            fit.penalty,
            self.tail,
        )
        return recipe, likelihood

    def _describe(self) -> None:
        self._facts["smoothing"] = (self.smoothing_, "auto" * isinstance(self.smoothing, str))
        self._facts["degrees of freedom"] = (self.degrees_of_freedom_, "")
        if self.converged_:
            self._warn_of_unseen_mass()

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
        (limits,) = self._limits([Target("survival", np.array([first, last]))], plan)
        if limits.lower[0] < 1 - _UNSEEN_SHARE:
            warn(
                f"Nobody enters before time {first:g}, so the hazard until then is a guess, and "
                f"survival to it may be as low as {limits.lower[0]:.2f}. Only "
                f"`predict_survival(times, given={first:g})` rests on the data.",
                ReliabilityWarning,
            )
        if np.isfinite(last) and limits.upper[1] > _UNSEEN_SHARE:
            warn(
                f"Right truncation hides every lifetime over {last:g}, so their share is a guess, "
                f"and may be as high as {limits.upper[1]:.2f}. Only F(t) / F({last:g}) rests on "
                "the data, where F is 1 less the survival.",
                ReliabilityWarning,
            )
