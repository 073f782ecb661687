"""What the three nonparametric maximum likelihood estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from recsurv._arguments import check_choice, check_count, check_number
from recsurv._typing import FloatArray
from recsurv.curves.base import TAILS
from recsurv.curves.intervals import IntervalCurves
from recsurv.estimators.base import Estimator
from recsurv.inference.interval_scores import SpreadMasses
from recsurv.numerics.npmle.masses import Masses, Stopping
from recsurv.numerics.sample import Sample

#: From a resample, and whether its whole likelihood is wanted, to its masses.
Fitter = Callable[[Sample, bool], Masses]


@dataclass(frozen=True)
class MassRecipe(ABC):
    vectorised: ClassVar[bool] = False

    sample: Sample
    stopping: Stopping
    tail: str
    #: The curves run from `begin` to `end`, and rest on the tail past `data_end`.
    begin: float
    end: float
    data_end: float

    @abstractmethod
    def fitter(self) -> Fitter:
        """Do the work that all resamples share."""

    def curves(self, counts: FloatArray) -> IntervalCurves:
        fit = self.fitter()
        fits = [fit(replace(self.sample, count=count), False) for count in counts]
        return self.curves_from([m if m.converged and m.mass.size else None for m in fits])

    def curves_from(self, fits: Sequence[Masses | None]) -> IntervalCurves:
        return IntervalCurves.of(fits, self.begin, self.end, self.tail, self.data_end)


class MassEstimator(Estimator):
    """A subclass reads its rows, and turns them into a recipe and its masses."""

    tol: float
    max_iter: int
    tail: str

    _duration = "time"
    _predicts = "survival"
    _steps = True
    _recipe: MassRecipe
    _curves: IntervalCurves

    def _check_arguments(self) -> None:
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter, 1)
        check_choice("tail", self.tail, TAILS)

    def _adopt_masses(self, recipe: MassRecipe, masses: Masses) -> None:
        self._recipe, self._masses = recipe, masses
        self._curves = recipe.curves_from([masses])
        self.converged_, self.n_iter_ = masses.converged, masses.n_iter
        self.log_likelihood_ = float(recipe.sample.size * masses.log_likelihood)
        self.masses_ = masses.mass.copy()
        if not self.converged_:
            self._warn_of_no_convergence(self.n_iter_, self.max_iter, "Raise `tol`.")

    def _spread_masses(self) -> SpreadMasses:
        recipe = self._recipe
        return SpreadMasses.of(self._masses, recipe.begin, recipe.end, recipe.sample.effective_size)
