"""From a mixture over lifetimes to its masses, with what the data leave open about them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from recsurv._base.estimator import start_note
from recsurv._intervals.fitter import SummaryNote
from recsurv._npmle.mixture.dense_steps import Iterate
from recsurv._npmle.mixture.matrices import MixtureMatrix
from recsurv._npmle.mixture.reduction import ReducedProblem
from recsurv._npmle.mixture.solver import MixtureFit, maximize_by_column_generation, precise
from recsurv._sample.sample import Sample
from recsurv._utils import thresholds
from recsurv._utils.arrays import TIE_TOLERANCE, totals_by
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray, IntArray
from recsurv._utils.validation import warn
from recsurv.exceptions import IdentifiabilityWarning, RiskSetWarning

_EM_STEPS = 3
_VANISHING = 1e-4  # a row's probability of being sampled, as a fraction of the next higher one


@stored_as("stopping")
@dataclass(frozen=True)
class StoppingRule:
    tol: float
    max_iter: int

    def maximize(
        self,
        a: MixtureMatrix,
        b: MixtureMatrix,
        counts: FloatArray,
        start: FloatArray,
        em_steps: int = 0,
    ) -> MixtureFit:
        return maximize_by_column_generation(
            a,
            b,
            counts,
            start,
            tol=self.tol,
            max_iter=self.max_iter,
            least_exposure=0,
            em_steps=em_steps,
        )


class LikelihoodMatrices(NamedTuple):
    """A sample's two matrices, and the lifetime that each column stands for."""

    a: MixtureMatrix
    b: MixtureMatrix
    times: FloatArray
    after: BoolArray  #: the column lies just after its time
    infinite: float = np.inf  #: the time that stands for no end, so that `a` can share `times`

    def times_at(self, columns: IntArray) -> FloatArray:
        times = self.times[columns]
        return np.where(times < self.infinite, times, np.inf)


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
    exposure: FloatArray  #: the probability that such a lifetime is sampled, over the average
    log_likelihood: float  #: a mean over subjects
    n_iter: int
    converged: bool
    gaps: FloatArray  #: where nobody is at risk, as two rows
    #: The subjects who could be sampled only at lifetimes that get no mass, or next to none.
    excluded_subjects: float
    mirrored: bool  #: all truncation is on the right
    growth: float = np.nan  #: that of the onset rate, if a resample estimated its own
    straddles: bool = False  #: the first mass could as well lie before the start

    def with_last_left_over(self) -> "Masses":
        upper, last = (np.append(ends[:-1], np.inf) for ends in (self.upper, self.last))
        return replace(self, upper=upper, last=last)


def fit_masses(
    matrices: LikelihoodMatrices,
    sample: Sample,
    stopping: StoppingRule,
    start: float = 0.0,
    *,
    whole: bool = True,
    near: Masses | None = None,
) -> Masses:
    """Fit, given survival to `start`. Where there is no maximum, the masses are the limiting ones.

    Unless `whole`, blocks that the curve does not need are left out of the likelihood. The
    search begins at the masses `near`, such as the sample's own for a resample, where those help.
    """
    a, b = matrices.a, matrices.b
    if not (present := sample.has_weight).all():
        a, b, sample = a.rows(present), b.rows(present), sample.take(present)
    reduction, proportion = ReducedProblem.of(a, b), sample.mass
    lower, upper, gaps = map(matrices.times_at, (reduction.firsts, reduction.lasts, reduction.gaps))
    after = matrices.after[reduction.firsts]
    del matrices, a, b  # they have several times as many columns

    def span(columns: IntArray | slice) -> tuple[FloatArray, FloatArray]:
        earliest = np.where(after[columns], _just_after(lower[columns]), lower[columns])
        return earliest, np.maximum(earliest, upper[columns])

    later = (span(slice(None))[1] > start * (1 + TIE_TOLERANCE)) | (start == 0)
    fits, excluded_subjects, chosen = [], 0.0, None
    for block in reduction.blocks():
        counts = proportion[block.rows]
        begin, em_steps = None, 0
        if near is not None and not block.boxes and not reduction.mirrored:
            own = upper[block.columns]
            places = np.minimum(np.searchsorted(own, near.upper), own.size - 1)
            begin = totals_by(places, near.mass, own.size)
        if begin is None or not block.a.dot(begin).min() > 0:
            begin, em_steps = block.start(counts), _EM_STEPS
        fits.append(stopping.maximize(block.a, block.b, counts, begin, em_steps))
        if chosen is not None:
            excluded_subjects += sample.count[block.rows].sum()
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
        gaps=np.sort(gaps, axis=1),
        excluded_subjects=excluded_subjects,
        mirrored=reduction.mirrored,
    )
    if chosen is None:
        return masses
    block, w = chosen
    support = np.flatnonzero(w)
    point = precise(Iterate(block.a, block.b, sample.count[block.rows], w))
    w = w[support]
    point = replace(point, a=point.a.columns(support), b=point.b.columns(support), w=w)
    kept = np.flatnonzero(later[block.columns][support])[:: -1 if reduction.mirrored else 1]
    columns = block.columns.start + support[kept]
    earliest, latest = span(columns)
    return replace(
        masses,
        lower=np.maximum(lower[columns], start),
        upper=upper[columns],
        first=np.maximum(earliest, _just_after(start) * (start > 0)),
        last=latest,
        mass=w[kept] / w[kept].sum(),
        subjects=(w * (point.gradient + point.exposure))[kept],
        exposure=point.exposure[kept] / sample.size * w[kept].sum(),
        straddles=bool(earliest[0] <= start * (1 + TIE_TOLERANCE) and start > 0),
        excluded_subjects=excluded_subjects + _vanishing(point, w[kept].sum()),
    )


def _just_after(times: FloatArray | float) -> FloatArray:
    return np.maximum(times * (1 + 3 * TIE_TOLERANCE), np.finfo(float).tiny)


def _vanishing(point: Iterate, shown: float) -> float:
    """The subjects whose probability of being sampled is vanishing beside the `shown` weight's.

    This finds the collapses that the rows' ranges alone do not prove.
    """
    probabilities = np.sort(np.minimum(point.denominator, shown))
    leaps = np.flatnonzero(probabilities[:-1] < _VANISHING * probabilities[1:])
    return (
        float(point.proportion[point.denominator <= probabilities[leaps[-1]]].sum())
        if leaps.size
        else 0.0
    )


def mass_notes(masses: Masses, sample: Sample, begin: float) -> dict[str, SummaryNote]:
    """The lines of `summary()`."""
    lines = start_note(begin)
    if sample.truncated.any():
        lines["right-truncated"] = (float(sample.count[sample.truncated].sum()), "")
    if sample.truncated.all():
        lines["end"] = (float(sample.latest_sampled.max()), "given an exit by it")
    wide = np.flatnonzero((masses.lower < masses.upper) & np.isfinite(masses.upper))
    if wide.size:
        lines["not unique"] = (wide.size, "intervals; see `intervals_`")
        k = wide[np.argmax(masses.mass[wide])]
        lines["largest doubt in S"] = (
            masses.mass[k],
            f"{masses.lower[k]:.4g} to {masses.upper[k]:.4g}",
        )
    return lines


def warn_of_truncation(masses: Masses, sample: Sample, start: float) -> dict[str, SummaryNote]:
    """Warn of a collapse, a large step from a handful, or a gap. Return any line of summary."""
    # Slivers of mass remain where a collapse is found only by following the likelihood.
    edge = np.flatnonzero(masses.mass > 1e-4 * masses.mass.max() / sample.size)
    k, remedy = edge[-1], "Set `start` past it to estimate survival from then on"
    if masses.mirrored:
        k, remedy = edge[0], "Remove the rows with the earliest truncation"
    elif edge[0] > 0:
        remedy = "Remove the rows that exit there"
    remedy += ", or use SplineSurvival."
    matters = max(masses.mass[k], masses.excluded_subjects / sample.size) > thresholds.FAR_TAIL
    if masses.excluded_subjects and matters:
        warn(
            "The likelihood has no single maximum, and the curve collapses onto the times from "
            f"{masses.lower[edge[0]]:g} to {masses.upper[edge[-1]]:g}, though "
            f"{masses.excluded_subjects:.0f} of the subjects could only be sampled at others. "
            f"{remedy}",
            IdentifiabilityWarning,
        )
        return {"collapsed": (masses.excluded_subjects, "subjects do not count")}
    if masses.straddles and masses.mass[0] > 0.01:
        warn(
            f"`start={start:g}` lies inside an interval that holds {masses.mass[0]:.2g} of the "
            "mass. All of that is counted as later, so the curve may be too low. Set `start` to "
            f"the interval's end, {masses.upper[0]:g}.",
            IdentifiabilityWarning,
        )
    warn_of_thin_steps(masses, remedy)
    _warn_of_gaps(masses, start)
    return {}


def warn_of_thin_steps(masses: Masses, remedy: str) -> None:
    """Warn where truncation blows a few subjects up into a large step."""
    few = masses.subjects <= thresholds.SMALL_RISK_SET * (1 + 1e-6)
    if (
        thin := few
        & (masses.mass > thresholds.LARGE_DROP)
        & (masses.exposure < thresholds.RARELY_SAMPLED)
    ).any():
        k = np.argmax(thin)
        warn(
            f"The curve drops by {masses.mass[k]:.2g} at time {masses.upper[k]:g} on the strength "
            f"of {masses.subjects[k]:.2g} of the subjects, since such lifetimes are so seldom "
            f"sampled. {remedy}",
            RiskSetWarning,
        )


def _warn_of_gaps(masses: Masses, start: float) -> None:
    lower, upper = masses.gaps
    before = np.append(0.0, np.cumsum(masses.mass))[np.searchsorted(masses.upper, lower, "right")]
    beyond = before if masses.mirrored else 1 - before
    if (gaps := np.flatnonzero((beyond > 0.01) & (upper > start))).size:
        more = f" (the first of {gaps.size} such gaps)" * (gaps.size > 1)
        warn(
            f"Nobody is at risk from time {lower[gaps[0]]:g} to {upper[gaps[0]]:g}{more}, so the "
            "maximum is not unique: any mass there fits as well. It is taken as 0. To leave it "
            "aside, set `start` past the gap.",
            RiskSetWarning,
        )
