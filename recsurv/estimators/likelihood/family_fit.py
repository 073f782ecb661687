"""The steps of a fit that are a parametric family's own, with covariates or without."""

import re

import numpy as np

from recsurv._arguments import check_flag
from recsurv._typing import FloatArray
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.histories import Histories
from recsurv.estimators.likelihood.fit import LayOut, LikelihoodFit
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.inference.summary import Line
from recsurv.numerics.band_constants import pointwise_constant
from recsurv.numerics.likelihood.families import FAMILIES, Family
from recsurv.numerics.likelihood.family_search import (
    first_guess,
    fit_family,
    fit_stretch,
    longest_step_of,
    ridge_of,
)
from recsurv.numerics.likelihood.fitting import Solver, covariance_of
from recsurv.numerics.likelihood.misreports import arguments_of
from recsurv.numerics.likelihood.objective import Model, ModelLikelihood, with_stretch
from recsurv.numerics.likelihood.records import Records

_SPELLINGS = {name.replace("_", ""): name for name in FAMILIES} | dict.fromkeys(
    ("generalisedgamma", "gengamma"), "generalized_gamma"
)
#: A standard error on the log scale that leaves a factor of two either way, at 95%.
_BARELY_KNOWN = 0.35


class FamilyFit(LikelihoodFit):
    family: str
    estimate_error_scale: bool

    @property
    def _family(self) -> Family:
        return Family(_SPELLINGS.get(re.sub("[-_ ]", "", str(self.family).lower()), self.family))

    def _check_error_scale(self) -> None:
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
            "use `as_cohort(..., resolution=)` if all were rounded down, or use the spline.",
        )

    def _fit_family(
        self, model: Model, sample: Records, lay_out: LayOut
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        """`model` is the family, or a regression on it."""
        family, ridge = self._family, ridge_of(model)
        if sample.count.size == 1 and family.size > 1:
            raise ValueError(
                "All rows are equal: one sample value cannot settle more than one parameter. Only "
                "`family='exponential'` can be fitted."
            )
        solver = Solver(float(self.tol), int(self.max_iter), longest_step_of(model, sample))
        start = np.pad(first_guess(family, sample), (0, model.size - family.size))
        likelihood = lay_out(model, start)
        found = fit_family(family, likelihood, start, solver)
        if self.estimate_error_scale:
            found, likelihood = fit_stretch(likelihood, found, solver)
        self.converged_, self.n_iter_ = found.converged, found.n_iter

        parameters, information = found.parameters, found.surface.information
        covariance = np.full(information.shape, np.nan)
        # An error scale that only levelled off was held there, but it was still chosen.
        self._n_parameters = float(model.size + self.estimate_error_scale)
        if found.converged:
            covariance = covariance_of(
                with_stretch(likelihood, parameters), parameters, information, ridge
            )
            # The likelihood was maximised at the effective size, and is reported at the real one.
            effect = np.trace(covariance @ information)
            if ridge is not None:
                effect -= np.trace(
                    np.linalg.solve(information, ridge.over(parameters.size).precision)
                )
            effect *= sample.size / sample.effective_size
            self._n_parameters += float(effect - parameters.size)
        return LikelihoodRecipe.of(likelihood, solver, found, covariance, ridge), likelihood

    def _describe_family(self, parameters: FloatArray, covariance: FloatArray) -> FloatArray:
        """From the family's parameters, and their covariance with any stretch of the error, set
        `params_` and the like. Return the covariance of `params_`.
        """
        recipe, family = self._recipe, self._family
        published, self.error_ = dict(family.published), recipe.scheme.error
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
            result = slopes @ covariance @ slopes.T
        if parameters.size > len(covariance):  # the likelihood is level in the error's scale
            result[-1, -1] = np.inf
        errors = np.sqrt(np.diag(result))
        self.params_ = dict(zip(published, values.tolist(), strict=True))
        self.aic_ = 2 * (self._n_parameters - self.log_likelihood_)

        self._facts["log-likelihood"] = (self.log_likelihood_, family.name.replace("_", " "))
        self._facts["AIC"] = (self.aic_, "")
        if self.estimate_error_scale and errors[-1] > _BARELY_KNOWN * values[-1]:
            warn(
                f"The data barely identify the error's scale: it is {values[-1]:.3g} with a "
                f"standard error of {errors[-1]:.3g}. The curve's limits may then be far too "
                "narrow. Take the scale from a validation study if you can, or fit a range of "
                "known scales and compare the curves.",
                ReliabilityWarning,
            )
        return result

    def _wald_limits(self, covariance: FloatArray, confidence_level: float) -> dict[str, Line]:
        """Those of `params_`, on the log scale for a parameter that must be positive."""
        z, lines = pointwise_constant(confidence_level), {}
        errors = np.nan_to_num(np.sqrt(np.diag(covariance)), nan=np.inf)
        for (name, value), error, logged in zip(
            self.params_.items(), errors, self._logged, strict=True
        ):
            with np.errstate(all="ignore"):
                margin = z * np.array([-1, 1]) * error
                lower, upper = value * np.exp(margin / value) if logged else value + margin
            lines[name] = value, lower, upper, "Wald"
        return lines
