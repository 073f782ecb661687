"""Separation: covariates that mark rows whose lifetimes could all be infinite, or all be 0."""

import numpy as np
from scipy import linalg, optimize

from recsurv._data.observation import ObservationModel
from recsurv._data.sample import Sample
from recsurv._likelihood.regression import Regression
from recsurv._utils.typing import BoolArray, FloatArray, IntArray

_TOLERANCE = 1e-6
_ROWS_TRIED_FIRST = 2000


def separated_columns(
    model: Regression, observation: ObservationModel, sample: Sample
) -> BoolArray:
    """The columns whose coefficients the data would have infinite, as for a group with no events.

    This rests on the rows alone. A search cannot be relied on to diverge, since a flexible
    baseline may bend to a very large coefficient and give the likelihood a false peak.
    """
    # A length-biased row would be unlikely under an infinite lifetime, even if it is censored.
    unbiased = (sample.incident | observation.conditions_on_entry(sample)) & ~sample.truncated
    longer = ~sample.informative & (unbiased | (sample.onset_unknown & ~sample.total_only))
    shorter = (
        unbiased
        & sample.informative
        & (sample.time <= sample.entry)
        & (sample.time < sample.time_upper)
    )
    none = np.zeros(model.center.size, dtype=bool)
    if model.alpha or not (longer | shorter).any():
        return none

    def design_of(rows: IntArray | slice) -> FloatArray:
        return np.pad(
            model.standardized(sample.covariates[rows]), [(0, 0), (1, 0)], constant_values=1
        )

    # If some of the other rows leave no direction free, neither do all of them.
    others = np.flatnonzero(~longer & ~shorter)
    for step in (others.size // _ROWS_TRIED_FIRST + 1, 1):
        fixed = design_of(others[::step])
        if (free := linalg.null_space(fixed.T @ fixed, rcond=_TOLERANCE**2)).size == 0:
            return none
    design = design_of(slice(None))
    gains = np.vstack([design[longer], -design[shorter]]) @ free
    some = gains[:: len(gains) // _ROWS_TRIED_FIRST + 1]
    if np.linalg.matrix_rank(some, _TOLERANCE) == free.shape[1] and not _ascent(some).any():
        return none
    moves = np.abs(model.axes @ (free @ _ascent(gains))[1:]) * np.ptp(sample.covariates, axis=0)
    return moves > 1e-4 * moves.max()


def _ascent(gains: FloatArray) -> FloatArray:
    """A direction in which no row loses and some gain, by linear programming; or zeros."""
    found = optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    usable = found.success and (gains @ found.x).max() > 100 * _TOLERANCE
    return found.x if usable else np.zeros(gains.shape[1])
