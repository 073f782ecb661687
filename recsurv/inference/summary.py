"""The table that `summary()` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from recsurv._typing import FloatArray
from recsurv.curves.base import Curves
from recsurv.inference.resampling import Plan
from recsurv.inference.results import Limits
from recsurv.inference.targets import Target
from recsurv.numerics.sample import Sample

#: An estimate, its lower and upper limits, and a note.
Line = tuple[float, float, float, str]
#: A line without limits: its value, if it has one, and its note.
Fact = tuple[float, str]
_QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}


def summarise(
    sample: Sample,
    curves: Curves,
    parameters: Mapping[str, Line],
    facts: Mapping[str, Fact],
    times: FloatArray,
    plan: Plan,
    find_limits: Callable[[Sequence[Target], Plan], list[Limits]],
) -> pd.DataFrame:
    """Counts, estimates with limits, then `facts`. What rests on the tail says so in its note."""
    lines = dict(parameters)
    targets = {"mean": Target.statistic("mean")}
    targets |= {name: Target.statistic("quantile", p=p) for name, p in _QUARTILES.items()}
    targets |= {f"S({t:.10g})": Target("survival", np.array([t])) for t in times}
    wanted = list(targets.values())
    if plan.analytic:  # most transforms need an upper bound, and a mean has none
        found = find_limits(wanted[:1], replace(plan, method="auto"))
        found += find_limits(wanted[1:], plan)
    else:
        found = find_limits(wanted, plan)
    for (name, target), limits in zip(targets.items(), found, strict=True):
        estimate, note = target(curves)[0], ""
        if target.extrapolates(curves, estimate):
            restricted = name == "mean" and curves.tail in ("gill", "efron")
            note = (
                f"restricted to {curves.end:.4g}" if restricted else f"from the {curves.tail} tail"
            )
        lines[name] = (estimate.item(), limits.lower.item(), limits.upper.item(), note)

    level, how = "confidence level", found[-1].method
    if not plan.analytic:
        failed = f", {found[0].n_failed} failed" * bool(found[0].n_failed)
        level, how = "bootstrap level", f"{how}, {plan.n_resamples} resamples{failed}"
    return tabulate(sample, lines, {level: (plan.confidence_level, how), **facts})


def tabulate(
    sample: Sample, estimates: Mapping[str, Line], facts: Mapping[str, Fact]
) -> pd.DataFrame:
    """The sample's counts, then the estimates, then the facts."""
    counts = {
        "subjects": sample.size,
        "events": sample.count[sample.event].sum(),
        "censored": sample.count[sample.censored].sum(),
    }
    if sample.surveyed:
        counts["effective size"] = sample.effective_size
    lines = {name: (value, np.nan, np.nan, "") for name, value in counts.items()}
    lines |= estimates
    lines |= {name: (value, np.nan, np.nan, note) for name, (value, note) in facts.items()}
    return pd.DataFrame.from_dict(
        lines, orient="index", columns=["estimate", "lower", "upper", "note"]
    )
