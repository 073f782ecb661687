"""A matrix that is stored over each row's range behaves as the same one stored whole."""

import numpy as np
import pytest
from interval_cohorts import doubly_censored
from scipy import stats

from recsurv import DoublyCensoredNPMLE
from recsurv._npmle import known_onsets
from recsurv._npmle.mixture import matrices, variable_band
from recsurv._npmle.mixture.matrices import DenseMatrix
from recsurv._npmle.mixture.variable_band import VariableBandMatrix


def both_forms(seed, size=40, width=12):
    """Some rows are empty or full, and some have level stretches or zeros within their range."""
    rng = np.random.default_rng(seed)
    first, stop = np.sort(rng.integers(0, width + 1, (2, size)), axis=0)
    first[0], stop[0] = 0, width
    inside = (first[:, np.newaxis] <= np.arange(width)) & (np.arange(width) < stop[:, np.newaxis])
    entries = rng.integers(0, 4, (size, width)) / 3 * inside
    rows = [np.append(row[own], 0) for row, own in zip(entries, inside, strict=True)]
    return VariableBandMatrix(first, stop, width, np.concatenate(rows)), DenseMatrix(entries)


@pytest.mark.parametrize(
    "part",
    [
        lambda matrix: matrix,
        lambda matrix: matrix.rows(slice(3, 5)),
        lambda matrix: matrix.rows(slice(30, 99)),
        lambda matrix: matrix.rows(slice(None, None, 3)),
        lambda matrix: matrix.rows(np.array([7, 0, 7, 21])),
        lambda matrix: matrix.rows(np.arange(40) % 7 == 0),
        lambda matrix: matrix.columns(np.array([0, 3, 4, 9])),
        lambda matrix: matrix.columns(np.array([11, 8, 2])),
        lambda matrix: matrix.columns(np.array([5])),
    ],
)
def test_every_operation_is_that_of_the_whole_matrix(part, monkeypatch):
    monkeypatch.setattr(variable_band, "_ENTRIES_AT_ONCE", 25)
    for seed in range(10):
        band, whole = map(part, both_forms(seed))
        np.testing.assert_array_equal(band.dense(), whole.dense())
        for found, wanted in zip(band.changes_by_row(), whole.changes_by_row(), strict=True):
            np.testing.assert_array_equal(found, wanted)
        rng = np.random.default_rng(seed)
        v = rng.normal(size=band.shape[0])
        np.testing.assert_allclose(band.spread(v), whole.spread(v), atol=1e-14)
        band.columns(np.arange(0, band.shape[1], 2))
        for used in (0.1, 0.3, 1):
            w = rng.normal(size=band.shape[1]) * (rng.random(band.shape[1]) < used)
            np.testing.assert_allclose(band.dot(w), whole.dot(w), atol=1e-14)


@pytest.mark.parametrize(
    "design", [{"exact": (0.1, 0.2)}, {"recruitment": 4.0, "end": 7.0}, {"cutoff": 5.0}], ids=str
)
def test_a_fit_is_the_same_however_its_matrices_are_stored(design, monkeypatch):
    def fit():
        model = DoublyCensoredNPMLE(stats.gamma(3)).fit(doubly_censored(150, **design))
        return [model.log_likelihood_, *model.predict([1, 2, 3])]

    wanted = fit()
    monkeypatch.setattr(variable_band, "_FASTER_DENSE", 0)
    np.testing.assert_allclose(fit(), wanted, atol=1e-6)
    for module in (matrices, known_onsets):
        monkeypatch.setattr(module, "MAX_STORED", 0)
    np.testing.assert_allclose(fit(), wanted, atol=1e-6)
