"""Sums over the onsets that a record allows, where whatever it reports is true."""

from dataclasses import replace

import numpy as np

from recsurv._data.observation import EntryDistribution
from recsurv._likelihood.quadrature.regions import Panels, Regions
from recsurv._likelihood.quadrature.sums import SumsBuilder
from recsurv._utils.typing import FloatArray


def density_on(panels: Panels, onsets: EntryDistribution) -> FloatArray | float:
    return 1.0 if onsets.flat else panels.density(onsets.known)


def within_support(regions: Regions, onsets: EntryDistribution) -> Regions:
    if onsets.flat:
        return regions
    low, high = onsets.breaks[[0, -1]]
    entry, entry_upper = np.maximum(regions.entry, low), np.minimum(regions.entry_upper, high)
    return replace(regions, entry=entry, entry_upper=entry_upper)


def add_regions(builder: SumsBuilder, regions: Regions, onsets: EntryDistribution) -> None:
    """Add the integral, over each region, of the density of onsets times that of lifetimes."""
    if onsets.flat:
        regions = _forward_as_backward(regions)
    known = regions.entry == regions.entry_upper
    entry = regions.entry[known]
    builder.add(regions.terms(np.flatnonzero(known), entry, onsets.density(entry)))

    regions = regions.take(~known)
    if onsets.flat:
        infinite = np.isinf(regions.span[1]) & np.isinf(regions.forward_upper)
        split = np.maximum(regions.entry, regions.time - regions.forward)
        builder.add_areas(regions.terms(np.flatnonzero(infinite), split[infinite], np.ones(1)))
        regions = replace(regions, entry_upper=np.where(infinite, split, regions.entry_upper))

    # Where the lifetime's range is the same for every onset, the two integrals come apart.
    low, high = regions.span
    apart = (high + regions.forward <= regions.time) & (
        low + regions.forward_upper >= regions.time_upper
    )
    apart |= (regions.time == regions.time_upper) | (high <= low)
    mass = onsets.probability(low[apart], high[apart])
    builder.add(regions.terms(np.flatnonzero(apart), low[apart], mass))

    for chunk in within_support(regions.take(~apart), onsets).in_chunks():
        panels = Panels.over(chunk, builder.mesh, onsets.breaks)
        builder.add_integrals(panels.terms(chunk, density_on(panels, onsets)))


def _forward_as_backward(regions: Regions) -> Regions:
    """At a constant onset rate, a lone forward time is distributed as a backward time."""
    alone = np.isinf(regions.span[1]) & np.isfinite(regions.forward_upper)
    alone &= regions.time <= regions.entry + regions.forward
    swapped = regions.take(alone)
    entry = swapped.entry + swapped.forward, swapped.entry + swapped.forward_upper
    swapped = Regions.of(swapped.owner, entry, (0, np.inf), weight=swapped.weight)
    return Regions.join([regions.take(~alone), swapped])
