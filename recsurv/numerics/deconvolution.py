"""A kernel mixture fitted to misreported durations, and the pilot fits that set it up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, stats

from recsurv._typing import FloatArray
from recsurv.numerics.kernel_basis import KernelBasis
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.mixture.solver import MixtureFit, maximise_mixture
from recsurv.numerics.onset_error import CensoringLaw, EntryLaw, Reporting
from recsurv.numerics.product_limit import Jumps
from recsurv.numerics.sample import Sample

NODES_PER_DEVIATION = 8
_ROWS_KEPT_APART_UPTO = 2_000
_NODES_PER_POOL = 3  # pooling then hides about 1% of a kernel's variance
_LARGEST_PILOT = 20_000  # subjects, past which a pilot's kernels narrow no further
_STEP = 0.7  # from one candidate bandwidth to the next


def _pool_edges(nodes: FloatArray) -> FloatArray:
    """Cells of a few nodes each, but in proportion to the time itself near the origin.

    The shortest entries and forward times decide how much mass goes to lifetimes too brief to be
    sampled often, and their likelihood changes with the logarithm of the time.
    """
    edges = nodes[::_NODES_PER_POOL]
    near = edges[0] + (edges[10] - edges[0]) * 1.1 ** np.arange(-70, 0)
    return np.concatenate([near, edges[10:]])


def pool_rows(sample: Sample, edges: FloatArray) -> tuple[Sample, sparse.csr_matrix]:
    """Pool the rows of a large sample whose durations all share a cell, at their mean.

    Also returns the matrix that takes counts of the sample's rows to weights of the pooled ones.
    """
    size = sample.time.size
    group = np.arange(size)
    forward = sample.time - sample.entry
    if size > _ROWS_KEPT_APART_UPTO:
        cells: list[np.ndarray] = [
            np.searchsorted(edges, times) for times in (sample.time, sample.entry, forward)
        ]
        cells += [sample.event, sample.incident, sample.entry > 0]
        code = np.ravel_multi_index(cells, (edges.size + 1,) * 3 + (2, 2, 2))
        group = np.unique(code, return_inverse=True)[1]
    weight = sample.weight * sample.effective_size / (sample.count @ sample.weight)
    pooling = sparse.csr_matrix((weight, (np.arange(size), group)))
    count = sample.count @ pooling

    def mean(values: np.ndarray) -> FloatArray:
        return (sample.count * values) @ pooling / count

    entry = mean(sample.entry)
    event, incident = mean(sample.event) > 0.5, mean(sample.incident) > 0.5
    return Sample(
        entry + mean(forward), event, entry, incident, np.ones(count.size), count
    ), pooling


@dataclass(frozen=True)
class MixtureProblem:
    """Each row's likelihood under each component of a basis."""

    numerator: FloatArray
    denominator: FloatArray
    pooling: sparse.csr_matrix
    rows: Sample
    table: tuple[FloatArray, FloatArray, FloatArray]  #: nodes, and densities and survivals there

    @classmethod
    def build(cls, sample: Sample, reporting: Reporting, basis: KernelBasis) -> "MixtureProblem":
        nodes = quadrature_nodes(basis, reporting.entry)
        rows, pooling = pool_rows(sample, _pool_edges(nodes))
        table = (nodes, *basis.tabulate(nodes))
        return cls(*reporting.terms(rows, *table), pooling, rows, table)

    def shortened(self, reporting: Reporting) -> "MixtureProblem":
        """The same problem with a shorter window of steady onsets. Few numerators reach its end."""
        prevalent, entry = ~self.rows.incident, self.rows.entry
        reaching = prevalent & (entry - reporting.error.points[0] > reporting.entry.high)
        reaching[np.argmax(prevalent)] = True  # any one gives the denominator that all share
        numerator, denominator = self.numerator.copy(), self.denominator.copy()
        numerator[reaching], shared = reporting.terms(self.rows.take(reaching), *self.table)
        denominator[prevalent] = shared[0]
        return replace(self, numerator=numerator, denominator=denominator)

    def solve(
        self, counts: FloatArray, start: FloatArray | None = None, **stopping: Any
    ) -> MixtureFit:
        """Fit counts of the sample's rows. `stopping` goes to `maximise_mixture`."""
        if start is None:
            start = np.zeros(self.numerator.shape[1])
            start[::2] = start[-2:] = 1
            start /= np.maximum(self.denominator.mean(axis=0), 0.1 * self.denominator.mean())
        return maximise_mixture(
            self.numerator, self.denominator, counts @ self.pooling, start, **stopping
        )

    def solve_near(self, counts: FloatArray, near: MixtureFit | None) -> MixtureFit:
        """Start if possible from a fit on the same basis."""
        fit = self.solve(counts, near.weights) if near and near.converged else None
        return fit if fit and fit.converged else self.solve(counts)


def quadrature_nodes(basis: KernelBasis, entry: EntryLaw) -> FloatArray:
    """Nodes that resolve the components, and also a known entry law that is narrower."""
    finer = 1.0
    if entry.distribution is not None:
        quartiles = entry.distribution.ppf([0.25, 0.75])
        finer = np.clip(basis.bandwidth * basis.kernel.deviation / np.ptp(quartiles), 1, 16)
    return basis.nodes(NODES_PER_DEVIATION * finer)


def _fit(
    sample: Sample, reporting: Reporting, basis: KernelBasis, near: MixtureFit | None = None
) -> MixtureFit:
    return MixtureProblem.build(sample, reporting, basis).solve_near(sample.count, near)


def first_basis(sample: Sample, reporting: Reporting, origin: float) -> KernelBasis:
    """A Gaussian basis scaled to the reported times, for pilot fits."""
    reported = Jumps(sample.time, sample.mass, sample.count, sample.size)
    error = reporting.error
    spread = max(reported.spread, error.spread)
    # A true time can exceed its report; the last kernels make room for that.
    last = max(reported.times[-1] - error.quantile(0.25), origin + spread)
    anchor = max(float(reported.quantile(0.01)) - error.quantile(0.75), origin)
    bandwidth = 1.2 * spread * min(sample.effective_size, _LARGEST_PILOT) ** -0.2
    return KernelBasis(
        Kernel("gaussian"), bandwidth, origin, anchor, spread, last, sample.ends_censored
    )


def rescale_basis(sample: Sample, reporting: Reporting, basis: KernelBasis) -> KernelBasis:
    """Scale the basis to the lifetimes that a pilot fit finds, not to the reported times."""
    nodes = basis.nodes(NODES_PER_DEVIATION, basis.last)
    mass = -np.diff(basis.tabulate(nodes)[1] @ _fit(sample, reporting, basis).weights)
    if not mass.sum() > 0:
        return basis
    mass = np.maximum(mass, 0)
    lifetimes = Jumps((nodes[:-1] + nodes[1:]) / 2, mass, np.ones(mass.size), sample.size)
    return replace(basis, spread=lifetimes.spread, anchor=float(lifetimes.quantile(0.01)))


def choose_bandwidth(
    sample: Sample, reporting: Reporting, basis: KernelBasis, least: float
) -> float:
    """The widest Gaussian kernels that the data do not contradict.

    Narrower kernels can mimic wider ones, so the likelihood only rises as they narrow. It rises
    by little until the wider ones miss something real, so each step must pay a price, as in BIC.
    """
    basis = replace(basis, kernel=Kernel("gaussian"))
    events = max(sample.effective_size * float(sample.mass[sample.event].sum()), 2)
    # A mixture is never narrower than its kernels, so they must be narrower than the lifetimes.
    widest = basis.spread * min(3.2 * events**-0.2, 0.85)
    price = max(0.65 * np.log(events), 2.0)
    best, chosen = -np.inf, 0
    for step in range(10):
        bandwidth = widest * _STEP**step
        if step > chosen + 2 or (step and bandwidth < least):
            break
        fit = _fit(sample, reporting, replace(basis, bandwidth=bandwidth))
        if fit.log_likelihood - price * step > best:
            best, chosen = fit.log_likelihood - price * step, step
    return widest * _STEP**chosen


def widest_window(sample: Sample, reporting: Reporting, basis: KernelBasis) -> EntryLaw:
    """A window of onsets that surely holds every subject's."""
    longest = float(sample.entry.max())
    slack = np.clip(-reporting.error.quantile(1e-4), -longest, 20 * basis.spread)
    return EntryLaw(high=longest + float(slack) + basis.spread / 100)


def estimate_window(sample: Sample, reporting: Reporting, basis: KernelBasis) -> EntryLaw:
    """How far back onsets go, by profile likelihood, within the window that `reporting` has.

    A rate that is constant for ever is the limit of a long window, but where onsets do stop,
    ignoring that mistakes the lack of long backward times for a lack of long lives.
    """
    widest = reporting.entry.high
    shortest = np.clip(sample.entry.max() - reporting.error.quantile(1 - 1e-9), widest / 50, widest)

    def window(position: float) -> EntryLaw:
        return EntryLaw(high=float(widest * (shortest / widest) ** position))

    problem = MixtureProblem.build(sample, reporting, basis)
    fits = {0.0: problem.solve(sample.count)}

    def loss(position: float) -> float:
        near = fits[min(fits, key=lambda tried: abs(tried - position))]
        shorter = problem.shortened(replace(reporting, entry=window(position)))
        fits[position] = fit = shorter.solve_near(sample.count, near)
        return -fit.log_likelihood if np.isfinite(fit.log_likelihood) else np.inf

    # Golden sections only compare losses, so they give one answer in every unit of time.
    low, high, golden = 0.0, 1.0, (np.sqrt(5) - 1) / 2
    left, right = 1 - golden, golden
    at_left, at_right = loss(left), loss(right)
    for _ in range(9):
        if at_left <= at_right + 1e-3:
            high, right, at_right = right, left, at_left
            left = high - golden * (high - low)
            at_left = loss(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + golden * (high - low)
            at_right = loss(right)
    return window(left if np.isfinite(at_left) else 0.0)


def onset_trend(sample: Sample, reporting: Reporting, basis: KernelBasis) -> float:
    """The b in an entry density exp(b a); 0 unless a likelihood ratio test at 0.1% finds one."""
    prevalent = sample.take(~sample.incident)
    entries = prevalent.entry - np.average(prevalent.entry, weights=prevalent.mass)
    deviation = np.sqrt(np.average(entries**2, weights=prevalent.mass))
    step = min(0.25 / max(deviation, basis.spread / 10), 20 / reporting.entry.high)
    level = _fit(sample, reporting, basis)
    down, up = (
        _fit(sample, replace(reporting, entry=replace(reporting.entry, tilt=tilt)), basis, level)
        for tilt in (-step, step)
    )
    rise = (up.log_likelihood - down.log_likelihood) / 2
    bend = 2 * level.log_likelihood - up.log_likelihood - down.log_likelihood
    # The peak of the parabola through the three, looked for within four steps.
    reach = min(abs(rise) / bend, 4.0) if bend > 0 else 4.0
    gain = abs(rise) * reach - bend * reach**2 / 2
    # A huge sample shows trends too slight to matter, such as that of a window slightly off.
    evident = gain > stats.chi2.isf(0.001, 1) / 2 and reach > 0.1
    return float(np.sign(rise) * reach * step) if evident else 0.0


def estimate_censoring(sample: Sample, reporting: Reporting, basis: KernelBasis) -> CensoringLaw:
    """The censoring law of incident cases, by fitting it and the lifetime law in turn.

    The error hides how long a censored subject was really followed, so unlike in ordinary
    survival analysis that law does not drop out of the likelihood.
    """
    nodes = basis.nodes(NODES_PER_DEVIATION)
    incident = sample.take(sample.incident)
    reversed_roles, open_basis = (
        replace(incident, event=~incident.event),
        replace(basis, open_ended=True),
    )

    def law(rows: Sample, components: KernelBasis, other: CensoringLaw | None) -> CensoringLaw:
        weights = _fit(rows, replace(reporting, censoring=other), components).weights
        density, survival = (table @ weights for table in components.tabulate(nodes))
        # A trace of mass everywhere keeps every report possible.
        return CensoringLaw(nodes, density + 1e-6 * density.max(), survival + 1e-6)

    censoring = None
    for _ in range(3):
        censoring = law(reversed_roles, open_basis, law(sample, basis, censoring))
    assert censoring is not None
    return censoring
