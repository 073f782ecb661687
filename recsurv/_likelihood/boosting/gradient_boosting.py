"""Newton boosting, with early stopping on held-out subjects."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recsurv._data.sample import Sample
from recsurv._likelihood.boosting.objective import BoostingObjective
from recsurv._likelihood.boosting.trees import TreeGrower, Trees
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: A leaf moves a log cumulative hazard by no more than this, before the learning rate.
_LONGEST_STEP = 2.0
#: A row of no more subjects is held out whole, since they may be a resample's copies of one.
_FEW_COPIES = 5
#: LightGBM's own least numbers of rows for a category, which here count subjects.
_CATEGORY_COUNTS = {"min_data_per_group": 100, "cat_smooth": 10}


def held_out_shares(sample: Sample, fraction: float, rng: np.random.Generator) -> FloatArray:
    """The proportion of each row's subjects that is kept for validation.

    A cluster is held out whole, unless there are too few clusters to spare one.
    """
    if sample.design is not None and sample.design.has_clusters:
        occupied = np.flatnonzero(sample.occupied_clusters)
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
        objective = BoostingObjective(start, training, validation)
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
        least = _CATEGORY_COUNTS | {"min_data_in_leaf": self.settings["min_sum_hessian_in_leaf"]}
        counts = {name: int(size * rows_each) for name, size in least.items()}
        counts["min_data_per_group"] = max(counts["min_data_per_group"], 1)
        return self.settings | counts | {"max_delta_step": _LONGEST_STEP / objective.leverage}
