"""A smooth hazard of any shape, fitted to any mix of rows."""

from collections.abc import Sequence
from dataclasses import replace

from recsurv._arguments import check_choice
from recsurv._typing import Distribution
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.curves.base import TAILS
from recsurv.estimators.likelihood.base import LikelihoodEstimator
from recsurv.estimators.likelihood.fit import LayOut
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.estimators.likelihood.spline_fit import SplineFit
from recsurv.inference.delta import DeltaLimits
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Limits
from recsurv.inference.targets import Target
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.smoothness import SplinePrior

_SHARE_OF_PENALTY = 0.08


class SplineSurvival(LikelihoodEstimator, SplineFit):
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
        self._check_smoothing()

    def _maximise(
        self, sample: Records, lay_out: LayOut
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        self._refuse_one_value(sample)
        prior = SplinePrior.suited_to(sample)
        recipe, likelihood = self._fit_spline(prior, lay_out(prior.spline, prior.start))
        return replace(recipe, tail=self.tail), likelihood

    def _describe(self) -> None:
        self._describe_spline()

    def _find_limits(self, targets: Sequence[Target], plan: Plan) -> list[Limits]:
        """The default limits also hold those of a rougher fit, in case the prior is wrong."""
        if plan.method != "auto":
            return super()._find_limits(targets, plan)
        rougher = self._recipe.loosened(_SHARE_OF_PENALTY)
        if rougher is None:
            warn(
                "The fit with less smoothing did not converge, so these limits rest on the "
                "smooth fit alone, and may be too narrow.",
                ReliabilityWarning,
            )
        first, second = (
            DeltaLimits(fit.curves_at, fit.parameters, fit.covariance, plan)
            for fit in (self._recipe, rougher or self._recipe)
        )
        return [
            replace(first.by_inversion(each).widened_to(second.by_inversion(each)), method="auto")
            for each in targets
        ]
