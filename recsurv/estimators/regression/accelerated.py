"""Covariates that stretch time."""

from recsurv.estimators.regression.base import SurvivalRegressor


class AcceleratedFailureTime(SurvivalRegressor):
    """A regression in which covariates multiply the lifetime: S(t | x) = S0(t / exp(x . coef)).

    A positive coefficient means longer lives, and its exponential is the ratio of medians, of means
    and of every quantile. `X` holds the covariates, and `y` a cohort with any of the rows that
    `SplineSurvival` takes. `predict` gives the median lifetime.

    The likelihood is conditional on the covariates, so it does not matter that a cross-section
    over-represents those of long-lived subjects. They must have been fixed at onset.

    Parameters
    ----------
    family : str, default="weibull"
        The baseline: any family of `ParametricSurvival`, or "spline" for a hazard of any shape.
    alpha : float, default=0
        The ridge penalty: alpha / 2 times the sum of squared coefficients is taken from the total
        log-likelihood. Put the columns on one scale first.
    sampling, entry_distribution, error, error_model, late_onset, tol, max_iter
        As for `SplineSurvival`. The laws of entry and of error are the same for all subjects.
    estimate_error_scale : bool, default=False
        As for `ParametricSurvival`. It needs a parametric family.
    smoothing : float or "auto", default="auto"
        As for `SplineSurvival`. Only the spline uses it.

    Attributes
    ----------
    coef_, std_errors_ : ndarray of shape (n_features,)
        A column that is constant, or collinear with earlier ones, has 0 and NaN. Standard errors
        come from the observed information, or from the sandwich if sampling weights differ.
    covariance_ : ndarray of shape (n_features, n_features)
        That of `coef_`.
    reference_ : ndarray of shape (n_features,)
        The covariates whose law is the baseline: 0 for a family, and their means for the spline.
    params_, aic_, error_
        For a family, as in `ParametricSurvival`. The logarithm of a Weibull `scale` is the
        intercept of R's `survreg`.
    smoothing_, degrees_of_freedom_ : float
        For the spline, as in `SplineSurvival`. The coefficients are counted too.
    log_likelihood_ : float
        Without any penalty, and with sampling weights scaled to a mean of 1.
    converged_ : bool
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(3000, coef=[0.5, -0.3], random_state=0)
    >>> model = AcceleratedFailureTime(sampling="stationary")
    >>> model.fit(cohort[["x0", "x1"]], cohort[["entry"]]).coef_.round(1)
    array([ 0.5, -0.3])
    """

    _link = "time"
