"""Sums over the onsets that a record allows, where whatever it reports is true."""

from dataclasses import dataclass, replace

import numpy as np

from recsurv._typing import Distribution, FloatArray
from recsurv.numerics.likelihood.design import DesignBuilder
from recsurv.numerics.likelihood.quadrature import Panels, Regions, breaks_of


@dataclass(frozen=True)
class OnsetLaw:
    """The density of backward times before selection. With no distribution, it is 1 for ever."""

    distribution: Distribution
    breaks: FloatArray

    @classmethod
    def of(cls, distribution: Distribution = None) -> "OnsetLaw":
        return cls(distribution, np.empty(0) if distribution is None else breaks_of(distribution))

    @property
    def flat(self) -> bool:
        return self.distribution is None

    def at(self, entry: FloatArray) -> FloatArray:
        if self.flat:
            return np.ones_like(entry)
        return np.nan_to_num(self.distribution.pdf(entry), posinf=0.0)

    def on(self, panels: Panels) -> FloatArray | float:
        return 1.0 if self.flat else panels.density(self.distribution)

    def between(self, low: FloatArray | float, high: FloatArray) -> FloatArray:
        return high - low if self.flat else self.distribution.cdf(high) - self.distribution.cdf(low)

    def confine(self, regions: Regions) -> Regions:
        if self.flat:
            return regions
        low, high = self.breaks[[0, -1]]
        return replace(
            regions,
            entry=np.maximum(regions.entry, low),
            entry_upper=np.minimum(regions.entry_upper, high),
        )


def add_regions(builder: DesignBuilder, regions: Regions, onsets: OnsetLaw) -> None:
    """Add the integral, over each region, of the density of onsets times that of lifetimes."""
    if onsets.flat:
        regions = _forward_as_backward(regions)
    known = regions.entry == regions.entry_upper
    entry = regions.entry[known]
    builder.add(regions.terms(np.flatnonzero(known), entry, onsets.at(entry)))

    regions = regions.take(~known)
    if onsets.flat:
        endless = np.isinf(regions.span[1]) & np.isinf(regions.forward_upper)
        split = np.maximum(regions.entry, regions.time - regions.forward)
        builder.add_areas(regions.terms(np.flatnonzero(endless), split[endless], np.ones(1)))
        regions = replace(regions, entry_upper=np.where(endless, split, regions.entry_upper))

    # Where the lifetime's range is the same for every onset, the two integrals come apart.
    low, high = regions.span
    apart = (high + regions.forward <= regions.time) & (
        low + regions.forward_upper >= regions.time_upper
    )
    apart |= (regions.time == regions.time_upper) | (high <= low)
    mass = onsets.between(low[apart], high[apart])
    builder.add(regions.terms(np.flatnonzero(apart), low[apart], mass))

    for chunk in onsets.confine(regions.take(~apart)).in_chunks():
        panels = Panels.over(chunk, builder.mesh, onsets.breaks)
        builder.add_integrals(panels.terms(chunk, onsets.on(panels)))


def _forward_as_backward(regions: Regions) -> Regions:
    """At a constant onset rate, a forward time alone has the law of a backward time alone."""
    alone = np.isinf(regions.span[1]) & np.isfinite(regions.forward_upper)
    alone &= regions.time <= regions.entry + regions.forward
    swapped = regions.take(alone)
    entry = swapped.entry + swapped.forward, swapped.entry + swapped.forward_upper
    swapped = Regions.of(swapped.owner, entry, (0, np.inf), weight=swapped.weight)
    return Regions.join([regions.take(~alone), swapped])
