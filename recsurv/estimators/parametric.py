"""A parametric family, fitted to any mix of rows."""

import re

import numpy as np
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, check_flag
from recsurv._typing import Distribution
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.histories import Histories
from recsurv.estimators.likelihood_base import LayOut, LikelihoodEstimator
from recsurv.estimators.likelihood_recipe import LikelihoodRecipe
from recsurv.inference.resampling import Plan
from recsurv.inference.summary import Line
from recsurv.numerics.band_constants import pointwise_constant
from recsurv.numerics.likelihood.families import FAMILIES, Family
from recsurv.numerics.likelihood.family_fit import first_guess, fit_family, fit_stretch
from recsurv.numerics.likelihood.fitting import Solver, covariance_of
from recsurv.numerics.likelihood.misreports import arguments_of
from recsurv.numerics.likelihood.objective import Likelihood, with_stretch
from recsurv.numerics.likelihood.records import Records

_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | dict.fromkeys(
    ("generalisedgamma", "gengamma"), "generalized_gamma"
)
#: A standard error on the log scale that leaves a factor of two either way, at 95%.
_BARELY_KNOWN = 0.35


class ParametricSurvival(LikelihoodEstimator):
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

    @property
    def _family(self) -> Family:
        return Family(_SPELLINGS.get(re.sub("[-_ ]", "", str(self.family).lower()), self.family))

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("family", self._family.name, FAMILIES)
        check_flag("estimate_error_scale", self.estimate_error_scale)
        if self.estimate_error_scale and self.error is None:
            raise ValueError(
                "`estimate_error_scale` needs an `error` to start from, such as "
                "scipy.stats.norm(scale=0.5)."
            )

    def _refuse_for_model(self, rows: Records, histories: Histories) -> None:
        checks, family = RowChecks(histories.index), self._family
        if self.estimate_error_scale and self.error_model == "classical":
            checks.reject(
                rows.incident & ~rows.event & rows.counted,
                "An incident case is censored",
                "Its censoring time is misreported too, and that law cannot be estimated beside "
                "the error's scale. Estimate the scale from the prevalent cases, then fit all "
                "rows with `error` set to that model's `error_`.",
            )
        if family.size == 1 or self.error is not None:
            return
        checks.reject(
            (rows.time_upper == 0) & rows.counted,
            "An event is at time 0",
            f"There a {family.name} density is 0 or infinite. Give such times as intervals, or "
            "use `as_cohort(..., resolution=)` if all were rounded down, or use SplineSurvival.",
        )

    def _maximise(self, sample: Records, lay_out: LayOut) -> tuple[LikelihoodRecipe, Likelihood]:
        family = self._family
        if sample.count.size == 1 and family.size > 1:
            raise ValueError(
                "All rows are equal: one sample value cannot settle more than one parameter. Only "
                "`family='exponential'` can be fitted."
            )
        solver = Solver(float(self.tol), int(self.max_iter), longest_step=1.0)
        start = first_guess(family, sample)
        likelihood = lay_out(family, start)
        found = fit_family(family, likelihood, start, solver)
        if self.estimate_error_scale:
            found, likelihood = fit_stretch(likelihood, found, solver)
        self.converged_, self.n_iter_ = found.converged, found.n_iter

        parameters, information = found.parameters, found.surface.information
        covariance = np.full(information.shape, np.nan)
        # An error scale that only levelled off was held there, but it was still chosen.
        self._n_parameters = float(family.size + self.estimate_error_scale)
        if found.converged:
            covariance = covariance_of(
                with_stretch(likelihood, parameters), parameters, information
            )
            # The likelihood was maximised at the effective size, and is reported at the real one.
            effect = np.trace(covariance @ information) * sample.size / sample.effective_size
            self._n_parameters += float(effect - parameters.size)
        recipe = LikelihoodRecipe(sample, likelihood.scheme, family, solver, parameters, covariance)
        return recipe, likelihood

    def _describe(self) -> None:
        recipe, family = self._recipe, self._family
        published, self.error_ = dict(family.published), recipe.scheme.error
        parameters, covariance = recipe.lifetime_parameters, recipe.covariance
        if self.estimate_error_scale:
            published["error_scale"] = (0,) * family.size + (1,), True
            parameters = np.append(parameters, np.log(arguments_of(self.error_)["scale"]))
        forms = np.array(
            [np.pad(form, (0, parameters.size - len(form))) for form, _ in published.values()]
        )
        self._logged = [logged for _, logged in published.values()]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(self._logged, np.exp(forms @ parameters), forms @ parameters)
            slopes = (forms * np.where(self._logged, values, 1)[:, np.newaxis])[
                :, : len(covariance)
            ]
            self.covariance_ = slopes @ covariance @ slopes.T
        if parameters.size > len(covariance):  # the likelihood is level in the error's scale
            self.covariance_[-1, -1] = np.inf
        errors = np.sqrt(np.diag(self.covariance_))
        self.params_ = dict(zip(published, values.tolist(), strict=True))
        self.std_errors_ = dict(zip(published, errors.tolist(), strict=True))
        self.aic_ = 2 * (self._n_parameters - self.log_likelihood_)

        self._facts["log-likelihood"] = (self.log_likelihood_, family.name.replace("_", " "))
        self._facts["AIC"] = (self.aic_, "")
        self._state_assumptions(variance="sandwich" if recipe.sample.surveyed else "information")
        if self.estimate_error_scale and errors[-1] > _BARELY_KNOWN * values[-1]:
            warn(
                f"The data barely identify the error's scale: it is {values[-1]:.3g} with a "
                f"standard error of {errors[-1]:.3g}. The curve's limits may then be far too "
                "narrow. Take the scale from a validation study if you can, or fit a range of "
                "known scales and compare the curves.",
                ReliabilityWarning,
            )

    @property
    def distribution_(self) -> Distribution:
        """The fitted law, as a frozen scipy.stats distribution."""
        check_is_fitted(self)
        family = self._recipe.model
        assert isinstance(family, Family)
        return family.freeze(*(self.params_[name] for name in family.published))

    def _parameter_limits(self, plan: Plan) -> dict[str, Line]:
        """Wald's limits, on the log scale for a parameter that must be positive."""
        z, lines = pointwise_constant(plan.confidence_level), {}
        for (name, value), logged in zip(self.params_.items(), self._logged, strict=True):
            margin = z * np.array([-1, 1]) * np.nan_to_num(self.std_errors_[name], nan=np.inf)
            with np.errstate(all="ignore"):
                lower, upper = value * np.exp(margin / value) if logged else value + margin
            lines[name] = value, lower, upper, "Wald"
        return lines
