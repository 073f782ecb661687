"""Choosing a bandwidth by cross-validation, all folds in one batch."""

import numpy as np

from recsurv._typing import FloatArray
from recsurv.inference.recipe import KernelRecipe
from recsurv.inference.scores import Scorer

_FOLDS = 10
_FOLD_SEED = 0  # folds are drawn on the canonical sample, so a fit has one answer


def cross_validated_bandwidth(
    recipe: KernelRecipe, scorer: Scorer, candidates: FloatArray
) -> float:
    """The candidate with the best held-out log-likelihood. Folds split subjects, not rows."""
    sample = recipe.sample
    subjects = np.maximum(np.round(sample.count), 1)
    drawn = np.random.default_rng(_FOLD_SEED).multinomial(
        subjects.astype(int), [1 / _FOLDS] * _FOLDS
    )
    held_out = drawn.T / subjects * sample.count
    held_out = held_out[(held_out.sum(axis=1) > 0) & (held_out < sample.count).any(axis=1)]
    if held_out.size == 0:
        raise ValueError("`bandwidth='cv'` needs more subjects. Give a number or another rule.")

    def score(bandwidth: float) -> float:
        trial = recipe.with_bandwidth(bandwidth)
        tables = trial.curves(sample.count - held_out).tabulated()
        return float(
            np.sum(trial.log_likelihood(tables, sample, scorer) * held_out * sample.weight)
        )

    return float(max(candidates, key=score))
