"""Cox's regression."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from recsurv._base.estimator import (
    assumption_notes,
    fit_result,
    read_rows,
    start_note,
    warn_of_no_convergence,
)
from recsurv._base.regressor import SurvivalRegressor
from recsurv._intervals.critical_values import wald_pvalue
from recsurv._intervals.fitter import FitResult, SummaryNote
from recsurv._io.cohort_format import CohortFormat
from recsurv._io.covariates import coefficient_names
from recsurv._observation.model import ObservationModel
from recsurv._observation.rounding import Rounding
from recsurv._product_limit.risk_sets import warn_if_collapsed, warn_of_gaps
from recsurv._product_limit.steps import product_limit
from recsurv._report.plots.diagnostics import draw_trends
from recsurv._report.residuals import RESIDUALS, binned_means, warn_of_undefined
from recsurv._sample.rows import ParsedCohort
from recsurv._sample.sample import Sample, rows_at_risk, sort_and_merge
from recsurv._semiparametric.curves import Baselines
from recsurv._semiparametric.fitter import CoxFitter, influences_on_effects
from recsurv._semiparametric.partial_likelihood import PartialLikelihood, RiskSetSums, split_strata
from recsurv._semiparametric.schoenfeld import schoenfeld_residuals
from recsurv._semiparametric.search import (
    CoxFit,
    centers_of,
    identified_axes,
    maximize,
    starting_effects,
)
from recsurv._utils.arrays import varies
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, IntArray, TableLike
from recsurv._utils.validation import (
    about,
    check_choice,
    check_flag,
    check_number,
    check_stopping_rule,
    read_threshold,
)

#: With more strata than this they are matched sets, whose thin risk sets are by design.
_MAX_STRATA_CHECKED = 20
_SET_START = (
    "The coefficients are sound, but each subject's curve is not. Set `start` to a later time, to "
    "estimate survival from then on."
)


@documented()
class CoxRegression(SurvivalRegressor):
    """Cox's regression, h(t | x) = h0(t) exp(x . coef), with a baseline of any shape.

    `X` holds the covariates, `y` is the cohort, and `predict` gives the median lifetime. Each row
    needs an entry and an exit or censoring, exact or evenly rounded, which must be independent of
    the lifetime given the covariates. A positive coefficient means shorter lives.

    Covariates that change over time come as several rows for one person, each with the values that
    held from its `entry` to its `time`. Every predicted curve holds its covariates fixed.

    Survival is exp(-H), with H the step function of Breslow or Efron, and stays level past the end
    of the data. So a median may be infinite, and a mean is restricted to the data's range. The
    hazard, the density and `score` take the baseline hazard as constant between a few of the steps.

    Parameters
    ----------
    ties : {"efron", "breslow"}, default="efron"
        The approximation for events at one time. Breslow's shrinks coefficients if many are tied.
    $alpha
    strata : column name or list of names, optional
        Columns of `X`, whose every combination of values gets a baseline of its own, and no
        coefficient. A column of a plain array is named by its position.
    robust : bool, default=False
        Whether to use the sandwich variance for independent rows too. It is always used under
        sampling weights or a survey design, in which a person with several rows is a cluster.
    start : float, optional
        Give every curve as P(T > t | T > start), which avoids the small risk sets before many have
        entered. All rows still count towards the coefficients.
    $newton_stopping

    Attributes
    ----------
    $coefficient_attributes
    strata_ : list or None
        The labels of the strata, sorted or in the order of their categories.
    log_likelihood_ : float
        The log partial likelihood, without any penalty, and with sampling weights scaled to a
        mean of 1.
    $convergence_
    $columns_in_

    See Also
    --------
    proportional_hazards_test : Test whether the hazard ratios change over time.
    ProportionalHazards : A smooth baseline, and rows with no onset, no follow-up or intervals.
    AalenJohansen : The probability of each of several causes.

    References
    ----------
    .. [1] D. R. Cox (1972). Regression models and life-tables. Journal of the Royal Statistical
       Society B 34, 187-220.
    .. [2] T. M. Therneau and P. M. Grambsch (2000). Modeling Survival Data. Springer.

    Examples
    --------
    >>> from recsurv import CoxRegression
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(3000, coef=[0.7], effect="hazard", random_state=0)
    >>> model = CoxRegression().fit(cohort[["x0"]], cohort)
    >>> model.summary()["hazard_ratio"].round().to_dict()
    {'x0': 2.0}
    """

    _link = "hazard"
    _residual_kinds = (*RESIDUALS, "schoenfeld", "scaled-schoenfeld")

    strata_: list[Any] | None

    def __init__(
        self,
        ties: str = "efron",
        *,
        alpha: float = 0.0,
        strata: Hashable | list[Hashable] = None,
        robust: bool = False,
        start: float | None = None,
        tol: float = 1e-8,
        max_iter: int = 100,
    ) -> None:
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.start = start
        self.tol = tol
        self.max_iter = max_iter

    def _check_arguments(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))
        check_number("alpha", self.alpha, 0, closed=True)
        check_flag("robust", self.robust)
        read_threshold("start", self.start)
        check_stopping_rule(self.tol, self.max_iter)

    @property
    def _discrete_time(self) -> bool:  # type: ignore[override]
        return self.ties == "efron"

    def _cohort_format(self) -> CohortFormat:
        return CohortFormat(partial_likelihood=True)

    def _fit(self, cohort: ParsedCohort) -> FitResult:
        sample, start = sort_and_merge(rows_at_risk(cohort)), read_threshold("start", self.start)
        if sample.exits_by(start)[sample.event].all():
            raise ValueError(f"There are no events after `start={start:g}`; lower it.")
        names, alpha = coefficient_names(self), float(self.alpha)
        columns, stratum = split_strata(sample.covariates, names.size)
        self._warn_of_thin_risk_sets(sample, stratum, start)

        centers = centers_of(columns, stratum, sample.mass, len(self.strata_ or [0]))
        varying, likelihood = varies(columns), PartialLikelihood(sample, stratum, self.ties)
        centered = columns - (centers[stratum] if self.strata_ else centers)
        at_zero = RiskSetSums(likelihood, centered, np.zeros(names.size), sample.count)
        axes, alike = identified_axes(at_zero, varying, alpha)
        at_null, precision = at_zero.value, alpha * axes.T @ axes
        rule = float(self.tol), int(self.max_iter)
        del at_zero  # it holds the columns' mean at every step
        turned = centered @ axes
        effects = starting_effects(likelihood, turned, self.ties, precision)
        fit = maximize(likelihood, turned, sample.count, effects, precision, rule)

        robust = bool(self.robust) or not sample.is_simple_random
        covariance = inverse = (
            np.linalg.inv(fit.information).astype(float) if fit.converged else np.nan * precision
        )
        if robust and fit.converged:
            covariance = sample.covariance_of_totals(influences_on_effects(fit.sums, inverse))
            covariance += inverse @ precision @ inverse
        self._record_coefficients(axes, fit.sums.effects, covariance, ~varying, alike)
        self.converged_, self.n_iter_ = fit.converged, fit.n_iter
        # The weights were scaled to the effective size, and are reported at the real one.
        factor = sample.size / sample.effective_size
        self.log_likelihood_ = factor * (fit.sums.value - fit.sums.events.sum() * np.log(factor))

        fitter = CoxFitter(
            sample=sample,
            observation=ObservationModel(rounding=Rounding(cohort.resolution)),
            start=start,
            ties=self.ties,
            alpha=alpha,
            robust=robust,
            tol=rule[0],
            max_iter=rule[1],
            centers=centers,
            axes=axes,
            effects=fit.sums.effects,
            inverse=inverse,
            covariance=covariance,
        )
        notes = {} if fit.converged else self._warn_of_divergence(fit, axes, centered)
        notes |= start_note(start) | self._notes(fitter, 2 * (fit.sums.value - at_null))
        curves = Baselines(likelihood, centers, start).curves_of(fit.sums, axes)
        return FitResult(fitter, curves, notes, fit.converged)

    def _warn_of_thin_risk_sets(self, sample: Sample, stratum: IntArray, start: float) -> None:
        labels, plain = self.strata_ or [None], cast(Any, {"covariates": None, "design": None})
        if len(labels) > _MAX_STRATA_CHECKED or not sample.entry.any():
            return
        rows = replace(sample, entry=np.maximum(sample.entry, start), **plain)
        for k, label in enumerate(labels):
            own = rows.only((stratum == k) & ~rows.exits_by(start))
            if own.event.any():
                steps = product_limit(own, own.count[np.newaxis])
                with about(f"In the stratum {label!r}" if self.strata_ else ""):
                    warn_if_collapsed(own, _SET_START, steps)
                    warn_of_gaps(own, steps, _SET_START)

    def _warn_of_divergence(
        self, fit: CoxFit, axes: FloatArray, columns: FloatArray
    ) -> dict[str, SummaryNote]:
        moves = np.abs(axes @ fit.divergence) * np.ptp(columns, axis=0)
        sample = fit.sums.likelihood.sample
        cause = self._divergence(moves > 0.01 * moves.max(), sample.count[sample.event].sum())
        stalled = "Look for covariates with extreme values, or set `alpha` above 0."
        return warn_of_no_convergence(fit.n_iter, self.max_iter, stalled, cause)

    def _notes(self, fitter: CoxFitter, likelihood_ratio: float) -> dict[str, SummaryNote]:
        notes = {
            "log-likelihood": (self.log_likelihood_, f"partial, {self.ties.capitalize()}'s ties")
        }
        if (df := fitter.effects.size) and self.converged_ and not (fitter.alpha or fitter.robust):
            pvalue = wald_pvalue(likelihood_ratio, df, np.inf)
            notes["likelihood ratio"] = (likelihood_ratio, f"{df} df, p = {pvalue:.2g}")
        if fitter.alpha:
            notes["ridge penalty"] = (fitter.alpha, "")
        if self.strata_:
            notes["baselines"] = (len(self.strata_), "one for each stratum")
        return notes | assumption_notes(
            fitter.sample,
            covariates="multiply the hazard",
            variance="sandwich" if fitter.robust else "information",
            sampling="independent entry",
        )

    def _cox_snell(self, rows: ParsedCohort) -> FloatArray:
        warn_of_undefined(rows, rows.never_at_risk, "they have no time at risk")
        return np.where(rows.never_at_risk, np.nan, self._fitter.cox_snell(rows))

    def _residuals(self, rows: ParsedCohort, kind: str) -> FloatArray:
        if kind in RESIDUALS:
            return super()._residuals(rows, kind)
        return schoenfeld_residuals(self._fitter, rows, scaled=kind == "scaled-schoenfeld")

    @property
    def _fitter(self) -> CoxFitter:
        return cast(CoxFitter, fit_result(self).fitter)

    def plot_schoenfeld(
        self,
        X: TableLike,
        y: TableLike,
        axes: Any = None,
        *,
        covariates: Any = None,
        sample_weight: Any = None,
        **style: Any,
    ) -> np.ndarray:
        """Draw the scaled Schoenfeld residuals against time, with a panel for each coefficient.

        Their mean at any time estimates the coefficient then. Means over groups of events are drawn
        with 95% intervals, which take the events as independent. If hazards are proportional they
        scatter about the level line of `coef_`; `proportional_hazards_test` tests their trend.

        Parameters
        ----------
        $covariates
        $outcome
        axes : matplotlib.axes.Axes or sequence of them, optional
            One for each panel. By default a new figure is made.
        covariates : str or list of str, optional
            The `coef_names_` to draw. By default they are all those that have a coefficient.
        $sample_weight
        **style : dict
            Properties of the residuals' points, such as `color`.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The panels.
        """
        rows, names = read_rows(self, X, y, sample_weight), list(self.coef_names_)
        wanted = [name for name, why in zip(names, self._left_out, strict=True) if not why]
        wanted = wanted if covariates is None else np.atleast_1d(covariates).tolist()
        for name in wanted:
            check_choice("covariates", name, names)
        residuals, events = self._residuals(rows, "scaled-schoenfeld"), rows.take(rows.event)
        panels = [
            (name, self.coef_[k], binned_means(events.time, residuals[:, k], events))
            for name, k in zip(wanted, map(names.index, wanted), strict=True)
        ]
        return draw_trends(axes, panels, style)
