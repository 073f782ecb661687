"""What the likelihood needs of a lifetime model, and the areas and quantiles that follow.

Times are passed as their logarithms, so that no unit and no tail can overflow.
"""

from typing import Protocol

import numpy as np

from recsurv._likelihood.models.jets import Jet, sums_onward
from recsurv._utils.arrays import subdivide
from recsurv._utils.typing import FloatArray, IntArray

#: Cumulative hazards between which any survival curve is nearly a polynomial in log time.
LEVELS = np.exp(np.r_[-16:-5:2.5, -4.3, -2.8, -1.6, -0.7, 0, 0.6:14:0.4])
#: Models cap their exponentials, so a cumulative hazard above this only stands for a larger one.
INFINITE_HAZARD = 1e60
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEGLIGIBLE = 36.0  # in logarithms


class LifetimeModel(Protocol):
    """A family or a spline, perhaps with covariates. Its parameters are kept apart from it."""

    @property
    def size(self) -> int:
        """The number of parameters."""

    def has_diverged(self, parameters: FloatArray) -> bool:
        """Whether a search that has come here is heading for a limit, and not for a maximum."""


class LifetimeDistribution(LifetimeModel, Protocol):
    """A lifetime model that gives every subject the same distribution."""

    def log_density(self, parameters: FloatArray, log_times: FloatArray) -> Jet: ...

    def log_survival(self, parameters: FloatArray, log_times: FloatArray) -> Jet: ...

    def log_hazard(self, parameters: FloatArray, log_times: FloatArray) -> FloatArray:
        """This one also takes a time of 0."""

    def grid(self, parameters: FloatArray) -> FloatArray:
        """Log times that span `LEVELS`, closely enough to interpolate between."""

    @property
    def breakpoints(self) -> FloatArray:
        """The log times at which the distribution is not smooth."""


class Baseline(LifetimeDistribution, Protocol):
    """A lifetime model that covariates can move."""

    def hazard_jet(self, parameters: FloatArray, log_times: FloatArray) -> Jet:
        """The log hazard, with derivatives that stay precise where survival is long gone."""


class CumulativeHazardTable:
    """A coarse table of one distribution's cumulative hazard."""

    def __init__(self, model: LifetimeDistribution, parameters: FloatArray) -> None:
        self.breakpoints, self.log_times = model.breakpoints, model.grid(parameters)
        cumulative = -model.log_survival(parameters, self.log_times).value
        self.log_levels = np.log(np.maximum.accumulate(np.fmax(cumulative, 1e-300)))

    def reaching(self, levels: FloatArray) -> FloatArray:
        return np.interp(np.log(levels), self.log_levels, self.log_times)

    def level_at(self, log_times: FloatArray) -> FloatArray:
        return np.exp(np.interp(log_times, self.log_times, self.log_levels))

    def edges(self, levels: FloatArray) -> FloatArray:
        """The log times of these levels, and the joints between them."""
        edges = self.reaching(levels)
        return np.union1d(
            edges, self.breakpoints[(self.breakpoints > edges[0]) & (self.breakpoints < edges[-1])]
        )


def area_cells(
    table: CumulativeHazardTable, log_times: FloatArray, *, onward: bool
) -> FloatArray | None:
    """The edges, in log time, of cells on which one Gauss rule gives the area under S.

    They reach the last time, or if `onward` as far past it as matters. None if that is for ever.
    """
    edges, last = table.edges(LEVELS), log_times.max()
    known = log_times[np.isfinite(log_times)]
    first = min(edges[0], known.min(initial=np.inf)) - _NEGLIGIBLE
    edges = np.union1d(edges, [first, max(last, first)])
    if onward:
        integrand = np.where(edges >= last, edges - table.level_at(edges), -np.inf)
        faded = integrand < np.maximum.accumulate(integrand) - _NEGLIGIBLE
        if faded.any():
            edges = edges[: np.argmax(faded) + 1]
        elif last < edges[-1]:
            return None
        else:  # past every level, where S is 0 to any precision
            edges = np.append(edges, last + 1e-9)
    else:
        edges = edges[: max(int(np.searchsorted(edges, last)), 1) + 1]
    return subdivide(edges, np.abs(np.diff(edges - table.level_at(edges))) / 5)


def gauss_rule(low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each cell of log time, a row of nodes and a row of log weights that integrate in time."""
    half = (high - low)[:, np.newaxis] / 2
    nodes = low[:, np.newaxis] + half * (1 + _GAUSS_NODES)
    return nodes, nodes + np.log(half * _GAUSS_WEIGHTS)


def _area_rule(
    table: CumulativeHazardTable, log_times: FloatArray, *, onward: bool
) -> tuple[FloatArray, FloatArray, IntArray] | None:
    """Nodes and log weights for the area under S, with the number of nodes before each time."""
    if (edges := area_cells(table, log_times, onward=onward)) is None:
        return None
    edges = np.union1d(edges, log_times[np.isfinite(log_times)])
    nodes, log_weights = gauss_rule(edges[:-1], edges[1:])
    return nodes.ravel(), log_weights.ravel(), np.searchsorted(edges, log_times) * nodes.shape[1]


def log_area_after(
    model: LifetimeDistribution, parameters: FloatArray, log_times: FloatArray
) -> Jet:
    """The area under S from each time on: from time 0, the mean. It may be infinite."""
    rule = _area_rule(CumulativeHazardTable(model, parameters), log_times, onward=True)
    if rule is None:
        return Jet.infinite(log_times.size, parameters.size)
    nodes, log_weights, starts = rule
    return sums_onward(model.log_survival(parameters, nodes), log_weights, starts)


def area_before(
    model: LifetimeDistribution, parameters: FloatArray, log_times: FloatArray
) -> FloatArray:
    """The area under S up to each time."""
    rule = _area_rule(CumulativeHazardTable(model, parameters), log_times, onward=False)
    assert rule is not None
    nodes, log_weights, ends = rule
    terms = np.exp(model.log_survival(parameters, nodes).value + log_weights)
    return np.append(0.0, np.cumsum(terms))[ends]


def log_time_reaching(
    model: LifetimeDistribution, parameters: FloatArray, levels: FloatArray
) -> FloatArray:
    """When the cumulative hazard reaches each positive level: Newton's method in a bracket."""
    table, wanted = CumulativeHazardTable(model, parameters), np.log(levels)
    cell = np.clip(np.searchsorted(table.log_levels, wanted), 1, table.log_times.size - 1)
    low, high = table.log_times[cell - 1], table.log_times[cell]
    x = table.reaching(levels)
    for _ in range(60):
        reached = np.log(-model.log_survival(parameters, x).value)
        low, high = np.where(reached < wanted, x, low), np.where(reached < wanted, high, x)
        newton = x + (wanted - reached) * np.exp(reached - x - model.log_hazard(parameters, x))
        x, before = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2), x
        if np.all(np.abs(x - before) < 1e-11):
            break
    return x
