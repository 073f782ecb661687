"""The lifetime density when onsets are reported with an error of known distribution."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from recsurv._base.estimator import CurveEstimator, assumption_notes, start_note
from recsurv._intervals.fitter import FitResult, SummaryNote
from recsurv._kernel.deconvolution.fitters import FourierFitter, MixtureFitter
from recsurv._kernel.deconvolution.grid_integrator import ErrorQuantiles
from recsurv._kernel.deconvolution.mixture import with_narrow_kernels
from recsurv._kernel.deconvolution.pilot_fits import complete_observation_model
from recsurv._kernel.fitter import check_kernel_arguments
from recsurv._kernel.kernels import Kernel
from recsurv._observation.model import (
    EntryDistribution,
    ObservationModel,
    mark_reported_incident,
    read_reported_zeros,
    refuse_absurd,
)
from recsurv._observation.rounding import detect_rounding
from recsurv._product_limit.risk_sets import warn_if_collapsed
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import Sample, rows_at_risk, sort_and_merge
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import Distribution
from recsurv._utils.validation import check_choice, check_distribution, check_stopping_rule, warn
from recsurv.exceptions import OnsetErrorWarning


@documented()
class DeconvolvedKDE(CurveEstimator):
    """The density of true lifetimes from a cohort whose onsets are misreported.

    The error shifts `entry` and `time` together. It must be independent of the true durations,
    and its distribution known. The fit reads `entry`, `time` and `event` (with no `entry`, the
    cohort is incident), and `predict` gives the density.

    ``method="likelihood"`` fits a mixture of kernels by the likelihood of what was reported. For
    prevalent cases it assumes a constant onset rate over a window before recruitment, whose
    length it estimates, and tests that assumption. `entry_distribution` and `sampling` replace it.

    ``method="fourier"`` is McVittie's estimator: product-limit weights on a deconvolution kernel.
    It is right for an incident cohort whose censoring is independent of the reported lifetime.
    Under delayed entry it is inconsistent, and warns. Its density is the formula's own, cut at 0
    and not renormalized, and takes no account of `entry_distribution`, `sampling` or `late_onset`.

    Parameters
    ----------
    error : frozen scipy.stats distribution
        The distribution of reported minus true duration. It is required.
    $bandwidth
        In the mixture it is the kernels' width where lifetimes begin. They widen into the tail, and
        a density that is steep at 0 gets narrower ones there. Only "auto" and "cv" allow for the
        error.
    $kernel
    method : {"likelihood", "fourier"}, default="likelihood"
        The method of deconvolution, as described above. The intervals of "fourier" are too narrow,
        and say so. Its bandwidth must be over 1/200 of the error's range from 10% to 90%.
    entry_distribution : frozen scipy.stats distribution or rv_histogram, optional
        The known distribution of the time from onset to recruitment, before selection.
    sampling : {"auto", "stationary", "conditional"}, default="auto"
        "stationary" takes the onset rate to be constant, or as `entry_distribution` says.
        "conditional" conditions on each reported entry. It is less precise, but needs the rate
        to be constant only over the span of one error. "auto" is the first, unless the data
        contradict a constant rate; then it is the second, with a warning.
    $late_onset
    $tail
    tol : float, default=1e-6
        The mixture has converged when no kernel's relative gradient exceeds this.
    max_iter : int, default=200
        The largest number of Newton steps for the mixture.

    Attributes
    ----------
    $bandwidth_
    onset_window_ : float or None
        The estimated length of the window of onsets, if the fit assumed a constant rate.
    log_likelihood_ : float
        That of the mixture. Only the likelihood method sets this and the next two.
    $convergence_
    $curve_attributes

    See Also
    --------
    LyndenBellKDE : The same when onsets are exact.
    SplineSurvival : Misreported onsets among any other kinds of row.

    References
    ----------
    $mcvittie

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv import DeconvolvedKDE
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> error = stats.expon(scale=0.5)
    >>> cohort, truth = make_prevalent_cohort(2000, error=error, random_state=0)
    >>> model = DeconvolvedKDE(error=error).fit(cohort)
    >>> print(f"{model.median_:.1f}, truly {truth.median():.1f}")
    1.7, truly 1.7
    """

    _predicts = "density"

    def __init__(
        self,
        error: Distribution = None,
        *,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        method: str = "likelihood",
        entry_distribution: Distribution = None,
        sampling: str = "auto",
        late_onset: str = "clip",
        tail: str = "gill",
        tol: float = 1e-6,
        max_iter: int = 200,
    ) -> None:
        self.error = error
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.method = method
        self.entry_distribution = entry_distribution
        self.sampling = sampling
        self.late_onset = late_onset
        self.tail = tail
        self.tol = tol
        self.max_iter = max_iter

    def _check_arguments(self) -> None:
        check_kernel_arguments(self.bandwidth, self.kernel, self.tail)
        check_choice("method", self.method, ("likelihood", "fourier"))
        check_choice("sampling", self.sampling, ("auto", "stationary", "conditional"))
        check_choice("late_onset", self.late_onset, ("clip", "truncate"))
        check_stopping_rule(self.tol, self.max_iter)
        if self.error is None:
            raise ValueError(
                "`error` is required: the distribution of reported minus true duration, such as "
                "scipy.stats.norm(scale=0.5). With exact onsets, use LyndenBellKDE."
            )
        check_distribution("error", self.error, "scipy.stats.norm(scale=0.5)")

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        cohort.refuse_windows("DeconvolvedKDE cannot allow for that. With no `error`,")
        observation = ObservationModel(
            conditional=self.sampling == "conditional" or self.method == "fourier",
            entry=EntryDistribution.of(self.entry_distribution),
            error=self.error,
            error_quantiles=ErrorQuantiles.of(self.error),
            late_onset=self.late_onset,
        )
        refuse_absurd(cohort.time, cohort.count * (cohort.weight > 0))
        self.onset_window_: float | None = None
        fit = self._fit_fourier if self.method == "fourier" else self._fit_mixture
        return fit(cohort, read_reported_zeros(cohort, observation))

    def _assumptions(self, sample: Sample, sampling: str) -> dict[str, SummaryNote]:
        error = f"{self.error.dist.name}, independent"
        return assumption_notes(sample, sampling=sampling, onset_error=error)

    def _fit_fourier(self, cohort: ParsedCohort, observation: ObservationModel) -> FitResult:
        sample = sort_and_merge(rows_at_risk(cohort))
        if delayed := bool(sample.entry.any()):
            warn(
                "`method='fourier'` is inconsistent under delayed entry: the error shifts entry "
                "and exit together, and the bias stays however large the sample. Use "
                "`method='likelihood'`.",
                OnsetErrorWarning,
            )
            warn_if_collapsed(sample, "Use `method='likelihood'`.")
        observation = replace(observation, rounding=detect_rounding(sample, cohort.resolution))
        fitter = FourierFitter(
            sample=sample, observation=observation, tail=self.tail, kernel=Kernel(self.kernel)
        )
        steps = fitter.steps()
        fitter = fitter.with_chosen_bandwidth(self.bandwidth, steps)
        curves, self.bandwidth_ = fitter.curves_from(steps), fitter.bandwidth
        if not fitter.deconvolving[1]:
            warn(
                f"No deconvolution kernel exists for this `error` with the {self.kernel} kernel at "
                f"a bandwidth of {fitter.bandwidth:g}, so the frequencies that the error wipes out "
                "were damped. Use `method='likelihood'`, or the Gaussian kernel with a `bandwidth` "
                "above the error's standard deviation.",
                OnsetErrorWarning,
            )
        assumptions = self._assumptions(sample, "incident cohort" + " (NOT MET)" * delayed)
        return FitResult(fitter, curves, fitter.bandwidth_note(self.bandwidth) | assumptions)

    def _fit_mixture(self, cohort: ParsedCohort, observation: ObservationModel) -> FitResult:
        cohort = mark_reported_incident(cohort, observation)
        cohort.refuse_if_empty(needs_events=True)
        _refuse_impossible_reports(cohort, observation)
        sample = sort_and_merge(cohort)
        observation, basis = complete_observation_model(
            sample, observation, may_condition=self.sampling == "auto"
        )
        observation = replace(observation, rounding=detect_rounding(sample, cohort.resolution))
        fitter = MixtureFitter(
            sample=sample,
            observation=observation,
            tail=self.tail,
            kernel=Kernel(self.kernel),
            pilot_basis=with_narrow_kernels(sample, observation, basis),
            tol=float(self.tol),
            max_iter=int(self.max_iter),
        )
        fitter, fit = fitter.with_chosen_bandwidth(self.bandwidth).fitted()
        if not np.isfinite(fit.log_likelihood):
            raise ValueError(
                "No mixture of these kernels can give every reported time. Check `error` and "
                "`entry_distribution`, or use a larger `bandwidth` or the Gaussian kernel."
            )
        self.bandwidth_ = fitter.bandwidth
        self.converged_, self.n_iter_ = fit.converged, fit.n_iter
        self.log_likelihood_ = fit.log_likelihood
        if not fit.converged:
            warn(
                f"The mixture did not converge in {fit.n_iter} steps. Raise `max_iter` or `tol`.",
                ConvergenceWarning,
            )
        notes = fitter.bandwidth_note(self.bandwidth) | start_note(basis.origin)
        sampling = observation.describe_sampling(sample)
        if sampling == "constant onset rate":
            self.onset_window_ = observation.entry.high
            notes["onset window"] = (self.onset_window_, "estimated length")
        notes |= self._assumptions(sample, sampling)
        return FitResult(fitter, fitter.mix(fit.weights[np.newaxis]), notes, fit.converged)


def _refuse_impossible_reports(cohort: ParsedCohort, observation: ObservationModel) -> None:
    reported = np.where(cohort.incident, cohort.time, cohort.entry)
    least, most = observation.error_quantiles.points[[0, -1]]
    low = np.where(cohort.incident, 0.0, observation.entry.low)
    high = np.where(cohort.incident, np.inf, observation.entry.high)
    cohort.reject(
        ((reported - least <= low) | (reported - most >= high)) & cohort.has_weight,
        "No true duration could give the reported one",
        "Check `error`, which is reported minus true duration in the unit of the data, and any "
        "`entry_distribution`.",
    )
