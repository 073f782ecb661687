"""Gradients that are held as factors give the sums that the whole rows give."""

import numpy as np
import pytest

from recsurv._likelihood.models.jets import FactoredRows, Owners


@pytest.mark.parametrize("cells", [1, 4, 300])
@pytest.mark.parametrize(("width", "spare"), [(1, 0), (1, 1), (2, 0), (4, 5), (9, 0)])
@pytest.mark.parametrize("scaled", [False, True])
def test_sums_of_factored_rows(cells, width, spare, scaled):
    rng, lengths = np.random.default_rng(0), np.array([0, 30, 1, 0, 19, 0])
    cell, factors = rng.integers(cells, size=50), rng.normal(size=(50, width + spare))
    table, scale = rng.normal(size=(cells, width, 3)), rng.normal(size=50) if scaled else 1.0
    weights, columns = rng.normal(size=50) * (rng.random(50) < 0.8), rng.normal(size=(50, 2))
    rows = np.array([f[:width] @ table[c] for f, c in zip(factors, cell, strict=True)])
    rows *= np.reshape(scale, (-1, 1))
    weighted, factored = rows * weights[:, np.newaxis], FactoredRows(cell, factors, table, scale)
    by_owner = [part.sum(axis=0) for part in np.split(weighted, np.cumsum(lengths)[:-1])]
    for found, wanted in (
        (factored.dense(), rows),
        (factored.total(weights), weighted.sum(axis=0)),
        (factored.totals(weights, columns), weighted.T @ columns),
        (factored.gram(weights), weighted.T @ rows),
        (factored.sums(Owners(lengths), weights), by_owner),
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-11)


def test_a_sum_with_no_terms_is_0_and_has_no_largest():
    owners, terms = Owners(np.array([0, 2, 0, 1, 0])), np.array([1.0, 2.0, -4.0])
    assert owners.totals(terms).tolist() == [0, 3, 0, -4, 0]
    assert owners.largest(terms).tolist() == [-np.inf, 2, -np.inf, -4, -np.inf]
