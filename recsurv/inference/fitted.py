"""The bootstrap of one fitted estimator, with its bandwidth and other choices held fixed."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.limits import bootstrap_limits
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
    extremes = [target.extremes(curves) for target in targets]
    ends = np.cumsum([len(each) * each[0].points.size for each in extremes]).tolist()
    width = max(recipe.sample.time.size, 4 * curves.knots.size, ends[-1])
    batch_size = int(np.clip(_VALUES_PER_BATCH // width, 1, _LARGEST_BATCH))
    measure = partial(_measure, recipe, [extreme for each in extremes for extreme in each])
    replicates = resample(measure, recipe.sample.count, ends[-1], batch_size, plan)
    return [
        bootstrap_limits(target, curves, replicates.columns(slice(a, b)), plan)
        for target, a, b in zip(targets, [0, *ends], ends, strict=False)
    ]
