"""Whether a likelihood model fits its rows, and which of several fits them best."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv._base.estimator import fit_result, read_rows
from recsurv._curves.estimands import Estimand
from recsurv._intervals.critical_values import weighted_chi_square_pvalue
from recsurv._intervals.fitter import FitResult
from recsurv._likelihood.fitting.fitter import LikelihoodFitter
from recsurv._likelihood.fitting.goodness_of_fit import Residuals
from recsurv._meta.standardization.fitter import population_result
from recsurv._meta.standardization.weights import SelectionWeights
from recsurv._meta.wrappers import final_step, input_of_estimator, takes_subjects
from recsurv._report.hypothesis_tests import GoodnessOfFitResult
from recsurv._sample.checks import check_design
from recsurv._sample.sample import Sample, sort_and_merge
from recsurv._utils import thresholds
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import FloatArray, TableLike
from recsurv._utils.validation import about, warn
from recsurv.exceptions import FailedFitWarning, PValueWarning

_NO_FAMILY = (
    "has no family to test, since its curve follows the data. What such a fit does assume can be "
    "tested: `stationarity_test` tests a constant onset rate, `independence_test` the entries, "
    "`proportional_hazards_test` a Cox model's ratios, and a fit to recurrence times warns if "
    "their density rises. `plot_fit` shows any misfit. To test a family, fit it with "
    "ParametricSurvival or a parametric regression."
)
#: The parameters have taken up a residual that has less than this of its variance left.
_NOTHING_LEFT = 1e-6


def _likelihood_result(model: Any, name: str) -> tuple[Any, FitResult]:
    final = final_step(model)
    if hasattr(final, "contrast"):
        raise ValueError(
            f"{name} has several curves. Give its `estimator_`, or each of `estimators_`."
        )
    if not hasattr(final, "plot_fit"):
        raise ValueError(f"{name} must end in a recsurv estimator, but ends in {final!r}.")
    return final, fit_result(final)


@documented()
def goodness_of_fit_test(
    model: Any, X: TableLike, y: Any = None, *, sample_weight: Any = None
) -> GoodnessOfFitResult:
    """Test whether a parametric model fits, by Anderson and Darling's distance from the rows.

    Families that all converge can give very different curves, above all from recurrence times. A
    small p-value means that this one's numbers should not be trusted, or that an assumption such
    as a constant onset rate fails. A large one does not show that the model is right.

    The distance is taken between the durations as they were recorded and what the model implies for
    them, so it allows for truncation, censoring, rounding and onset error. The p-value allows for
    the parameters being fitted, and for any weights or survey design. It needs no resampling. In a
    regression it tests the family; for the form of a covariate's effect see `plot_residuals`.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        It must end in `ParametricSurvival`, or in a regression with a parametric family. Any other
        raises a `ValueError` that says what can be tested instead.
    X : table or array-like
        What the model's `fit` takes: a cohort, or a regression's covariates. Rows other than those
        that were fitted are taken as a new sample.
    y : table or array-like, optional
        A regression's cohort. For other estimators, event flags if `X` does not hold them.
    $sample_weight

    Returns
    -------
    GoodnessOfFitResult
        The `statistic` and its `pvalue`.

    See Also
    --------
    compare_models : Rank several models of the same rows.

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv import ParametricSurvival, goodness_of_fit_test
    >>> times = stats.lognorm(1).rvs(500, random_state=0)
    >>> for family in ("weibull", "lognormal"):
    ...     print(goodness_of_fit_test(ParametricSurvival(family).fit(times), times).pvalue < 0.01)
    True
    False
    """
    final, result = _likelihood_result(model, "`model`")
    if not hasattr(final, "aic_") or not result.fitter.has_formulas:
        raise ValueError(f"This {type(final).__name__} {_NO_FAMILY}")
    if not result.converged:
        raise ValueError("The fit did not converge, so there is no model to test.")
    fitter = cast(LikelihoodFitter, result.fitter)
    if (heaping := fitter.observation.heaping) is not None and heaping.duration != "entry":
        raise ValueError("The test allows for `heaping` of backward times only. See `plot_fit`.")
    cohort = read_rows(final, input_of_estimator(model, X), y, sample_weight)
    cohort.refuse_if_empty(needs_events=False)
    check_design(rows := sort_and_merge(fitter.as_fitted(cohort)))

    residuals, shares = Residuals(fitter, rows).at_cuts()
    weight = rows.fitting_weight[:, np.newaxis]
    variances = rows.count @ (weight * residuals) ** 2
    residuals = residuals * np.sqrt(shares / np.where(variances > 1e-12, variances, np.inf))
    totals, covariance = _totals(fitter, rows, residuals)
    weights = np.linalg.eigvalsh(covariance).clip(0)
    if weights.sum() < _NOTHING_LEFT:
        raise ValueError(
            "The durations take so few values that the model can match them all, so its fit "
            "cannot be tested."
        )
    if rows.count[rows.informative].sum() < thresholds.MIN_EVENTS_FOR_NORMALITY:
        warn("With so few durations that ended, this p-value is only rough.", PValueWarning)
    pvalue = weighted_chi_square_pvalue(
        statistic := float(totals @ totals), weights, rows.design_df
    )
    return GoodnessOfFitResult(statistic, pvalue, rows.size)


def _totals(
    fitter: LikelihoodFitter, rows: Sample, residuals: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Those of the residuals, and their covariance given that the parameters were estimated.

    A residual's mean moves with the parameters as it covaries with their scores.
    """
    scores = replace(fitter, sample=rows).whole_likelihood().scores(fitter.parameters)
    weight = rows.fitting_weight[:, np.newaxis]
    if fitted := _same_rows(rows, fitter.sample):
        root = np.sqrt(rows.mass)[:, np.newaxis]
        residuals = residuals - scores @ np.linalg.lstsq(root * scores, root * residuals, 1e-9)[0]
    covariance = rows.covariance_of_totals(weight * (residuals - rows.mass @ residuals))
    totals, second, third = (rows.count @ (weight * residuals) ** k for k in (1, 2, 3))
    if not fitted:
        slopes = (rows.count * (weight * residuals).T) @ (scores - rows.mass @ scores)
        return totals, covariance + slopes @ fitter.covariance @ slopes.T
    # An excess in a tail raises its own variance, which would hide it. This puts that right to the
    # second order, as an empirical likelihood ratio does.
    inflation = np.maximum(1 - 2 / 3 * totals * third / np.fmax(second**2, 1e-300), 1 / 3)
    return totals / np.sqrt(inflation), covariance


def _same_rows(first: Sample, second: Sample) -> bool:
    """By the means of their durations, so that it does not matter which covariates they have."""
    names = "time", "time_upper", "entry", "entry_upper", "forward", "event", "incident"
    one, other = (
        [own.mass @ np.arcsinh(np.minimum(getattr(own, name), 1e100)) for name in names]
        for own in (first, second)
    )
    return bool(
        np.isclose(first.size, second.size) and np.allclose(one, other, rtol=1e-9, atol=1e-12)
    )


def compare_models(models: Mapping[Any, Any]) -> pd.DataFrame:
    """Rank likelihood models of the same rows by Akaike's criterion, with the median of each.

    The best of several may still fit badly; see `goodness_of_fit_test`. If models that fit about as
    well give different medians, the data do not settle it.

    Parameters
    ----------
    models : dict
        By name, fitted estimators, pipelines or searches. Each must end in `ParametricSurvival`,
        `SplineSurvival`, `AcceleratedFailureTime` or `ProportionalHazards`. All must model the same
        columns: an entry cannot be conditioned on in one and modelled in another.

    Returns
    -------
    DataFrame
        A row for each, best first, with `log_likelihood`, `df`, `aic` and `median`. A spline's `df`
        is its effective number of parameters, and in a survey each parameter counts as its design
        effect. A regression's median is the population's, as in `Standardized`. A fit that did not
        converge comes last, with NaN.

    See Also
    --------
    goodness_of_fit_test : Test whether one model fits.

    Examples
    --------
    >>> from scipy import stats
    >>> from recsurv import ParametricSurvival, compare_models
    >>> times = stats.lognorm(1).rvs(500, random_state=0)
    >>> models = {name: ParametricSurvival(name).fit(times) for name in ("weibull", "lognormal")}
    >>> compare_models(models).index.tolist()
    ['lognormal', 'weibull']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("`models` must be a dict of fitted models, with a name for each.")
    rows, first = {}, None
    for name, model in models.items():
        final, result = _likelihood_result(model, f"The model {name!r}")
        if not (isinstance(result.fitter, LikelihoodFitter) and result.fitter.has_formulas):
            raise ValueError(
                f"The model {name!r} is a {type(final).__name__}, whose likelihood cannot be set "
                "against a family's. Compare their `score` on held-out rows."
            )
        first = first or (name, result)
        _refuse_other_rows(first, name, result)
        rows[name] = [np.nan] * 4
        if result.converged:
            with about(f"In the model {name!r}"):
                rows[name] = _measures(final, result)
        else:
            warn(f"The model {name!r} did not converge, so its row is NaN.", FailedFitWarning)
    columns = ["log_likelihood", "df", "aic", "median"]
    table = pd.DataFrame(
        list(rows.values()), pd.Index(rows, name="model", tupleize_cols=False), columns
    )
    return table.sort_values("aic", kind="stable")


def _refuse_other_rows(first: tuple[Any, FitResult], name: Any, result: FitResult) -> None:
    fitters, pair = (first[1].fitter, result.fitter), f"The models {first[0]!r} and {name!r}"
    if not _same_rows(fitters[0].sample, fitters[1].sample):
        raise ValueError(
            f"{pair} were not fitted to the same rows with the same weights and rounding, so their "
            "likelihoods cannot be compared."
        )
    given = (own.sample.mass @ own.observation.conditions_on_entry(own.sample) for own in fitters)
    if np.ptp(list(given)) > 1e-9:
        raise ValueError(
            f"{pair} differ in `sampling`: one is a model of the entries too, and the other not. "
            "Their likelihoods cannot be compared; `stationarity_test` chooses between them."
        )


def _measures(final: Any, result: FitResult) -> list[float]:
    sample, value = result.fitter.sample, final.log_likelihood_
    if hasattr(final, "aic_"):
        df = round(final.aic_ / 2 + value, 6)
    else:
        df = final.degrees_of_freedom_ * sample.size / sample.independent_size
    curve = (
        population_result(result, SelectionWeights.of(result)) if takes_subjects(final) else result
    )
    median = curve.estimate(Estimand("quantile", np.array([0.5]))).item()
    return [value, df, getattr(final, "aic_", 2 * (df - value)), median]
