"""The steps of a fit that are the spline's own, with covariates or without."""

from recsurv._arguments import is_number
from recsurv.estimators.likelihood.fit import LikelihoodFit
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.numerics.likelihood.averaging import Prior, fit_spline
from recsurv.numerics.likelihood.fitting import Solver
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.records import Records


class SplineFit(LikelihoodFit):
    smoothing: float | str

    def _check_smoothing(self) -> None:
        automatic = isinstance(self.smoothing, str) and self.smoothing == "auto"
        if not automatic and not (is_number(self.smoothing) and float(self.smoothing) > 0):
            raise ValueError(
                f"`smoothing` must be 'auto' or a positive number; got {self.smoothing!r}."
            )

    def _refuse_one_value(self, sample: Records) -> None:
        if sample.count.size == 1:
            raise ValueError(
                "All rows are equal: one sample value says nothing of the shape of a hazard."
            )

    def _fit_spline(
        self, prior: Prior, likelihood: ModelLikelihood
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        solver = Solver(float(self.tol), int(self.max_iter), prior.longest_step)
        smoothing = None if isinstance(self.smoothing, str) else float(self.smoothing)
        fit = fit_spline(prior, likelihood, solver, smoothing)
        self.converged_, self.n_iter_ = fit.found.converged, fit.found.n_iter
        self.smoothing_, self.degrees_of_freedom_ = fit.smoothing, fit.degrees_of_freedom
        recipe = LikelihoodRecipe.of(likelihood, solver, fit.found, fit.covariance, fit.penalty)
        return recipe, likelihood

    def _describe_spline(self) -> None:
        self._facts["smoothing"] = (self.smoothing_, "auto" * isinstance(self.smoothing, str))
        self._facts["degrees of freedom"] = (self.degrees_of_freedom_, "")
        if self.converged_:
            self._warn_of_unseen_mass()
