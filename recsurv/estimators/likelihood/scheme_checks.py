"""Warnings that the rows do not look as the stated scheme would make them."""

import numpy as np

from recsurv import diagnostics
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.inference.assumptions import warn_if_not_stationary
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.scheme import Scheme
from recsurv.numerics.product_limit import sample_jumps
from recsurv.numerics.sample import TIE_TOLERANCE, Sample, canonical

_ZEROS_TO_MISS = 7.0  # with this many expected, none turn up once in a thousand samples


def warn_of_misfit(sample: Records, scheme: Scheme) -> None:
    if scheme.error is not None:
        _warn_if_never_late(sample, scheme)
        return
    given = scheme.conditions_on_entry(sample) & (sample.entry == sample.entry_upper)
    if scheme.entry_distribution is None:
        _warn_if_recurrence_times_rise(sample)
        if not (scheme.conditional or sample.truncated.any()):
            warn_if_not_stationary(sample)
    elif np.all(sample.incident | given):
        warn(
            "`entry_distribution` changes nothing here, since every row is incident or is "
            "conditioned on its exact entry. To use the entries too, set `sampling='stationary'`.",
            UserWarning,
        )


def _warn_if_never_late(sample: Records, scheme: Scheme) -> None:
    if not scheme.misreporting.clips or (scheme.berkson and scheme.conditional):
        return
    reported = sample.take(~sample.incident & ~sample.onset_unknown)
    expected = reported.count @ scheme.error.cdf(-reported.entry)
    if expected > _ZEROS_TO_MISS and reported.entry.min() > 0:
        warn(
            f"With `late_onset='clip'`, this `error` should give some {expected:.0f} entries of 0, "
            "and there are none. If an onset after recruitment could not be reported, set "
            "`late_onset='truncate'`.",
            ReliabilityWarning,
        )


def _warn_if_recurrence_times_rise(sample: Records) -> None:
    alone = ~sample.followed | (sample.onset_unknown & ~sample.total_only)
    if not alone.all() or sample.truncated.any():
        return
    upper = np.where(sample.followed, sample.forward_upper, sample.entry_upper)
    ended = np.isfinite(upper)
    cells = np.unique(sample.time[ended] + 1j * upper[ended])
    if np.any(cells.imag[:-1] > cells.real[1:] * (1 + TIE_TOLERANCE)):
        return  # intervals that overlap give no plain distribution function
    time = np.where(ended, upper, sample.time)
    jumps = sample_jumps(
        canonical(Sample(time, ended, 0 * time, ~alone, sample.weight, sample.count))
    )
    grouped = bool(np.all(cells.real < cells.imag))
    diagnostics.warn_if_density_rises(jumps, sample.effective_size, grouped=grouped)
