"""The steps that every estimator's `fit` and `score` share."""

from abc import ABC, abstractmethod
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from recsurv import diagnostics
from recsurv._arguments import check_choice
from recsurv._state import VersionedState, forget_fit
from recsurv._typing import FloatArray, TableLike
from recsurv.cohort.observations import Observations, check_unit_known, read_observations
from recsurv.curves.base import TAILS
from recsurv.estimators.notes import FitNotes
from recsurv.estimators.reports import ReportSurface
from recsurv.inference.recipe import ScoredRecipe
from recsurv.inference.scores import Scorer, mean_score
from recsurv.intake import as_rows


class Estimator(ReportSurface, FitNotes, VersionedState, BaseEstimator, ABC):
    """A subclass checks its own arguments and writes the recipe; the rest is here."""

    @abstractmethod
    def _check_arguments(self) -> None: ...

    @abstractmethod
    def _read(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> Observations: ...

    @abstractmethod
    def _fit(self, observations: Any) -> None:
        """From what `_read` gave, set `_recipe`, `_curves` and any other results, and add to
        `_facts`.
        """

    @abstractmethod
    def _log_likelihoods(self, observations: Any) -> FloatArray: ...

    def fit(self, X: TableLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the lifetime distribution.

        Parameters
        ----------
        X : cohort or array-like
            A table read by column name, or plain durations.
        y : array-like, optional
            Event flags, 1 for seen and 0 for censored, if `X` does not hold them.
        sample_weight : array-like, optional
            The number of subjects that each row stands for. Survey weights go in a
            `sampling_weight` column instead.
        """
        forget_fit(self)
        self._check_arguments()
        observations = self._read(X, y, sample_weight, fitting=True)
        diagnostics.warn_of_odd_values(observations)
        self._facts = {}
        self._fit(observations)
        self._dated = observations.dated
        self.n_features_in_ = observations.width
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _score_rows(
        self, X: TableLike, y: Any, sample_weight: Any
    ) -> tuple[FloatArray, FloatArray]:
        """Each row's score, and its weight in the mean."""
        check_is_fitted(self)
        observations = self._read(X, y, sample_weight, fitting=False)
        check_unit_known(observations.dated, self._dated)
        weights = observations.frequency * observations.sampling_weight
        return self._log_likelihoods(observations), weights

    def score_samples(self, X: TableLike, y: Any = None) -> FloatArray:
        """The log-likelihood of each row as observed: censored, truncated or misreported.

        It is always finite. The step and kernel estimators score an event at a value that was
        rounded or heaped in the training data over the stretch of time that the value stands for.
        """
        return self._score_rows(X, y, None)[0]

    def score(self, X: TableLike, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`, under both kinds of weight. Higher is better."""
        return mean_score(*self._score_rows(X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.positive_only = True
        return tags


class PointEstimator(Estimator):
    """An estimator that takes one duration from each row, exact or censored."""

    tail: str
    _recipe: ScoredRecipe

    @abstractmethod
    def _get_scorer(self) -> Scorer: ...

    def _check_arguments(self) -> None:
        check_choice("tail", self.tail, TAILS)

    def _read(self, X: TableLike, y: Any, sample_weight: Any, *, fitting: bool) -> Observations:
        return read_observations(X, y, sample_weight, self._duration, fitting=fitting)

    def _log_likelihoods(self, observations: Observations) -> FloatArray:
        rows = as_rows(observations)
        return self._recipe.log_likelihood(self._curves, rows, self._get_scorer())[0]
