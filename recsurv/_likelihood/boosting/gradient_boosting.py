"""Gradient boosting of the log-likelihood, with early stopping on held-out subjects."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from recsurv._curves.scores import MIN_SCORE
from recsurv._likelihood.boosting.trees import TreeGrower, Trees
from recsurv._likelihood.fitting.fitter import LikelihoodFitter
from recsurv._likelihood.models.cure import CureMixture
from recsurv._likelihood.models.lifetime import Baseline
from recsurv._likelihood.models.regression import Regression
from recsurv._likelihood.rows.objective import lifetime_likelihood
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample
from recsurv._sample.samplers import cluster_ranks
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

_Rows = TypeVar("_Rows", bound=Rows)

#: The likelihood is expanded again once some row's log cumulative hazard has moved this far. For
#: that row the gradient is then off by 5% of its curvature, and for most by far less.
_TRUSTED_MOVE = 0.3
#: So that boosting converges, it is also expanded after twice as many rounds, and this many more.
_MORE_ROUNDS = 30

#: A leaf moves a log cumulative hazard by no more than this, before the learning rate.
_LONGEST_STEP = 2.0
#: A row of no more subjects is held out whole, since they may be a resample's copies of one.
_FEW_COPIES = 5
_MAX_LEAVES = 131_072  # LightGBM's own limit
#: LightGBM's own least numbers of rows for a category, which here count subjects.
_CATEGORY_COUNTS = {"min_data_per_group": 100, "cat_smooth": 10}


@dataclass(frozen=True)
class OffsetRegression(Regression):
    """Its rows are `numbered`, and its parameters are the baseline's alone.

    A row's number stays with any copy that a likelihood makes of it. Boosting updates `offsets` in
    place, so that the likelihood need not be built again for each tree.
    """

    offsets: FloatArray

    @classmethod
    def of(cls, baseline: Baseline | CureMixture, offsets: FloatArray) -> "OffsetRegression":
        return cls(baseline, "time", 0.0, np.zeros(1), np.empty((1, 0)), offsets)

    def offset(self, covariates: FloatArray) -> FloatArray:
        return self.offsets[covariates[:, 0].astype(np.intp)]


def numbered(rows: _Rows) -> _Rows:
    """The rows with their numbers in the place of their covariates."""
    return replace(rows, covariates=np.arange(float(rows.count.size))[:, np.newaxis])


class BoostingObjective:
    """One tree moves the rows little, so several are grown on one second-order expansion.

    Before each new expansion the baseline, with any other parameter, takes one Newton step.
    """

    @ignore_float_errors
    def __init__(
        self, start: LikelihoodFitter, training: FloatArray, validation: FloatArray, rate: float
    ):
        sample, self._offsets = start.sample, np.zeros(training.size)
        self._model = replace(cast(OffsetRegression, start.model), offsets=self._offsets)
        self._likelihood = replace(start, model=self._model).whole_likelihood()
        self._solver, self.parameters = replace(start.solver, max_iter=1), start.parameters
        self._training, self._weights = training, training * sample.fitting_weight
        self._subjects, self._rate = self._weights * training.sum() / self._weights.sum(), rate
        self._held = np.flatnonzero(validation)
        self._held_mass = validation[self._held] * sample.weight[self._held]
        self._held_mass /= self._held_mass.sum()
        leverage = self._model.distribution(0.0).leverage(start.lifetime_parameters)
        #: The most that a unit of the linear predictor moves a log cumulative hazard.
        self.leverage = leverage if 0 < leverage < np.inf else 1.0
        self._round = self._last_expansion = 0
        self._expand()

    def _expand(self) -> None:
        """The derivatives are scaled so that an average subject has a curvature of 1, whatever the
        baseline. A row whose log-likelihood is convex counts as having none.
        """
        likelihood = lifetime_likelihood(self._likelihood, self.parameters)
        slopes = likelihood.slopes(self.parameters[: self._model.size])
        if not np.isfinite(slopes.sum()):
            slopes[:, ~np.isfinite(slopes.sum(axis=0))] = np.c_[[MIN_SCORE, 0, 0]]
        self._held_slopes = slopes.take(self._held, axis=1)
        first, second = slopes[1] * self._weights, np.minimum(slopes[2], 0) * self._weights
        scale = self._training.sum() / min(second.sum(), -1e-10)
        self._gradient, self._curvature = (scale * np.array([first, second])).astype(np.float32)
        # LightGBM counts a leaf's rows by their Hessians, so it is given their subjects instead. A
        # row whose curvature would make that step overshoot counts for as many as prevent it.
        self._sizes = np.maximum(self._subjects, self._rate * self._curvature, dtype=np.float32)

    @ignore_float_errors
    def __call__(self, sums: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """At these sums of the trees: the loss's gradient and the subjects in each row, and the
        mean held-out log-likelihood, or NaN.
        """
        move = np.subtract(sums, self._offsets, dtype=np.float32)
        self._round += 1
        moved = max(move.max(), -move.min()) * self.leverage > _TRUSTED_MOVE
        if moved or self._round > 2 * self._last_expansion + _MORE_ROUNDS:
            self._offsets[:], move[:], self._last_expansion = sums, 0, self._round
            found = self._solver.maximize(self._likelihood, self.parameters, counts=self._training)
            self.parameters = found.parameters
            self._expand()
        (value, first, second), held = self._held_slopes, move[self._held]
        score = self._held_mass @ (value + held * (first + held * second / 2))
        move *= self._curvature
        move += self._gradient
        return move, self._sizes, float(score) if held.size else np.nan


def held_out_shares(sample: Sample, fraction: float, rng: np.random.Generator) -> FloatArray:
    """The proportion of each row's subjects that is kept for validation.

    A cluster is held out whole, unless there are too few clusters to spare one.
    """
    if sample.design is not None and sample.design.has_clusters:
        occupied = np.argsort(cluster_ranks(sample))[: np.count_nonzero(sample.occupied_clusters)]
        if occupied.size * fraction >= 1 and np.all(sample.design.copies == 1):
            held = np.zeros(sample.occupied_clusters.size)
            held[rng.choice(occupied, int(occupied.size * fraction), replace=False)] = 1
            return np.minimum(sample.cluster_counts @ held / sample.count, 1)
    # Evenly through the rows, which are in order of time, so that both parts span them.
    size = sample.count.size
    shares = np.diff(np.floor(fraction * np.arange(size + 1) + rng.random()))
    many = sample.count > _FEW_COPIES
    subjects = np.rint(sample.count[many]).astype(np.int64)
    shares[many] = rng.binomial(subjects, fraction) / subjects
    return shares


class Boosted(NamedTuple):
    trees: Trees
    offsets: FloatArray
    parameters: FloatArray
    #: The mean held-out log-likelihood before the first round, and after each.
    scores: FloatArray


@stored_as("gradient_boosting")
@dataclass(frozen=True)
class GradientBoosting:
    settings: dict[str, Any]  #: LightGBM's parameters
    n_rounds: int
    patience: int
    n_jobs: int | None

    def run(
        self,
        start: LikelihoodFitter,
        covariates: FloatArray,
        training: FloatArray,
        validation: FloatArray,
    ) -> Boosted:
        """From a fit with offsets of 0 on numbered rows, and two counts for each row.

        If any subject is there for validation, the trees are those of the best round.
        """
        objective = BoostingObjective(start, training, validation, self.settings["learning_rate"])
        grower = TreeGrower(covariates, self._settings_for(start.sample, objective), self.n_jobs)
        best, scores = (0, 0, np.zeros(len(covariates)), start.parameters), list[float]()

        def derivatives(sums: FloatArray) -> tuple[FloatArray, FloatArray]:
            nonlocal best
            gradient, curvature, score = objective(sums)
            scores.append(score)
            if not score <= scores[best[0]]:  # with no validation it is NaN
                best = len(scores) - 1, grower.size, sums.copy(), objective.parameters
            return gradient, curvature

        # A round shows the sums of the trees before it, so the last round's own tree is not kept.
        while grower.can_split and len(scores) <= min(self.n_rounds, best[0] + self.patience):
            grower.grow(derivatives)
        return Boosted(grower.first(best[1]), *best[2:], np.array(scores * int(validation.any())))

    def _settings_for(self, sample: Sample, objective: BoostingObjective) -> dict[str, Any]:
        """LightGBM's counts are of rows, of which a frequency table has few."""
        rows_each = min(sample.count.size / sample.size, 1)
        counts = {name: int(size * rows_each) for name, size in _CATEGORY_COUNTS.items()}
        least = min(self.settings["min_sum_hessian_in_leaf"], sample.size + 1)
        # It sets aside memory for every leaf, whether or not the rows can fill so many.
        most = min(sample.count.size, int(sample.size // least), _MAX_LEAVES)
        leaves = max(min(self.settings["num_leaves"], most), 2)
        return (
            self.settings
            | counts
            | {
                "min_data_per_group": max(counts["min_data_per_group"], 1),
                "min_data_in_leaf": 0,
                "min_sum_hessian_in_leaf": least * (1 - 1e-6),  # for rounding error
                "num_leaves": leaves,
                "max_depth": min(self.settings["max_depth"], leaves),
                "max_delta_step": _LONGEST_STEP / objective.leverage,
            }
        )
