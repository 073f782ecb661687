"""The table that `summary()` returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from recsurv._typing import FloatArray
from recsurv.curves import GridCurves
from recsurv.inference.fitted import resample_fit
from recsurv.inference.limits import confidence_limits
from recsurv.inference.recipe import Recipe
from recsurv.inference.resampling import Plan
from recsurv.inference.targets import Target

#: A line without limits: its value, if it has one, and its note.
Fact = tuple[float, str]
_QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}


def summarise(
    recipe: Recipe, curves: GridCurves, facts: Mapping[str, Fact], times: FloatArray, plan: Plan
) -> pd.DataFrame:
    """Counts, estimates with limits, then `facts`. What rests on the tail says so in its note."""
    sample = recipe.sample
    counts = {
        "subjects": sample.size,
        "events": sample.count[sample.event].sum(),
        "censored": sample.count[~sample.event].sum(),
    }
    if np.any(sample.weight != 1):
        counts["effective size"] = sample.effective_size
    lines = {name: (value, np.nan, np.nan, "") for name, value in counts.items()}

    targets = {"mean": Target.statistic("mean")}
    targets |= {name: Target.statistic("quantile", p=p) for name, p in _QUARTILES.items()}
    targets |= {f"S({t:.10g})": Target("survival", np.array([t])) for t in times}
    resampled = resample_fit(recipe, curves, list(targets.values()), plan)
    for (name, target), replicates in zip(targets.items(), resampled, strict=True):
        estimate = target(curves)[0]
        lower, upper, _ = confidence_limits(target, curves, estimate, replicates, plan)
        note = ""
        if target.extrapolates(curves, estimate):
            restricted = name == "mean" and curves.tail != "exponential"
            note = (
                f"restricted to {curves.end:.4g}" if restricted else f"from the {curves.tail} tail"
            )
        lines[name] = (estimate.item(), lower.item(), upper.item(), note)

    n_failed = resampled[0].n_failed
    how = f"{plan.method}, {plan.n_resamples} resamples" + f", {n_failed} failed" * bool(n_failed)
    for name, (value, note) in {"bootstrap level": (plan.confidence_level, how), **facts}.items():
        lines[name] = (value, np.nan, np.nan, note)
    return pd.DataFrame.from_dict(
        lines, orient="index", columns=["estimate", "lower", "upper", "note"]
    )
