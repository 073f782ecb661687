"""The test that a Cox model's hazard ratios stay the same over time."""

from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv._base.estimator import fit_result, read_rows
from recsurv._intervals.critical_values import wald_pvalue
from recsurv._io.covariates import coefficient_columns
from recsurv._meta.wrappers import final_step, input_of_estimator
from recsurv._semiparametric.estimator import CoxRegression
from recsurv._semiparametric.fitter import CoxFitter
from recsurv._semiparametric.schoenfeld import TIME_TRANSFORMS, trend_tests
from recsurv._utils.docstrings import documented
from recsurv._utils.typing import TableLike
from recsurv._utils.validation import check_choice, listed, warn
from recsurv.exceptions import UndefinedResultWarning


@documented()
def proportional_hazards_test(
    model: Any,
    X: TableLike,
    y: TableLike,
    *,
    transform: str = "identity",
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Test whether each covariate's hazard ratio in a Cox model stays the same over time.

    This is Grambsch and Therneau's score test of a coefficient that is linear in a function of
    time. A small p-value means that the fitted ratio is only an average over the follow-up; one
    remedy is to make that covariate one of the `strata`. The variance is robust if the model's is.

    Parameters
    ----------
    model : fitted CoxRegression, Pipeline or search
        The model to test.
    $covariates
    $outcome
    transform : {"identity", "log", "km"}, default="identity"
        The function of time: itself, its logarithm, or one minus the pooled Kaplan-Meier curve
        just before it. The last, R's default, is not swayed by a few very late events.
    $sample_weight

    Returns
    -------
    DataFrame
        The chi-square `statistic`, its `df` and its `p_value`, with a row for each column of `X`
        and a last one, "global", for all at once. A category's levels are tested together.

    See Also
    --------
    CoxRegression.plot_schoenfeld : Draw how each coefficient changes.

    References
    ----------
    .. [1] P. M. Grambsch and T. M. Therneau (1994). Proportional hazards tests and diagnostics
       based on weighted residuals. Biometrika 81, 515-526.

    Examples
    --------
    >>> from recsurv import CoxRegression, proportional_hazards_test
    >>> from recsurv.datasets import make_regression_cohort
    >>> cohort, truth = make_regression_cohort(effect="hazard", random_state=0)
    >>> X = cohort[["x0", "x1"]]
    >>> proportional_hazards_test(CoxRegression().fit(X, cohort), X, cohort)["df"].to_dict()
    {'x0': 1, 'x1': 1, 'global': 2}
    """
    check_choice("transform", transform, TIME_TRANSFORMS)
    if not isinstance(final := final_step(model), CoxRegression):
        raise ValueError(f"`model` must end in a CoxRegression, but ends in {final!r}.")
    if not (result := fit_result(final)).converged:
        raise ValueError("The fit did not converge, so it has no hazard ratios to test.")
    rows = read_rows(final, input_of_estimator(model, X), y, sample_weight)
    columns = coefficient_columns(final)
    names = list(dict.fromkeys(columns))
    terms = [*(columns == name for name in names), np.ones(columns.size, dtype=bool)]
    tests = trend_tests(cast(CoxFitter, result.fitter), rows, terms, transform)
    index = pd.Index([*names, "global"], name="feature")
    if (untested := (tests.df == 0) | (tests.df > tests.design_df)).any():
        warn(
            f"The test of {listed(index[untested])} is NaN. It has no coefficient, or varies in "
            "too few risk sets or clusters to show a trend.",
            UndefinedResultWarning,
        )
    pvalues = [
        np.nan if lacking else wald_pvalue(statistic, df, tests.design_df)
        for statistic, df, lacking in zip(tests.statistic, tests.df, untested, strict=True)
    ]
    return pd.DataFrame({"statistic": tests.statistic, "df": tests.df, "p_value": pvalues}, index)
