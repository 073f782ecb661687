"""The observation scheme: how each row came to be sampled, and how its onset was reported.

A row's likelihood is the chance of what was seen over the chance of being sampled. Each is an
integral of p(a) f(t) over a region of backward times a and lifetimes t, where p is the density of
backward times before selection. This module finds the two regions.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, Distribution, FloatArray, IntArray
from recsurv.numerics.likelihood.design import DesignBuilder
from recsurv.numerics.likelihood.misreports import Misreporting
from recsurv.numerics.likelihood.onsets import OnsetLaw, add_regions
from recsurv.numerics.likelihood.quadrature import Mesh, Panels, Regions
from recsurv.numerics.likelihood.records import Records, group_equal
from recsurv.numerics.onset_error import CensoringLaw

_FLAT = OnsetLaw.of()


class _Route(IntEnum):
    """How a region is integrated."""

    EVEN = 0  #: evenly over its onsets
    POPULATION = 1  #: by the law of true onsets
    REPORTED = 2  #: its backward time is in error
    INCIDENT = 3  #: its whole duration is in error
    TOTAL = 4  #: the same, and it was sampled in proportion to its length


@stored_as("scheme")
@dataclass(frozen=True)
class Scheme:
    conditional: bool
    entry_distribution: Distribution = None
    error: Distribution = None
    berkson: bool = False
    late_onset: str = "clip"
    #: That of incident cases, whose censoring times a classical error shifts too.
    censoring: CensoringLaw | None = None

    @property
    def knows_onsets(self) -> bool:
        """Whether there is a law of onsets for rows that cannot be conditioned on their entry."""
        return not self.conditional or self.entry_distribution is not None

    @cached_property
    def _onsets(self) -> OnsetLaw:
        return OnsetLaw.of(self.entry_distribution)

    @property
    def _law_of_reports(self) -> bool:
        """Berkson's true onset scatters about the report, so a known law is that of reports."""
        return self.berkson and self.error is not None and not self._onsets.flat

    @cached_property
    def misreporting(self) -> Misreporting:
        clips = self.late_onset == "clip" and not self._law_of_reports and self.error.cdf(0) > 0
        return Misreporting(self.error, clips, self.late_onset == "truncate" and not self.berkson)

    @cached_property
    def _true_onsets(self) -> OnsetLaw:
        return self.misreporting.true_onsets(self._onsets) if self._law_of_reports else self._onsets

    def conditions_on_entry(self, rows: Records) -> BoolArray:
        """Right truncation may be on the calendar or on the lifetime, which is all one given the
        entry. So truncated rows are conditioned on theirs under any sampling.
        """
        can = ~rows.incident & ~rows.onset_unknown & rows.followed
        return can & (self.conditional | rows.truncated)

    def collect(self, rows: Records, mesh: Mesh) -> tuple[DesignBuilder, IntArray]:
        """One sum for what each row shows, then one for each distinct chance of being sampled.

        Also returns each row's place among the latter.
        """
        size = rows.count.size
        seen, seen_route = self._seen(rows)
        sampled, route = self._sampled(rows)
        first, kind = group_equal(*(getattr(sampled, f.name) for f in fields(sampled)[1:]), route)
        sampled = replace(sampled.take(first), owner=size + np.arange(first.size))
        regions, route = Regions.join([seen, sampled]), np.append(seen_route, route[first])
        builder = DesignBuilder(route.size, mesh)
        for each in np.unique(route):
            self._add(builder, regions.take(route == each), _Route(each))
        return builder, size + kind

    def _routes(self, rows: Records, unknown: BoolArray, as_total: BoolArray) -> IntArray:
        if self.error is None:
            given = self.conditions_on_entry(rows) & (rows.entry == rows.entry_upper)
            return np.where(rows.incident | given, _Route.EVEN, _Route.POPULATION)
        # Leaving out Berkson's late reports thins out the recent true onsets.
        thinned = self.berkson and self.late_onset == "truncate" and self._onsets.flat
        return np.select(
            [rows.incident, as_total, unknown & (not thinned)],
            [_Route.INCIDENT, _Route.TOTAL, _Route.POPULATION],
            _Route.REPORTED,
        )

    def _seen(self, rows: Records) -> tuple[Regions, IntArray]:
        # A total is censored after recruitment, so its onset lies within it (Vardi 1989).
        lost = rows.total_only & ~rows.event
        entry_upper = np.where(lost, rows.time, rows.entry_upper)
        width = np.where(rows.incident | (lost & (self.error is None)), entry_upper - rows.entry, 0)
        regions = Regions.of(
            np.arange(width.size),
            (rows.entry, entry_upper),
            (rows.forward, np.minimum(rows.forward_upper, rows.max_forward)),
            (rows.time, np.minimum(rows.time_upper, rows.max_time)),
            1 / np.where(width > 0, width, 1),
        )
        route = self._routes(rows, rows.onset_unknown, rows.total_only)
        return _as_whole(regions, route, rows.event), route

    def _sampled(self, rows: Records) -> tuple[Regions, IntArray]:
        certain = rows.incident & ~rows.truncated
        own = self.conditions_on_entry(rows) | (rows.incident & rows.truncated)
        low = np.where(own, rows.entry, 0.0)
        high = np.where(own, rows.entry_upper, np.where(certain, 0.0, np.inf))
        width = np.where(rows.incident, high - low, 0)
        regions = Regions.of(
            np.arange(width.size),
            (low, high),
            (np.where(rows.incident, -high, 0.0), rows.max_forward),
            (0.0, rows.max_time),
            1 / np.where(width > 0, width, 1),
        )
        route = self._routes(rows, ~own, rows.total_only & rows.truncated)
        route[certain] = _Route.EVEN
        return _as_whole(regions, route, np.ones_like(own)), route

    def _add(self, builder: DesignBuilder, regions: Regions, route: _Route) -> None:
        if route == _Route.EVEN:
            add_regions(builder, regions, _FLAT)
        elif route == _Route.POPULATION:
            add_regions(builder, regions, self._true_onsets)
        elif route == _Route.REPORTED:
            of_reports, of_truth = (self._onsets, _FLAT)[:: 1 if self.berkson else -1]
            reports = self.misreporting.without_totals(builder, regions, of_reports)
            self.misreporting.add(builder, reports, of_truth)
        else:
            reweigh = self._by_censoring if route == _Route.INCIDENT else self._by_length
            self.misreporting.add(builder, regions, _FLAT, reweigh)

    def _by_length(self, chunk: Regions, panels: Panels, kernel: FloatArray) -> FloatArray:
        censored = chunk.forward_upper[panels.row, np.newaxis] > 0
        caught = self._onsets.between(0.0, panels.points)
        return kernel * np.where(censored, caught / panels.points, caught)

    def _by_censoring(self, chunk: Regions, panels: Panels, kernel: FloatArray) -> FloatArray:
        """Only the shape of the censoring law matters, so each kernel keeps its total."""
        if (law := self.censoring) is None:
            return kernel
        censored = chunk.forward_upper[panels.row, np.newaxis] > 0
        factors = (np.interp(panels.points, law.times, v) for v in (law.density, law.survival))
        tilted = kernel * np.where(censored, *factors)
        before, after = (panels.integrals(k, chunk.owner.size) for k in (kernel, tilted))
        return tilted * (before / np.maximum(after, 1e-300))[panels.row, np.newaxis]


def _as_whole(regions: Regions, route: IntArray, event: BoolArray) -> Regions:
    """Where the error falls on the whole duration, that takes the place of the backward time."""
    whole = route >= _Route.INCIDENT
    if not whole.any():
        return regions
    low, high = regions.time, regions.time_upper
    return replace(
        regions,
        entry=np.where(whole, low, regions.entry),
        entry_upper=np.where(whole, np.where(event, high, low), regions.entry_upper),
        forward=np.where(whole, 0.0, regions.forward),
        forward_upper=np.where(whole, np.where(event, 0.0, high - low), regions.forward_upper),
        time=np.where(whole, 0.0, low),
        time_upper=np.where(whole, np.inf, high),
    )
