"""Fitting and scoring a regression, whichever scale its coefficients are on."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from recsurv import diagnostics
from recsurv._arguments import check_choice, check_number, listed
from recsurv._state import VersionedState, forget_fit
from recsurv._typing import Distribution, FloatArray, TableLike
from recsurv._warnings import DataWarning, warn
from recsurv.cohort.covariates import outcome_table, warn_of_mismatch
from recsurv.cohort.histories import Histories
from recsurv.cohort.observations import check_unit_known
from recsurv.estimators.likelihood.family_fit import FamilyFit
from recsurv.estimators.likelihood.fit import LayOut
from recsurv.estimators.likelihood.recipe import LikelihoodRecipe
from recsurv.estimators.likelihood.spline_fit import SplineFit
from recsurv.estimators.regression.reports import RegressionReports
from recsurv.inference.scores import mean_score
from recsurv.inference.summary import Line
from recsurv.numerics.likelihood.families import FAMILIES
from recsurv.numerics.likelihood.objective import ModelLikelihood
from recsurv.numerics.likelihood.records import Records, Subjects
from recsurv.numerics.likelihood.regression import Regression, varies
from recsurv.numerics.likelihood.regression_prior import RegressionPrior, endless_columns


class SurvivalRegressor(
    RegressionReports, FamilyFit, SplineFit, RegressorMixin, VersionedState, BaseEstimator
):
    """A subclass names the scale of the coefficients."""

    def __init__(
        self,
        family: str = "weibull",
        *,
        alpha: float = 0.0,
        sampling: str = "conditional",
        entry_distribution: Distribution = None,
        error: Distribution = None,
        error_model: str = "classical",
        late_onset: str = "clip",
        estimate_error_scale: bool = False,
        smoothing: float | str = "auto",
        tol: float = 1e-8,
        max_iter: int = 100,
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.sampling = sampling
        self.entry_distribution = entry_distribution
        self.error = error
        self.error_model = error_model
        self.late_onset = late_onset
        self.estimate_error_scale = estimate_error_scale
        self.smoothing = smoothing
        self.tol = tol
        self.max_iter = max_iter

    @property
    def _is_spline(self) -> bool:
        return str(self.family).lower() == "spline"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if not self._is_spline:
            check_choice("family", self._family.name, (*FAMILIES, "spline"))
        check_number("alpha", self.alpha, 0, closed=True)
        self._check_smoothing()
        self._check_error_scale()
        if self._is_spline and self.estimate_error_scale:
            raise ValueError(
                "`estimate_error_scale` needs a parametric family, since a spline can mimic any "
                "error. Estimate the scale with one, and give its `error_` to the spline."
            )

    def _read_both(
        self, X: TableLike, y: TableLike, sample_weight: Any, *, fitting: bool
    ) -> tuple[Histories, FloatArray]:
        covariates, _ = self._covariates(X, fitting=fitting)
        cohort = outcome_table(y)
        if len(cohort) != len(covariates):
            raise ValueError(
                f"`X` and `y` have inconsistent numbers of samples: {len(covariates)} and "
                f"{len(cohort)}. If `as_cohort` dropped rows, pass `X.loc[cohort.index]`."
            )
        warn_of_mismatch(X, y, cohort)
        return self._read(cohort, None, sample_weight, fitting=fitting), covariates

    def fit(self, X: TableLike, y: TableLike, sample_weight: Any = None) -> Self:
        """Estimate the coefficients and the baseline.

        Parameters
        ----------
        X : table or array of shape (n_subjects, n_features)
            Numeric covariates, dense or sparse, with no column for an intercept.
        y : cohort or array-like
            A table read by column name, scikit-survival's array, or plain uncensored times.
        sample_weight : array-like, optional
            The number of subjects that each row stands for. Survey weights go in a
            `sampling_weight` column of `y` instead.
        """
        forget_fit(self)
        self._check_arguments()
        histories, covariates = self._read_both(X, y, sample_weight, fitting=True)
        diagnostics.warn_of_odd_values(histories)
        self._facts, self._dated = {}, histories.dated
        self._fit(histories, covariates)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _refuse_for_model(self, rows: Records, histories: Histories) -> None:
        if not self._is_spline:
            super()._refuse_for_model(rows, histories)

    def _maximise(
        self, sample: Records, lay_out: LayOut
    ) -> tuple[LikelihoodRecipe, ModelLikelihood]:
        assert isinstance(sample, Subjects)
        alpha = float(self.alpha)
        if not self._is_spline:
            model = Regression.suited_to(sample, self._family, self._link, alpha)
            return self._fit_family(model, sample, lay_out)
        self._refuse_one_value(sample)
        prior = RegressionPrior.suited_to(sample, self._stated_scheme(), self._link, alpha)
        fitted = self._fit_spline(prior, lay_out(prior.model, prior.start))
        self.converged_ = self.converged_ and not prior.runs_off
        return fitted

    def _likely_cause(self) -> str:
        model, sample = self._recipe.model, self._recipe.sample
        if model.axes.shape[1] + 1 >= sample.count[sample.telling].sum():
            return "There are too few events for so many columns. Remove some, or raise `alpha`."
        endless = endless_columns(model, self._recipe.scheme, sample)
        if not endless.any():
            return ""
        return (
            f"The coefficient of {listed(self._feature_names(endless.size)[endless])} may be "
            "infinite, as when a group has no events. Merge that group with another, or set "
            "`alpha` above 0."
        )

    def _describe(self) -> None:
        recipe = self._recipe
        model, first = recipe.model, recipe.model.baseline.size
        self._note_columns_left_out(model, recipe.sample)
        of_effects = recipe.covariance[first : model.size, first : model.size]
        used = np.where(model.used, 1.0, np.nan)
        self.coef_ = model.axes @ model.split(recipe.parameters)[1]
        self.covariance_ = model.axes @ of_effects @ model.axes.T * np.outer(used, used)
        self.std_errors_ = np.sqrt(np.diag(self.covariance_))
        if self._is_spline:
            self.reference_ = model.centre.copy()
            self._facts["log-likelihood"] = (self.log_likelihood_, "spline")
            self._describe_spline()
        else:
            self.reference_, parameters, slopes = model.at_reference(recipe.parameters)
            covariance = slopes @ recipe.covariance @ slopes.T
            self._params_covariance = self._describe_family(parameters, covariance)
        if model.alpha:
            self._facts["ridge penalty"] = (model.alpha, "")
        self._state_assumptions(
            covariates=f"multiply the {self._link}",
            baseline="at the covariates' means" if self.reference_.any() else "at covariates of 0",
            variance="sandwich" if recipe.sample.surveyed else "information",
        )

    def _note_columns_left_out(self, model: Regression, sample: Subjects) -> None:
        reasons = np.where(varies(sample.covariates), "collinear", "constant")
        self._left_out = np.where(model.used, "", reasons).tolist()
        names = self._feature_names(reasons.size)
        if (constant := reasons == "constant").any() and not model.alpha:
            warn(
                f"The covariate {listed(names[constant])} is constant, and gets a coefficient of "
                "0. The baseline already holds the intercept.",
                DataWarning,
            )
        if (repeated := ~model.used & ~constant).any():
            warn(
                f"The covariate {listed(names[repeated])} is collinear with earlier columns, and "
                "gets a coefficient of 0. Predictions are sound, but the others' coefficients are "
                "relative to it. To choose the reference of a category, use "
                "`OneHotEncoder(drop=...)`.",
                DataWarning,
            )

    def _baseline_lines(self, confidence_level: float) -> dict[str, Line]:
        if not hasattr(self, "params_"):
            return {}
        return self._wald_limits(self._params_covariance, confidence_level)

    def _score_rows(
        self, X: TableLike, y: TableLike, sample_weight: Any
    ) -> tuple[FloatArray, FloatArray]:
        histories, covariates = self._read_both(X, y, sample_weight, fitting=False)
        check_unit_known(histories.dated, self._dated)
        weights = histories.frequency * histories.sampling_weight
        return self._log_likelihoods(histories, covariates), weights

    def log_likelihoods(self, X: TableLike, y: TableLike) -> FloatArray:
        """The log-likelihood of each row as observed, given its covariates. It is always finite."""
        return self._score_rows(X, y, None)[0]

    def score(self, X: TableLike, y: TableLike, sample_weight: Any = None) -> float:
        """The mean of `log_likelihoods`, under both kinds of weight. Higher is better."""
        return mean_score(*self._score_rows(X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True  # scikit-learn's checks take a score for an R squared
        return tags
