"""Settling what a fit to misreported onsets must know of the sampling, and the user did not state.

Pilot fits do it, so `bandwidth` plays no part and a search compares like with like.
"""

from dataclasses import replace

import numpy as np

from recsurv import diagnostics
from recsurv._arguments import check_distribution
from recsurv._typing import Distribution
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.checks import RowChecks
from recsurv.numerics import deconvolution
from recsurv.numerics.kernel_basis import KernelBasis
from recsurv.numerics.likelihood.records import Records
from recsurv.numerics.likelihood.scheme import Scheme
from recsurv.numerics.onset_error import CensoringLaw, EntryLaw, ErrorLaw, Reporting
from recsurv.numerics.sample import Sample, canonical


def check_entry_distribution(law: Distribution) -> None:
    if law is not None:
        check_distribution("entry_distribution", law, "scipy.stats.uniform(0, 5)")
        if not law.sf(0) > 0:
            raise ValueError("`entry_distribution` must give some chance to times above 0.")


def refuse_impossible_reports(rows: Sample, reporting: Reporting, checks: RowChecks) -> None:
    reported = np.where(rows.incident, rows.time, rows.entry)
    least, most = reporting.error.points[[0, -1]]
    low = np.where(rows.incident, 0.0, reporting.entry.low)
    high = np.where(rows.incident, np.inf, reporting.entry.high)
    checks.reject(
        ((reported - least <= low) | (reported - most >= high)) & (rows.count * rows.weight > 0),
        "No true duration could give the reported one",
        "Check `error`, which is reported minus true duration in the unit of the data, and any "
        "`entry_distribution`.",
    )


def settle_scheme(
    sample: Sample, reporting: Reporting, *, may_condition: bool
) -> tuple[Reporting, KernelBasis]:
    """Complete the observation scheme, and scale a basis to the lifetimes."""
    origin = 0.0 if sample.incident.any() else reporting.entry.low
    basis = deconvolution.first_basis(sample, reporting, origin)
    if not sample.incident.all():
        if not reporting.conditional and reporting.entry.distribution is None:
            reporting = _steady_onsets(sample, reporting, basis, may_condition)
        if reporting.conditional:
            reporting, basis = _from_first_entry(sample, reporting, basis)
    if np.any(sample.incident & ~sample.event):
        censoring = deconvolution.estimate_censoring(sample, reporting, basis)
        reporting = replace(reporting, censoring=censoring)
    return reporting, deconvolution.rescale_basis(sample, reporting, basis)


def incident_censoring(sample: Records, scheme: Scheme) -> CensoringLaw | None:
    """The censoring law of the incident cases, where a classical error makes it matter."""
    if scheme.error is None or scheme.berkson or not np.any(sample.incident & ~sample.event):
        return None
    rows = sample.take(sample.incident)
    if not rows.event.any():
        return None
    time = np.where(rows.event, rows.typical_time, rows.time)
    cases = canonical(Sample(time, rows.event, rows.entry, rows.incident, rows.weight, rows.count))
    reporting = Reporting(ErrorLaw.of(scheme.error), EntryLaw(), True, scheme.misreporting.redraws)
    basis = deconvolution.first_basis(cases, reporting, 0.0)
    return deconvolution.estimate_censoring(cases, reporting, basis)


def _steady_onsets(
    sample: Sample, reporting: Reporting, basis: KernelBasis, may_condition: bool
) -> Reporting:
    """A constant onset rate over an estimated window, unless the data contradict it."""
    widest = replace(reporting, entry=deconvolution.widest_window(sample, reporting, basis))
    steady = replace(reporting, entry=deconvolution.estimate_window(sample, widest, basis))
    tilt = deconvolution.onset_trend(sample, steady, basis)
    if not tilt:
        return steady
    outcome = (
        "so the fit conditions on entry instead, as `sampling='conditional'` does"
        if may_condition
        else "so this fit is biased; `sampling='conditional'` does not assume one"
    )
    warn(
        f"The entry times contradict a constant onset rate, {outcome}. If their law is known, "
        "give `entry_distribution`. If some cases are incident, mark them with `prevalent`.",
        ReliabilityWarning,
    )
    if not may_condition:
        return steady
    return replace(reporting, entry=replace(widest.entry, tilt=tilt), conditional=True)


def _from_first_entry(
    sample: Sample, reporting: Reporting, basis: KernelBasis
) -> tuple[Reporting, KernelBasis]:
    """Given the entries, the data say nothing of lifetimes that end before the first."""
    diagnostics.warn_if_collapsed(
        sample, "A conditional fit can do the same. Remove the exits before more have entered."
    )
    first_entry = float(sample.entry.min()) - reporting.error.quantile(0.5)
    if sample.entry.min() == 0 or first_entry - basis.origin <= basis.bandwidth:
        return reporting, basis
    reporting = replace(reporting, entry=replace(reporting.entry, low=first_entry))
    return reporting, deconvolution.first_basis(sample, reporting, first_entry)
