"""The warning that a search holds out rows which are unlike those that it fits."""

import numpy as np
from scipy import special

from recsurv._data.cohort import Rows
from recsurv._inference.fitter import Fitter
from recsurv._utils.arrays import order_of
from recsurv._utils.typing import FloatArray
from recsurv._utils.warnings import DataWarning, in_a_search, warn

#: The level of each two-sample Kolmogorov-Smirnov test. Five shuffled folds make 15 of them.
_LEVEL = 1e-4
#: A smaller distance is not told of, however large the sample.
_NOTABLE_DISTANCE = 0.1


def warn_if_fold_differs(fitter: Fitter, scored: Rows) -> None:
    """Files are often sorted, and a plain `cv=5` cuts them as they stand. A fold that differs from
    the rest rewards a curve that is smooth enough to reach it.
    """
    fitted, start = fitter.sample, fitter.start
    if fitted.covariates is not None or not in_a_search():  # covariates may explain a difference
        return
    fitted, scored = (own.only(own.has_weight & (own.time > start)) for own in (fitted, scored))
    if not (fitted.time.size and scored.time.size):
        return
    # Rows are split whole, and so are clusters, so those are the independent units.
    units = scored.total_weight
    if scored.design is not None and scored.design.has_clusters:
        units = scored.weight @ scored.cluster_counts
    size = units.sum() ** 2 / (units @ units) * fitted.size / (fitted.size + scored.size)
    least = max(special.kolmogi(_LEVEL) / np.sqrt(size), _NOTABLE_DISTANCE)

    # A fit that takes intervals may have moved each rounded time to the lower end of its own.
    slack = fitter.observation.rounding.step * fitted.has_intervals
    columns = {
        "durations": (fitted.time, scored.time, slack),
        "entries": (np.fmax(fitted.entry, start), np.fmax(scored.entry, start), slack),
        "proportion of events": (1.0 * fitted.event, 1.0 * scored.event, 0.0),
    }
    for name, (own, other, shift) in columns.items():
        below = _lead(own + shift, fitted.mass, other, scored.mass)
        if max(below, _lead(other + shift, scored.mass, own, fitted.mass)) > least:
            warn(
                f"A held-out fold differs plainly from the rows that were fitted, in its {name}, "
                "as if the table were sorted. That favours too much smoothing. Shuffle the folds, "
                "with `cv=KFold(shuffle=True, random_state=0)` or `recsurv.metrics."
                "EventStratifiedKFold(shuffle=True, random_state=0)`.",
                DataWarning,
            )
            return


def _lead(
    values: FloatArray, mass: FloatArray, others: FloatArray, other_mass: FloatArray
) -> float:
    """The most by which the first distribution function lies above the second."""
    order = order_of(np.append(others, values * (1 + 1e-9)))  # in a tie, the second comes first
    return float(np.cumsum(np.append(-other_mass, mass)[order]).max())
