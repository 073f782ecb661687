"""Covariates that multiply the hazard."""

from recsurv.estimators.regression.base import SurvivalRegressor


class ProportionalHazards(SurvivalRegressor):
    """A regression in which covariates multiply the hazard: h(t | x) = h0(t) exp(x . coef).

    A positive coefficient means shorter lives. The coefficients are those of the population's
    lifetimes. Recurrence times do not keep hazards proportional, so a Cox model fitted to them
    estimates something else. `family="spline"` is the nearest thing to Cox's free baseline.

    The data, arguments and attributes are those of `AcceleratedFailureTime`, but for one. A
    multiple of a gamma, lognormal, log-logistic or generalised gamma hazard is not in the same
    family. Such a baseline is therefore the law at the covariates' means, which `reference_`
    holds, so that no recoding of a column changes the fit.

    Examples
    --------
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(3000, coef=[0.7], effect="hazard", random_state=0)
    >>> model = ProportionalHazards("spline").fit(cohort[["x0"]], cohort)
    >>> model.summary()["hazard_ratio"].round().to_dict()
    {'x0': 2.0}
    """

    _link = "hazard"
