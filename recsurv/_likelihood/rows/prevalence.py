"""Integrals of a lifetime distribution against an onset rate that follows a trend.

With p the density of onsets, the prevalent population is in proportion to the integral of p S. At a
constant rate that is the mean, which `models.lifetime` gives.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from recsurv._likelihood.models.cure import LogisticCure, SubjectDistribution
from recsurv._likelihood.models.jets import Jet, interpolate, mix, stack, sums_onward
from recsurv._likelihood.models.lifetime import LifetimeDistribution, gauss_rule
from recsurv._likelihood.rows.lattice import locate_in_cells, nodes_between, nodes_of, weights_at
from recsurv._likelihood.rows.regions import Mesh
from recsurv._observation.model import EntryDistribution
from recsurv._utils.arrays import ranked
from recsurv._utils.typing import FloatArray, IntArray

_BEFORE_THE_MESH = np.array([30.0, 20, 12, 7, 4, 2, 1])  # in log time
#: Over so much of the log cumulative hazard, the log prevalence is a polynomial in the linear
#: predictor. Under a decline it has a pole, and needs the shorter stretch.
_SPREAD_UNDER_GROWTH, _SPREAD_UNDER_DECLINE = 0.6, 0.15
_MAX_STRETCHES = 200


def _rule(
    model: LifetimeDistribution,
    parameters: FloatArray,
    log_times: FloatArray,
    onsets: EntryDistribution,
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Nodes, log weights that hold the onsets' density, and the nodes before each time."""
    mesh, known = Mesh.around(model, parameters, onsets.growth), log_times[np.isfinite(log_times)]
    first, last = known.min(initial=mesh.log_edges[0]), known.max(initial=-np.inf) + 0.1
    gap = onsets.breaks[0]
    breaks = np.add.outer(np.unique(np.exp(log_times) // gap) * gap, onsets.breaks).ravel()
    edges = np.concatenate([first - _BEFORE_THE_MESH, mesh.log_edges, known, np.log(breaks)])
    edges = np.unique(np.minimum(np.append(edges, np.inf), max(mesh.log_edges[-1], last)))
    nodes, log_weights = gauss_rule(edges[:-1], edges[1:])
    log_weights = log_weights + onsets.trend * np.exp(nodes)
    return nodes.ravel(), log_weights.ravel(), np.searchsorted(edges, log_times) * nodes.shape[1]


def log_integral_after(
    model: LifetimeDistribution,
    parameters: FloatArray,
    log_times: FloatArray,
    *,
    onsets: EntryDistribution,
    density: bool = False,
) -> Jet:
    """The integral of p S from each time on; or that of p f, for the `density`."""
    nodes, log_weights, starts = _rule(model, parameters, log_times, onsets)
    integrand = model.log_density if density else model.log_survival
    return sums_onward(integrand(parameters, nodes), log_weights, starts)


def log_prevalence_by_subject(
    link: SubjectDistribution, parameters: FloatArray, onsets: EntryDistribution
) -> Jet:
    """The whole integral of p S, for each of the link's linear predictors.

    It is smooth in them, so it is worked out at a few, and interpolated.
    """
    if isinstance(link, LogisticCure):  # for the cured, the integral is 1 / growth
        scale = np.log(onsets.growth)
        uncured = log_prevalence_by_subject(link.uncured, parameters[:-1], onsets)
        jet = link.with_the_cured(parameters, replace(uncured, value=uncured.value + scale))
        return replace(jet, value=jet.value - scale)
    eta, place = ranked(link.eta)
    spread = _SPREAD_UNDER_GROWTH if onsets.growth > 0 else _SPREAD_UNDER_DECLINE
    stretches = np.nan_to_num(np.ptp(eta) * link.leverage(parameters) / spread)
    edges = np.linspace(eta[0], eta[-1], int(min(stretches, _MAX_STRETCHES)) + 2)
    cell, proportion = np.zeros(1, dtype=int), np.zeros(1)
    if eta.size > 1:
        cell, proportion = locate_in_cells(edges, eta)
    used, cell = np.unique(cell, return_inverse=True)
    nodes = nodes_between(edges)[nodes_of(used)]
    if eta.size <= nodes.size:
        parts = np.split(eta, np.flatnonzero(np.diff(cell)) + 1)
        return stack([_exactly(link, own, parameters, onsets) for own in parts]).take(place)

    jet = stack([_exactly(link, own, parameters, onsets) for own in nodes])
    weights = weights_at(2 * proportion - 1)
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    columns = np.arange(nodes.size).reshape(nodes.shape)[cell].ravel()
    between = sparse.csr_matrix((weights.ravel(), columns, starts), (eta.size, nodes.size))
    return interpolate(jet, between).take(place)


def _exactly(
    link: SubjectDistribution, eta: FloatArray, parameters: FloatArray, onsets: EntryDistribution
) -> Jet:
    """For linear predictors that are close enough to share one rule."""
    middle = replace(link, eta=float(eta.mean()))
    nodes, log_weights, _ = _rule(middle, parameters, np.array([-np.inf]), onsets)
    each = replace(link, eta=np.repeat(eta, nodes.size))
    survival = each.log_survival(parameters, np.tile(nodes, eta.size))
    weighted = replace(survival, value=survival.value + np.tile(log_weights, eta.size))
    size = weighted.value.size
    sums = np.ones(size), np.arange(size), np.arange(0, size + 1, nodes.size)
    return mix(weighted, sparse.csr_matrix(sums))
