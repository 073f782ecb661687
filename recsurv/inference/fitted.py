"""The bootstrap of one fitted estimator, with its bandwidth and other choices held fixed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.recipe import KernelRecipe, Recipe
from recsurv.inference.resampling import Plan, Replicates, resample
from recsurv.inference.targets import Target

_VALUES_PER_BATCH = 2_000_000
_LARGEST_BATCH = 500
_SEARCHES_PER_BATCH = 25


def values_of(fits: Sequence[Curves], targets: Sequence[Target]) -> FloatArray:
    """Every target on the first fit, then on any rougher one; where that failed, on the first."""
    first, *others = (np.hstack([target(curves) for target in targets]) for curves in fits)
    return np.hstack([first, *(np.where(np.isnan(other), first, other) for other in others)])


def _measure(
    recipe: Any, rougher: KernelRecipe | None, targets: Sequence[Target], counts: FloatArray
) -> FloatArray:
    fits = [recipe.curves(counts)] if rougher is None else recipe.curves_beside(rougher, counts)
    return values_of(fits, targets)


def replicate_fit(
    recipe: Recipe,
    curves: Curves,
    targets: Sequence[Target],
    plan: Plan,
    rougher: KernelRecipe | None = None,
) -> Replicates:
    """Measure every target on the same resamples, under the recipe and then under `rougher`."""
    extremes = [extreme for target in targets for extreme in target.extremes(curves)]
    n_points = sum(extreme.points.size for extreme in extremes)
    width = max(recipe.sample.time.size, 4 * curves.knots.size, n_points)
    largest = _LARGEST_BATCH if recipe.vectorised else _SEARCHES_PER_BATCH
    batch_size = int(np.clip(_VALUES_PER_BATCH // width, 1, largest))
    measure = partial(_measure, recipe, rougher, extremes)
    return resample(
        measure, recipe.sample.count, n_points, batch_size, plan, vectorised=recipe.vectorised
    )
