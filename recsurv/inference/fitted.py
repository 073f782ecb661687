"""The bootstrap of one fitted estimator, with its bandwidth and other choices held fixed."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.limits import limits_side_by_side
from recsurv.inference.recipe import Recipe
from recsurv.inference.resampling import Plan, resample
from recsurv.inference.results import Limits
from recsurv.inference.targets import Target

_VALUES_PER_BATCH = 2_000_000
_LARGEST_BATCH = 125


def _measure(recipe: Recipe, targets: Sequence[Target], counts: FloatArray) -> FloatArray:
    curves = recipe.curves(counts)
    return np.hstack([target(curves) for target in targets])


def resample_fit(
    recipe: Recipe, curves: Curves, targets: Sequence[Target], plan: Plan
) -> list[Limits]:
    """Limits for each target, all from the same resamples."""
    extremes = [extreme for target in targets for extreme in target.extremes(curves)]
    n_points = sum(extreme.points.size for extreme in extremes)
    width = max(recipe.sample.time.size, 4 * curves.knots.size, n_points)
    batch_size = int(np.clip(_VALUES_PER_BATCH // width, 1, _LARGEST_BATCH))
    measure = partial(_measure, recipe, extremes)
    replicates = resample(measure, recipe.sample.count, n_points, batch_size, plan)
    return limits_side_by_side(targets, curves, replicates, plan)
