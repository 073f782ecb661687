"""From a mixture over lifetimes to its masses, with what the data leave open about them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recsurv._state import stored_as
from recsurv._typing import BoolArray, FloatArray, IntArray
from recsurv.numerics.mixture.designs import Design
from recsurv.numerics.mixture.point import Point
from recsurv.numerics.mixture.reduction import Reduction
from recsurv.numerics.mixture.solver import MixtureFit, maximise_mixture, precise
from recsurv.numerics.sample import TIE_TOLERANCE, Sample

_EM_STEPS = 3
_VANISHING = 1e-4  # a row's chance of being sampled, as a share of the next higher one


@stored_as("stopping")
@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int

    def maximise(
        self, a: Design, b: Design, counts: FloatArray, start: FloatArray, em_steps: int = 0
    ) -> MixtureFit:
        return maximise_mixture(
            a,
            b,
            counts,
            start,
            tol=self.tol,
            max_iter=self.max_iter,
            least_exposure=0,
            em_steps=em_steps,
        )


class Layout(NamedTuple):
    """A sample's two designs, and the lifetime that each column stands for."""

    a: Design
    b: Design
    times: FloatArray
    after: BoolArray  #: the column lies just after its time
    endless: float = np.inf  #: the time that stands for no end, so that `a` can share `times`

    def times_at(self, columns: IntArray) -> FloatArray:
        times = self.times[columns]
        return np.where(times < self.endless, times, np.inf)


@stored_as("masses")
@dataclass(frozen=True)
class Masses:
    """Each mass may lie anywhere from `lower` to `upper`, which is infinite for mass left over."""

    lower: FloatArray
    upper: FloatArray
    #: The same ends, but a hair later where the mass comes just after the end and not at it.
    first: FloatArray
    last: FloatArray
    mass: FloatArray
    subjects: FloatArray  #: the number in the sample that each accounts for
    exposure: FloatArray  #: the chance that such a lifetime is sampled, over the average
    log_likelihood: float  #: a mean over subjects
    n_iter: int
    converged: bool
    gaps: FloatArray  #: where nobody is at risk, as two rows
    #: The subjects who could be sampled only at lifetimes that get no mass, or next to none.
    stranded: float
    mirrored: bool  #: all truncation is on the right
    straddles: bool = False  #: the first mass could as well lie before the start

    def with_last_left_over(self) -> "Masses":
        upper, last = (np.append(ends[:-1], np.inf) for ends in (self.upper, self.last))
        return replace(self, upper=upper, last=last)


def fit_masses(
    layout: Layout, sample: Sample, stopping: Stopping, start: float = 0.0, *, whole: bool = True
) -> Masses:
    """Fit, given survival to `start`. Where there is no maximum, the masses are its limit.

    Unless `whole`, blocks that the curve does not need are left out of the likelihood.
    """
    a, b, times_at = layout.a, layout.b, layout.times_at
    if not (present := sample.counted).all():
        a, b, sample = a.rows(present), b.rows(present), sample.take(present)
    reduction, share = Reduction.of(a, b), sample.mass

    def span(columns: IntArray | slice) -> tuple[FloatArray, FloatArray]:
        firsts, lasts = reduction.firsts[columns], reduction.lasts[columns]
        earliest = np.where(layout.after[firsts], _just_after(times_at(firsts)), times_at(firsts))
        return earliest, np.maximum(earliest, times_at(lasts))

    later = (span(slice(None))[1] > start * (1 + TIE_TOLERANCE)) | (start == 0)
    fits, stranded, chosen = [], 0.0, None
    for block in reduction.blocks():
        counts = share[block.rows]
        fits.append(stopping.maximise(block.a, block.b, counts, block.start(counts), _EM_STEPS))
        if chosen is not None:
            stranded += sample.count[block.rows].sum()
        elif fits[-1].weights[later[block.columns]].any():
            chosen = block, fits[-1].weights
            if not whole:
                break
    none = np.empty(0)
    masses = Masses(
        *(none,) * 7,
        log_likelihood=sum(fit.log_likelihood for fit in fits),
        n_iter=max(fit.n_iter for fit in fits),
        converged=all(fit.converged for fit in fits),
        gaps=np.sort(times_at(reduction.gaps), axis=1),
        stranded=stranded,
        mirrored=reduction.mirrored,
    )
    if chosen is None:
        return masses
    block, w = chosen
    point = precise(Point(block.a, block.b, sample.count[block.rows], w))
    kept = np.flatnonzero((w > 0) & later[block.columns])[:: -1 if reduction.mirrored else 1]
    columns = block.columns.start + kept
    earliest, latest = span(columns)
    return replace(
        masses,
        lower=np.maximum(times_at(reduction.firsts[columns]), start),
        upper=times_at(reduction.lasts[columns]),
        first=np.maximum(earliest, _just_after(start) * (start > 0)),
        last=latest,
        mass=w[kept] / w[kept].sum(),
        subjects=(w * (point.gradient + point.exposure))[kept],
        exposure=point.exposure[kept] / sample.size * w[kept].sum(),
        straddles=bool(earliest[0] <= start * (1 + TIE_TOLERANCE) and start > 0),
        stranded=stranded + _vanishing(point, w[kept].sum()),
    )


def _just_after(times: FloatArray | float) -> FloatArray:
    return np.maximum(times * (1 + 3 * TIE_TOLERANCE), np.finfo(float).tiny)


def _vanishing(point: Point, shown: float) -> float:
    """The subjects whose chance of being sampled is vanishing beside that of the `shown` weight.

    This finds the collapses that the rows' ranges alone do not prove.
    """
    chances = np.sort(np.minimum(point.denominator, shown))
    leaps = np.flatnonzero(chances[:-1] < _VANISHING * chances[1:])
    return float(point.share[point.denominator <= chances[leaps[-1]]].sum()) if leaps.size else 0.0
