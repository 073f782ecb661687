"""What to tell the user of a nonparametric maximum that is not unique, or rests on a handful."""

import numpy as np

from recsurv._data.sample import Sample
from recsurv._inference.fitter import SummaryNote, start_note
from recsurv._npmle.masses import Masses
from recsurv._product_limit.diagnostics import LARGE_DROP, SMALL_RISK_SET, affects_curve
from recsurv._utils.warnings import ReliabilityWarning, warn

#: A lifetime is rarely sampled below this multiple of the average probability. A higher one would
#: also warn of the ordinary large steps of a small sample.
_RARELY_SAMPLED = 0.25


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
    if masses.excluded_subjects and affects_curve(masses.mass[k], masses.excluded_subjects, sample):
        warn(
            "The likelihood has no single maximum, and the curve collapses onto the times from "
            f"{masses.lower[edge[0]]:g} to {masses.upper[edge[-1]]:g}, though "
            f"{masses.excluded_subjects:.0f} of the subjects could only be sampled at others. "
            f"{remedy}",
            ReliabilityWarning,
        )
        return {"collapsed": (masses.excluded_subjects, "subjects do not count")}
    if masses.straddles and masses.mass[0] > 0.01:
        warn(
            f"`start={start:g}` lies inside an interval that holds {masses.mass[0]:.2g} of the "
            "mass. All of that is counted as later, so the curve may be too low. Set `start` to "
            f"the interval's end, {masses.upper[0]:g}.",
            ReliabilityWarning,
        )
    warn_of_thin_steps(masses, remedy)
    _warn_of_gaps(masses, start)
    return {}


def warn_of_thin_steps(masses: Masses, remedy: str) -> None:
    """Warn where truncation blows a few subjects up into a large step."""
    few = masses.subjects <= SMALL_RISK_SET * (1 + 1e-6)
    if (thin := few & (masses.mass > LARGE_DROP) & (masses.exposure < _RARELY_SAMPLED)).any():
        k = np.argmax(thin)
        warn(
            f"The curve drops by {masses.mass[k]:.2g} at time {masses.upper[k]:g} on the strength "
            f"of {masses.subjects[k]:.2g} of the subjects, since such lifetimes are so seldom "
            f"sampled. {remedy}",
            ReliabilityWarning,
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
            ReliabilityWarning,
        )
