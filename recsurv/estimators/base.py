"""The steps that every kernel estimator's `fit` and `score` share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from recsurv._arguments import check_choice, is_number, listed
from recsurv._state import VersionedState
from recsurv._typing import FloatArray, TableLike
from recsurv.cohort.observations import Observations, check_unit_known, read_observations
from recsurv.curves import TAILS
from recsurv.estimators import diagnostics
from recsurv.estimators.surface import CurveSurface
from recsurv.inference.recipe import Recipe
from recsurv.inference.scores import Scorer
from recsurv.inference.selection import cross_validated_bandwidth
from recsurv.numerics import bandwidth as rules
from recsurv.numerics.kernels import KERNELS, Kernel
from recsurv.numerics.product_limit import Jumps
from recsurv.numerics.rounding import Grain
from recsurv.numerics.sample import Sample, canonical

#: The multiples of the automatic bandwidth that `bandwidth="cv"` tries.
_CV_MULTIPLES = 2.0 ** (np.arange(-6, 6) / 3)


def as_rows(observations: Observations) -> Sample:
    """The observations as numerics take them, still in the caller's order."""
    return Sample(
        time=observations.time,
        event=observations.event,
        entry=observations.entry,
        incident=observations.incident,
        weight=observations.sampling_weight,
        count=observations.frequency,
    )


def sample_to_fit(rows: Sample) -> Sample:
    """The canonical sample, if there is anything in it to fit."""
    counted = (rows.count > 0) & (rows.weight > 0)
    if not counted.any():
        raise ValueError("There is nothing to fit: every row has zero weight or was left out.")
    if not rows.event[counted].any():
        raise ValueError(
            "There are no events, so there is nothing to smooth. Flags are 1 for an event and 0 "
            "for censoring; check `event`, `y` and `event_values`."
        )
    return canonical(rows)


class KernelEstimator(CurveSurface, VersionedState, BaseEstimator, ABC):
    """A subclass checks its own arguments and writes the recipe; the rest is here."""

    bandwidth: float | str
    kernel: str
    tail: str

    _scorer: Scorer

    @abstractmethod
    def _check_arguments(self) -> None:
        """Check the arguments other than `bandwidth`, `kernel` and `tail`."""

    @abstractmethod
    def _fit(self, observations: Observations) -> None:
        """Choose the bandwidth with `_settle`; set `_recipe`, `_curves` and any other results."""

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
        # A fit that fails must not leave the model answering from half of an earlier one.
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        named = isinstance(self.bandwidth, str) and self.bandwidth in rules.RULES
        if not named and not (is_number(self.bandwidth) and float(self.bandwidth) > 0):
            raise ValueError(
                f"`bandwidth` must be a positive number or one of {listed(rules.RULES)}; "
                f"got {self.bandwidth!r}."
            )
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("tail", self.tail, TAILS)
        self._check_arguments()

        observations = read_observations(X, y, sample_weight, self._duration, fitting=True)
        diagnostics.warn_of_odd_values(observations)
        self._fit(observations)
        self._dated = observations.dated
        self.n_features_in_ = observations.width
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _settle(
        self, draft: Recipe, grain: Grain, jumps: Jumps, automatic: Callable[[], float]
    ) -> float:
        """Choose the bandwidth. `automatic` gives the estimator's own, for a Gaussian kernel."""
        self._scorer = Scorer.of(draft.sample, grain)
        rule, scale = self.bandwidth, Kernel(self.kernel).gaussian_equivalent
        if not isinstance(rule, str):
            chosen = float(rule)
        elif rule == "devroye":
            chosen = rules.devroye(draft.sample)
        else:
            gaussian = automatic() if rule in ("auto", "cv") else getattr(rules, rule)(jumps)
            chosen = scale * max(gaussian, grain.least_bandwidth)
        if not chosen > 0:
            raise ValueError(
                f"`bandwidth={rule!r}` needs events at two or more different times, but here all "
                "the mass is on one sample value. Give `bandwidth` as a number."
            )
        if rule == "cv":
            candidates = np.unique(
                np.maximum(chosen * _CV_MULTIPLES, scale * grain.least_bandwidth)
            )
            chosen = cross_validated_bandwidth(draft, self._scorer, candidates)
        self.bandwidth_ = float(chosen)
        how = self.kernel + f", {rule} rule" * isinstance(rule, str)
        self._facts = {"bandwidth": (self.bandwidth_, how)}
        return self.bandwidth_

    def _adopt(self, recipe: Recipe) -> None:
        """Fit the sample itself."""
        self._recipe, self._curves = recipe, recipe.curves(recipe.sample.count[np.newaxis])

    def _state_assumptions(self, **assumptions: str) -> None:
        if not self._recipe.sample.event.all():
            assumptions["censoring"] = "independent of lifetime"
        self._facts |= {
            name.replace("_", " "): (np.nan, note) for name, note in assumptions.items()
        }

    def _score_rows(self, X: TableLike, y: Any, sample_weight: Any) -> tuple[FloatArray, Sample]:
        check_is_fitted(self)
        observations = read_observations(X, y, sample_weight, self._duration, fitting=False)
        check_unit_known(observations.dated, self._dated)
        rows = as_rows(observations)
        return self._recipe.log_likelihood(self._curves, rows, self._scorer)[0], rows

    def score_samples(self, X: TableLike, y: Any = None) -> FloatArray:
        """The log-likelihood of each row as observed: censored, truncated or misreported.

        It is always finite. An event at a value that was rounded or heaped in the training data
        is scored over the stretch of time that the value stands for.
        """
        return self._score_rows(X, y, None)[0]

    def score(self, X: TableLike, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`, under both kinds of weight. Higher is better."""
        scores, rows = self._score_rows(X, y, sample_weight)
        if not np.any(rows.count * rows.weight):
            raise ValueError("There is nothing to score: every row has zero weight.")
        return float(scores @ rows.mass)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.positive_only = True
        return tags
