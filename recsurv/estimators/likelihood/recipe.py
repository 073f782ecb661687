"""A lifetime model fitted by likelihood, with every choice settled."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.curves.grid import GridCurves
from recsurv.curves.model import ModelCurves
from recsurv.curves.regression import RegressionCurves
from recsurv.numerics.likelihood.fitting import Penalty, Solver, covariance_of
from recsurv.numerics.likelihood.newton import Maximum
from recsurv.numerics.likelihood.objective import (
    Model,
    ModelLikelihood,
    likelihood_of,
    with_stretch,
)
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.regression import Regression
from recsurv.numerics.likelihood.scheme import Scheme

_TABLE_SHARES = np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-9, 1, 400, endpoint=False))


@stored_as("likelihood_recipe")
@dataclass(frozen=True)
class LikelihoodRecipe:
    vectorised: ClassVar[bool] = False

    sample: Records
    scheme: Scheme
    model: Model
    solver: Solver
    #: The model's own, and if the error's scale is estimated, a 0 for the log of its stretch.
    parameters: FloatArray
    covariance: FloatArray
    penalty: Penalty | None = None
    tail: str = "model"
    data_end: float = np.inf

    @classmethod
    def of(
        cls,
        likelihood: ModelLikelihood,
        solver: Solver,
        found: Maximum,
        covariance: FloatArray,
        penalty: Penalty | None,
    ) -> "LikelihoodRecipe":
        rows, scheme, model = likelihood.rows, likelihood.scheme, likelihood.model
        return cls(rows, scheme, model, solver, found.parameters, covariance, penalty)

    @property
    def lifetime_parameters(self) -> FloatArray:
        return self.parameters[: self.model.size]

    def likelihood(self, rows: Records) -> ModelLikelihood:
        return likelihood_of(self.model, self.scheme, rows, self.lifetime_parameters)

    def curves(self, counts: FloatArray) -> Curves:
        likelihood = with_stretch(self.likelihood(self.sample), self.parameters)
        fitted = np.full((len(counts), self.parameters.size), np.nan)
        for row, resample in enumerate(counts):
            found = self.solver.climb(likelihood, self.parameters, self.penalty, resample)
            if found.converged:
                fitted[row] = found.parameters
        return self.curves_at(fitted)

    def loosened(self, share: float) -> "LikelihoodRecipe | None":
        """The fit under this share of the penalty; None if it does not converge."""
        assert self.penalty is not None
        penalty = Penalty(self.penalty.root * share**0.5, self.penalty.target * share**0.5)
        likelihood = self.likelihood(self.sample)
        found = self.solver.climb(likelihood, self.parameters, penalty)
        if not found.converged:
            return None
        covariance = covariance_of(likelihood, found.parameters, found.surface.information, penalty)
        return replace(self, parameters=found.parameters, covariance=covariance, penalty=penalty)

    def curves_at(self, parameters: FloatArray) -> Curves:
        if isinstance(self.model, Regression):
            return RegressionCurves.at(self.model, parameters, self.data_end)
        curves = ModelCurves(self.model, parameters[:, : self.model.size], self.data_end)
        if self.tail == "model" or np.isinf(self.data_end):
            return curves
        knots = self.data_end * _TABLE_SHARES
        return GridCurves.through(
            knots,
            curves.survival(knots),
            -curves.density(knots),
            tail=self.tail,
            data_end=self.data_end,
        )
