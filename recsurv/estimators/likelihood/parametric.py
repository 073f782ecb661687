"""A parametric family, fitted to any mix of rows."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice
from recsurv._typing import Distribution
from recsurv.estimators.likelihood.base import LikelihoodEstimator
from recsurv.estimators.likelihood.family_fit import FamilyFit
from recsurv.estimators.likelihood.fit import LayOut
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.inference.resampling import Plan
from recsurv.inference.summary import Line
from recsurv.numerics.likelihood.families import FAMILIES, Family
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.records import Records


class ParametricSurvival(LikelihoodEstimator, FamilyFit):
    """A parametric lifetime law, by the likelihood of all that was recorded of each subject.

    It takes the same rows and assumptions as `SplineSurvival`, and `predict` gives the survival.
    If the family is right it is the more precise of the two. If it is wrong, the curve is biased,
    and its limits do not show it: compare the two curves before relying on this one.

    Parameters
    ----------
    family : str, default="weibull"
        "exponential" (`scale`); "weibull", "gamma" or "loglogistic" (`shape`, `scale`), with
        SciPy's meanings; "lognormal" (`mu`, `sigma` of log time); or "generalized_gamma" (`mu`,
        `sigma`, `q`), which is lognormal at q = 0, Weibull at 1, and gamma at `sigma`.
    sampling, entry_distribution, error, error_model, late_onset, tol, max_iter
        As for `SplineSurvival`.
    estimate_error_scale : bool, default=False
        Also fit a factor that multiplies the error, starting from `error` as given.

    Attributes
    ----------
    params_, std_errors_ : dict
        By name, with `error_scale` if that was estimated. Standard errors come from the observed
        information, or from the sandwich if sampling weights differ.
    covariance_ : ndarray
        That of `params_`, in their order.
    distribution_ : frozen scipy.stats distribution
    error_ : frozen scipy.stats distribution or None
        `error`, at its estimated scale if there is one.
    log_likelihood_ : float
        With sampling weights scaled to a mean of 1.
    aic_ : float
        Under sampling weights, each parameter counts as its design effect.
    converged_ : bool
    n_iter_ : int
    mean_, median_ : float
    n_features_in_ : int

    Examples
    --------
    >>> from recsurv.datasets import make_recurrence_times
    >>> cohort, truth = make_recurrence_times(2000, random_state=0)  # gamma, of shape 3
    >>> model = ParametricSurvival("gamma", sampling="stationary").fit(cohort)
    >>> round(model.params_["shape"])
    3
    """

    def __init__(
        self,
        family: str = "weibull",
        *,
        sampling: str = "conditional",
        entry_distribution: Distribution = None,
        error: Distribution = None,
        error_model: str = "classical",
        late_onset: str = "clip",
        estimate_error_scale: bool = False,
        tol: float = 1e-8,
        max_iter: int = 100,
    ) -> None:
        self.family = family
        self.sampling = sampling
        self.entry_distribution = entry_distribution
        self.error = error
        self.error_model = error_model
        self.late_onset = late_onset
        self.estimate_error_scale = estimate_error_scale
        self.tol = tol
        self.max_iter = max_iter

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("family", self._family.name, FAMILIES)
        self._check_error_scale()

    def _maximise(
        self, sample: Records, lay_out: LayOut
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        return self._fit_family(self._family, sample, lay_out)

    def _describe(self) -> None:
        recipe = self._recipe
        self.covariance_ = self._describe_family(recipe.lifetime_parameters, recipe.covariance)
        errors = np.sqrt(np.diag(self.covariance_))
        self.std_errors_ = dict(zip(self.params_, errors.tolist(), strict=True))
        self._state_assumptions(variance="sandwich" if recipe.sample.surveyed else "information")

    @property
    def distribution_(self) -> Distribution:
        """The fitted law, as a frozen scipy.stats distribution."""
        check_is_fitted(self)
        family = self._recipe.model
        assert isinstance(family, Family)
        return family.freeze(*(self.params_[name] for name in family.published))

    def _parameter_limits(self, plan: Plan) -> dict[str, Line]:
        return self._wald_limits(self.covariance_, plan.confidence_level)
