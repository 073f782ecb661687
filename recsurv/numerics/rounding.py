"""What ties reveal of how finely durations were recorded."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recsurv._state import stored_as
from recsurv._typing import FloatArray
from recsurv.numerics.ordering import order_of
from recsurv.numerics.sample import Sample, run_starts, snap, totals_of_runs

ROUNDINGS = ("auto", "down", "nearest", "up", "none")
_TO_MIDDLE = {"down": 0.5, "nearest": 0.0, "up": -0.5}
_ENOUGH_TO_TELL = 6  # exits in the first cells, below which the direction is not guessed
_NEIGHBOURS = 3


@stored_as("grain")
@dataclass(frozen=True)
class Grain:
    """The stretch of time that a recorded value stands for."""

    step: float  #: every event time is a multiple of this; 0 if there is no such lattice
    typical_gap: float  #: between neighbouring values, where most events are tied; else 0
    heaps: FloatArray  #: the tied values
    heap_widths: FloatArray

    def width_at(self, times: FloatArray) -> FloatArray:
        width = np.full(times.size, self.step)
        if self.heaps.size:
            times = snap(times, self.heaps)
            nearest = np.minimum(np.searchsorted(self.heaps, times), self.heaps.size - 1)
            width = np.where(self.heaps[nearest] == times, self.heap_widths[nearest], width)
        return width

    @property
    def spacing(self) -> float:
        return max(self.step, self.typical_gap)

    @property
    def least_bandwidth(self) -> float:
        """The Gaussian bandwidth below which the gaps show as ripples of over 0.2%."""
        return 0.6 * self.spacing


def _tally_events(sample: Sample) -> tuple[FloatArray, FloatArray]:
    times = sample.time[sample.event]
    starts = run_starts(times)
    return times[starts], totals_of_runs(sample.count[sample.event], starts)


def find_grain(sample: Sample, resolution: float = 0.0, *, rounded: bool = False) -> Grain:
    """Learn the grain from the tied events, or take the lattice from a stated `resolution`.

    Without ties there is no sign of rounding, so a lattice is sought only if known `rounded`.
    """
    values, count = _tally_events(sample)
    tied = count >= 2
    gaps, step = np.diff(values), resolution
    if not step and gaps.size and (rounded or tied.any()):
        step = _lattice_step(values, gaps)
    if not gaps.size or not tied.any():
        return Grain(step, 0.0, np.empty(0), np.empty(0))
    nearest_gap = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    by_gap = np.flatnonzero(tied)[order_of(nearest_gap[tied])]
    short_of_half = count.sum() / 2 - count[~tied].sum()
    middle = by_gap[np.searchsorted(np.cumsum(count[by_gap]), short_of_half)]
    typical_gap = float(nearest_gap[middle]) if short_of_half > 0 else 0.0

    # A heap is as wide as the stretch that would hold its subjects at its neighbours' density.
    cell = np.gradient(values)
    padded = np.pad(count / cell, _NEIGHBOURS, mode="reflect")
    around = sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[tied]
    widths = count[tied] / np.median(np.delete(around, _NEIGHBOURS, axis=1), axis=1)
    widths = np.minimum(widths, np.minimum(values[tied], values[-1] - values[0]))
    widths = np.maximum(widths, np.maximum(nearest_gap[tied], step))
    return Grain(step, typical_gap, values[tied], widths)


def _lattice_step(values: FloatArray, gaps: FloatArray) -> float:
    multiples = values / gaps.min()
    if multiples[-1] > 1e7 or np.abs(multiples - np.round(multiples)).max() > 1e-3:
        return 0.0
    return float(values[-1] / np.round(multiples[-1]))


def guess_rounding(sample: Sample, step: float) -> str:
    """Tell the direction of rounding from how many recurrence times are 0.

    Their density is highest at 0. Rounding down puts a whole cell's worth there, rounding to the
    nearest value half of one, and rounding up none.
    """
    values, count = _tally_events(sample)
    cells = np.bincount(np.minimum(np.round(values / step), 5).astype(int), count, minlength=6)
    if max(cells[0], cells[1]) < _ENOUGH_TO_TELL:
        return "nearest"
    if cells[0] == 0:
        return "up"
    decay = np.clip(cells[2:5].sum() / max(cells[1:4].sum(), 1), 0.05, 1)
    if_down, if_nearest = 1 / decay, 1 / (np.sqrt(decay) + decay)
    return "down" if cells[0] > cells[1] * np.sqrt(if_down * if_nearest) else "nearest"


def cell_middles(times: FloatArray, step: float, rounding: str) -> FloatArray:
    """Move rounded times to the middles of the cells they came from, which stop at 0."""
    if rounding == "none":
        return times
    middle = times + step * _TO_MIDDLE[rounding]
    return np.where(middle < step / 4, step / 4, middle)


def spread_over_cells(
    middles: FloatArray, mass: FloatArray, step: float, deviation: float
) -> tuple[FloatArray, FloatArray]:
    """Share each cell's mass among points across it, sloping as the neighbouring cells do.

    A kernel whose standard `deviation` is not well above the step can tell a cell from its
    middle, and at 0 would take the empty half cell for a density that rises.
    """
    pieces = int(np.clip(np.ceil(6 * step / deviation - 1e-6), 1, 32))
    if pieces == 1:
        return middles, mass
    width = np.minimum(step, 2 * middles)
    density, tilt = mass / width, np.zeros_like(mass)
    if middles.size > 1:
        slope = np.gradient(density, middles, axis=1, edge_order=2 if middles.size > 2 else 1)
        np.divide(slope * width, density, out=tilt, where=mass > 0)
    within = (np.arange(pieces) + 0.5) / pieces - 0.5
    shares = (1 + np.clip(tilt, -2, 2)[..., np.newaxis] * within) / pieces
    atoms = (middles[:, np.newaxis] + width[:, np.newaxis] * within).ravel()
    order = np.argsort(atoms, kind="stable")
    return atoms[order], (mass[..., np.newaxis] * shares).reshape(len(mass), -1)[:, order]
