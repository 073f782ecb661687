"""The lifetime density when onsets are reported with a known law of error."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from recsurv import diagnostics
from recsurv._arguments import check_choice, check_count, check_distribution, check_number
from recsurv._typing import Distribution
from recsurv._warnings import ReliabilityWarning, warn
from recsurv.cohort.checks import RowChecks
from recsurv.cohort.observations import Observations
from recsurv.estimators.kernel.base import KernelEstimator
from recsurv.estimators.kernel.deconvolution_recipes import (
    FourierRecipe,
    MixtureRecipe,
    mark_incident,
)
from recsurv.estimators.onset_scheme import (
    check_entry_distribution,
    refuse_impossible_reports,
    settle_scheme,
)
from recsurv.inference.recipe import KernelRecipe
from recsurv.intake import as_rows, rows_at_risk, sample_to_fit
from recsurv.numerics.kernels import Kernel
from recsurv.numerics.onset_error import EntryLaw, ErrorLaw, Reporting
from recsurv.numerics.product_limit import jumps_for_rules
from recsurv.numerics.rounding import find_grain
from recsurv.numerics.sample import Sample


class DeconvolvedKDE(KernelEstimator):
    """The density of true lifetimes from a cohort whose onsets are misreported.

    The error shifts `entry` and `time` together. It must be independent of the true durations,
    and its law known. The fit reads `entry`, `time` and `event` (with no `entry`, the cohort is
    incident), and `predict` gives the density.

    ``method="likelihood"`` fits a mixture of kernels by the likelihood of what was reported. For
    prevalent cases it assumes a constant onset rate over a window before recruitment, whose
    length it estimates, and tests that assumption. `entry_distribution` and `sampling` replace it.

    ``method="fourier"`` is the estimator of McVittie (2017): product-limit weights on a
    deconvolution kernel. It is right for an incident cohort whose censoring is independent of
    the reported lifetime. Under delayed entry it is inconsistent, and warns. Its density is the
    formula's own, cut at 0 and not renormalised, and takes no account of `entry_distribution`,
    `sampling` or `late_onset`.

    Parameters
    ----------
    error : frozen scipy.stats distribution
        The law of reported minus true duration. Required.
    bandwidth : float or {"auto", "cv", "devroye", "plugin", "scott", "silverman"}, default="auto"
        The h in K((t - x) / h) / h, or a rule. In the mixture it is the width of the narrowest
        kernels; they widen into the tail. Only "auto" and "cv" allow for the error.
    kernel : {"gaussian", "epanechnikov", "biweight", "box"}, default="gaussian"
    method : {"likelihood", "fourier"}, default="likelihood"
    entry_distribution : frozen scipy.stats distribution, optional
        The known law of onset-to-recruitment time in the population, before selection.
    sampling : {"auto", "stationary", "conditional"}, default="auto"
        "stationary" takes the onset rate to be constant, or as `entry_distribution` says.
        "conditional" conditions on each reported entry: it is less precise, but needs the rate
        to be steady only over the span of one error. "auto" is the first, unless the data
        contradict a constant rate; then it is the second, with a warning.
    late_onset : {"clip", "truncate"}, default="clip"
        An error that would put the onset after recruitment gives an `entry` of 0 ("clip"), or
        does not occur ("truncate"). In a mixed cohort, mark incident cases with `prevalent`.
    tail : {"gill", "efron", "exponential"}, default="gill"
        The curve past a censored last time: level, 0, or falling at its average hazard so far.
    tol : float, default=1e-6
        The mixture has converged when no kernel's relative gradient exceeds this.
    max_iter : int, default=200

    Attributes
    ----------
    bandwidth_, mean_, median_ : float
    converged_ : bool
    n_iter_ : int
    log_likelihood_ : float
        These three describe the mixture, and are set by the likelihood method only.
    onset_window_ : float or None
        The estimated length of the window of onsets, if the fit assumed a constant rate.
    n_features_in_ : int

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv.datasets import make_prevalent_cohort
    >>> error = stats.expon(scale=0.5)
    >>> cohort, truth = make_prevalent_cohort(2000, error=error, random_state=0)
    >>> model = DeconvolvedKDE(error=error).fit(cohort)
    >>> bool(abs(model.median_ - truth.median()) < 0.1)
    True
    """

    _duration = "time"
    _predicts = "density"
    _undersmoothing = 0.67  # a mixture's bias goes once its kernels are narrow enough
    _recipe: Any  #: a `MixtureRecipe` or a `FourierRecipe`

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
        super()._check_arguments()
        check_choice("method", self.method, ("likelihood", "fourier"))
        check_choice("sampling", self.sampling, ("auto", "stationary", "conditional"))
        check_choice("late_onset", self.late_onset, ("clip", "truncate"))
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter, 1)
        if self.error is None:
            raise ValueError(
                "`error` is required: the law of reported minus true duration, such as "
                "scipy.stats.norm(scale=0.5). With exact onsets, use LyndenBellKDE."
            )
        check_distribution("error", self.error, "scipy.stats.norm(scale=0.5)")
        check_entry_distribution(self.entry_distribution)

    def _fit(self, observations: Observations) -> None:
        entry = EntryLaw()
        if self.entry_distribution is not None:
            low, high = map(float, self.entry_distribution.support())
            entry = EntryLaw(max(low, 0.0), high, distribution=self.entry_distribution)
        conditional = self.sampling == "conditional" or self.method == "fourier"
        reporting = Reporting(
            ErrorLaw.of(self.error), entry, conditional, self.late_onset == "truncate"
        )
        self.onset_window_: float | None = None
        fit = self._fit_fourier if self.method == "fourier" else self._fit_mixture
        sampling = fit(observations, reporting, not observations.entry.any())
        law = f"{self.error.dist.name}, independent"
        self._state_assumptions(sampling=sampling, onset_error=law)

    def _fit_fourier(self, observations: Observations, reporting: Reporting, incident: bool) -> str:
        sample = sample_to_fit(rows_at_risk(observations))
        if sample.entry.any():
            warn(
                "`method='fourier'` is inconsistent under delayed entry: the error shifts entry "
                "and exit together, and the bias stays however large the sample. Use "
                "`method='likelihood'`.",
                ReliabilityWarning,
            )
            diagnostics.warn_if_collapsed(sample, "Use `method='likelihood'`.")
        draft = FourierRecipe(
            sample, np.nan, Kernel(self.kernel), self.error, reporting, incident, self.tail
        )
        steps = draft.steps(sample.count[np.newaxis])
        bandwidth = self._smooth(draft, find_grain(sample, observations.resolution), steps)
        if not self._recipe.deconvolving[1]:
            warn(
                f"No deconvolution kernel exists for this `error` with the {self.kernel} kernel at "
                f"a bandwidth of {bandwidth:g}, so the frequencies that the error wipes out "
                "were damped. Use `method='likelihood'`, or the Gaussian kernel with a `bandwidth` "
                "above the error's standard deviation.",
                ReliabilityWarning,
            )
        return "incident cohort" + " (NOT MET)" * bool(sample.entry.any())

    def _fit_mixture(self, observations: Observations, reporting: Reporting, incident: bool) -> str:
        rows = mark_incident(as_rows(observations), reporting, incident)
        sample = sample_to_fit(rows)
        refuse_impossible_reports(rows, reporting, RowChecks(observations.index))
        reporting, basis = settle_scheme(sample, reporting, may_condition=self.sampling == "auto")
        basis = replace(basis, kernel=Kernel(self.kernel))
        draft = MixtureRecipe(
            sample, basis, reporting, incident, self.tail, float(self.tol), int(self.max_iter)
        )
        grain = find_grain(sample, observations.resolution)
        jumps, automatic = (
            partial(jumps_for_rules, sample),
            partial(draft.automatic_bandwidth, grain),
        )
        recipe, fit = draft.with_bandwidth(self._settle(draft, grain, jumps, automatic)).fitted()
        if not np.isfinite(fit.log_likelihood):
            raise ValueError(
                "No mixture of these kernels can give every reported time. Check `error` and "
                "`entry_distribution`, or use a larger `bandwidth` or the Gaussian kernel."
            )
        self._recipe, self._curves = recipe, recipe.mix(fit.weights[np.newaxis])
        self.converged_, self.n_iter_ = fit.converged, fit.n_iter
        self.log_likelihood_ = fit.log_likelihood
        if not fit.converged:
            warn(
                f"The mixture did not converge in {fit.n_iter} steps. Raise `max_iter` or `tol`.",
                ConvergenceWarning,
            )
        return self._describe_sampling(sample, reporting, basis.origin)

    def _rougher_recipe(self) -> KernelRecipe | None:
        rougher = super()._rougher_recipe()
        return rougher.fitted()[0] if isinstance(rougher, MixtureRecipe) else rougher

    def _describe_sampling(self, sample: Sample, reporting: Reporting, origin: float) -> str:
        if origin > 0:
            self._facts["start"] = (origin, "given survival to it")
        if sample.incident.all():
            return "incident cohort"
        if reporting.conditional:
            return "independent entry"
        if self.entry_distribution is not None:
            return "known entry distribution"
        self.onset_window_ = reporting.entry.high
        self._facts["onset window"] = (self.onset_window_, "estimated length")
        return "constant onset rate"
