"""A tied, stratified cohort with late entry, and Cox's estimates by their textbook sums."""

import numpy as np
import pandas as pd


def tied_cohort(n=120, seed=1):
    """Covariates `a` and `b`, a category `c`, and strata `s`; whole-number times."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.integers(0, 2, n),
            "c": rng.choice(list("uvw"), n),
            "s": rng.integers(0, 3, n),
        }
    )
    entry = rng.integers(0, 4, n) * rng.integers(0, 2, n)
    time = entry + np.ceil(rng.exponential(6 * np.exp(0.3 * X.s - 0.5 * X.a)))
    return X, pd.DataFrame({"entry": entry, "time": time, "event": 1 * (rng.random(n) < 0.7)})


def log_partial_likelihood(coef, X, y, ties="efron", strata=0):
    eta, total = np.asarray(X, dtype=float) @ coef, 0.0
    entry, time, event = (np.asarray(y[name]) for name in ("entry", "time", "event"))
    strata = np.broadcast_to(strata, time.shape)
    for t, stratum in set(zip(time[event == 1], strata[event == 1], strict=True)):
        at_risk = ((entry < t) | (entry == 0)) & (time >= t) & (strata == stratum)
        dying, top = at_risk & (time == t) & (event == 1), eta[at_risk].max()
        lost = np.arange(dying.sum()) / dying.sum() * (ties == "efron")
        left = np.exp(eta[at_risk] - top).sum() - lost * np.exp(eta[dying] - top).sum()
        total += np.sum(eta[dying] - top) - np.log(left).sum()
    return total


def split_at(X, y, cut):
    """Each row that spans `cut` as two, with the row's number as `id`."""
    both = X.join(y).assign(id=np.arange(len(y)))
    spans = (y.entry < cut) & (y.time > cut)
    before, after = both[spans].assign(time=cut, event=0), both[spans].assign(entry=cut)
    rows = pd.concat([both[~spans], before, after], ignore_index=True)
    return rows[X.columns], rows[[*y.columns, "id"]]


def jackknife_influences(estimate, weights, units):
    """Each unit's derivative of `estimate(weights)`, by a central difference in its weight."""
    moves = (1e-4 * weights * (units == unit) for unit in np.unique(units))
    return np.array(
        [(estimate(weights + move) - estimate(weights - move)) / 2e-4 for move in moves]
    )
