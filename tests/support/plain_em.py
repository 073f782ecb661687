"""The self-consistency algorithms as published: dense, slow and obvious."""

import numpy as np


def log_likelihood(a, b, w, counts=1):
    return np.sum(counts * np.log((a @ w) / (b @ w)))


def steepest(a, b, w, counts=1):
    """The largest gradient over all columns, for one subject. It is 0 at a maximum."""
    counts = counts * np.ones(len(a))
    return np.max((counts / (a @ w)) @ a - (counts / (b @ w)) @ b) / counts.sum()


def em_step(a, b, w):
    """Turnbull's: the subjects seen at each column, and their unsampled ghosts (McVittie, 4.26)."""
    seen, ghosts = 1 / (a @ w), 1 / (b @ w)
    expected = w * (seen @ a + ghosts.sum() - ghosts @ b)
    return expected / expected.sum()


def em(a, b, steps=5000):
    a, b, w = a.astype(float), b.astype(float), a.any(axis=0) / a.any(axis=0).sum()
    for _ in range(steps):
        w = em_step(a, b, w)
        w[w < 1e-200] = 0  # arithmetic on subnormal numbers is very slow
    return w


def around(*ends):
    """Every finite end, a point on either side of it, and one far beyond."""
    ends = np.concatenate(ends, axis=None)
    ends = np.unique(ends[np.isfinite(ends)].round(9))
    times = np.concatenate([ends, ends - 1e-7, ends + 1e-7, [2 * ends.max() + 1]])
    return np.sort(times[times >= 0])


def turnbull_designs(cohort, times):
    lower, upper = (cohort[f"time_{end}"].to_numpy()[:, None] for end in ("lower", "upper"))
    entry = np.reshape(np.asarray(cohort.get("entry", 0)), (-1, 1))
    limit = np.reshape(np.asarray(cohort.get("max_time", np.inf)), (-1, 1))
    b = ((times > entry) | (entry == 0)) & (times <= limit) & (lower == lower)
    a = np.where(lower == upper, times == upper, (lower < times) & (times <= upper))
    return 1.0 * (a & b), 1.0 * b


def sun_corners(cohort):
    onsets = cohort[["onset_lower", "onset_upper"]].to_numpy()
    exits = cohort.filter(["exit_lower", "exit_upper", "recruitment", "cutoff"]).to_numpy()
    return exits[:, :, None] - onsets[:, None, :]


def sun_designs(cohort, times, distribution=None):
    """McVittie's (4.22) for onsets uniform or from `distribution`; a density for exact exits."""
    ends = ("onset_lower", "onset_upper", "exit_lower", "exit_upper")
    first, last, lower, upper = (cohort[name].to_numpy()[:, None] for name in ends)
    recruited = np.reshape(np.asarray(cohort.get("recruitment", -np.inf)), (-1, 1))
    cutoff = np.reshape(np.asarray(cohort.get("cutoff", np.inf)), (-1, 1))
    cdf, pdf = (
        (lambda x: x, np.ones_like)
        if distribution is None
        else (distribution.cdf, distribution.pdf)
    )
    total = np.where(first < last, cdf(last) - cdf(first), 1)

    def probability(after, until):
        low, high = np.clip(after - times, first, last), np.clip(until - times, first, last)
        exit_ = (first + times).round(9)
        known = (after < exit_) & (exit_ <= until)
        return np.where(first < last, np.maximum(cdf(high) - cdf(low), 0) / total, known)

    onset = (np.where(lower == upper, upper, 0) - times).round(9)
    density = np.where(first < last, pdf(onset) * (first < onset) * (onset <= last), onset == last)
    between = probability(np.maximum(lower, recruited), np.minimum(upper, cutoff))
    return np.where(lower == upper, density / total, between), probability(recruited, cutoff)


def whole_number_designs(cohort, times, pmf=np.ones_like):
    """The same by summing over each whole-number onset, as the thesis does."""
    a, b = np.zeros((2, len(cohort), times.size))
    for i, row in enumerate(cohort.to_dict("records")):
        onsets = np.arange(min(row["onset_lower"] + 1, row["onset_upper"]), row["onset_upper"] + 1)
        exits, probabilities = onsets[:, None] + times, pmf(onsets) / pmf(onsets).sum()
        sampled = (exits > row.get("recruitment", -np.inf)) & (exits <= row.get("cutoff", np.inf))
        lower, upper = min(row["exit_lower"], row["exit_upper"] - 1), row["exit_upper"]
        a[i], b[i] = (
            probabilities @ (sampled & (exits > lower) & (exits <= upper)),
            probabilities @ sampled,
        )
    return a, b


def vardi(time, event, steps=5000):
    """Vardi's (1989) EM for the length-biased masses. Return the times and the unbiased masses."""
    times = np.unique(time)
    a = np.where(event[:, None], times == time[:, None], (times >= time[:, None]) / times)
    biased = em(a, np.ones_like(a), steps)
    return times, biased / times / np.sum(biased / times)


def joint_cells(cohort, onsets, times):
    """Whether each row allows each whole-number onset with each lifetime."""
    ends = ("onset_lower", "onset_upper", "exit_lower", "exit_upper")
    first, last, lower, upper = (cohort[name].to_numpy()[:, None, None] for name in ends)
    onsets = onsets[:, None]
    first, lower = np.minimum(first, last - 1), np.minimum(lower, upper - 1)
    exits = onsets + times
    return (first < onsets) & (onsets <= last) & (lower < exits) & (exits <= upper)


def joint_em(cells, steps=3000):
    """De Gruttola and Lagakos's (1989) algorithm. Return the log-likelihood and both masses."""
    onset, lifetime = (np.full(size, 1 / size) for size in cells.shape[1:])
    for _ in range(steps):
        joint = cells * onset[:, None] * lifetime
        probabilities = joint.sum(axis=(1, 2))
        expected = np.tensordot(1 / probabilities, joint, 1) / len(cells)
        onset, lifetime = expected.sum(axis=1), expected.sum(axis=0)
    return np.log(probabilities).sum(), onset, lifetime
