"""A baseline distribution with covariates, which are standardized and made uncorrelated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recsurv._likelihood.models.cure import (
    CureMixture,
    LogisticCure,
    SubjectDistribution,
    family_of,
)
from recsurv._likelihood.models.families import Family
from recsurv._likelihood.models.lifetime import Baseline
from recsurv._likelihood.models.links import LINKS
from recsurv._sample.rows import Rows
from recsurv._sample.sample import Sample
from recsurv._utils.arrays import extremes, varies
from recsurv._utils.state import stored_as
from recsurv._utils.typing import BoolArray, FloatArray

#: A column repeats the earlier ones if they leave less than this of its standard deviation.
_COLLINEARITY_TOLERANCE = 1e-6
_LARGEST_LOG = 340.0  # of a number whose square, and so whose variance, can still be held
_ROWS_AT_ONCE = 5000
_LONGEST_MOVE = 4.0  # of any subject's linear predictor, in one step along one axis


@stored_as("regression")
@dataclass(frozen=True)
class Regression:
    """Its parameters are the baseline's, then the *effects* of the standardized covariates.

    Those are centered and uncorrelated, so the baseline is the distribution at the covariate means.
    """

    baseline: Baseline | CureMixture
    link: str
    alpha: float
    center: FloatArray
    #: From effects to coefficients. A column that was left out has a row of zeros.
    axes: FloatArray

    @classmethod
    def from_sample(
        cls, sample: Sample, baseline: Baseline | CureMixture, link: str, alpha: float
    ) -> "Regression":
        columns, varying = sample.covariates, varies(sample.covariates)
        center = np.where(varying, sample.mass @ columns, columns[0])
        extent = np.abs(extremes(columns) - center).max(axis=0)[varying]
        # The ridge is so many more rows, and under it no column repeats the others.
        roots = [np.diag(np.sqrt(alpha / sample.effective_size) / extent)]
        for start in range(0, len(columns), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            scaled = (columns[part] - center)[:, varying] / extent
            roots.append(_root_of(np.sqrt(sample.mass[part])[:, np.newaxis] * scaled))
        root = _root_of(np.vstack(roots))
        kept = _new_columns(root)
        root = _root_of(root[:, kept])
        axes = np.zeros((center.size, len(root)))
        if kept.any():
            inverse = linalg.solve_triangular(root, np.eye(len(root)))
            axes[np.flatnonzero(varying)[kept]] = inverse / extent[kept, np.newaxis]
        return cls(baseline, link, alpha, center, axes)

    @property
    def size(self) -> int:
        return self.baseline.size + self.axes.shape[1]

    @property
    def used(self) -> BoolArray:
        """The columns that have a coefficient."""
        return np.count_nonzero(self.axes, axis=1) > 0

    @property
    def ridge_root(self) -> FloatArray:
        """The penalty is half the squared length of this square matrix times the effects."""
        return np.sqrt(self.alpha) * self.axes[self.used]

    def has_diverged(self, parameters: FloatArray) -> bool:
        return self.baseline.has_diverged(parameters[: self.baseline.size])

    def split(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The baseline's parameters and the effects, along the last axis."""
        size = self.baseline.size
        return parameters[..., :size], parameters[..., size : size + self.axes.shape[1]]

    def standardized(self, covariates: FloatArray) -> FloatArray:
        return (covariates - self.center) @ self.axes

    def offset(self, covariates: FloatArray) -> FloatArray | float:
        """The part of the linear predictor that has no parameter."""
        return 0.0

    def distribution(self, eta: FloatArray | float) -> SubjectDistribution:
        if isinstance(self.baseline, CureMixture):
            return replace(self.baseline, eta=eta, link=self.link)
        return LINKS[self.link](self.baseline, eta)

    def at_reference(
        self, parameters: FloatArray, covariance: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The covariates at which a family is reported, its parameters there, and the covariance
        of those and of any that follow the model's own.

        They are 0 if every subject's distribution is in the family, and otherwise the means. They
        are also the means if a parameter would overflow at 0, as it may for a calendar year.
        """
        family: Family = family_of(self.baseline)
        baseline, effects = self.split(parameters)
        slopes = np.delete(np.eye(parameters.size), slice(baseline.size, self.size), axis=0)
        size, hazard_shift = family.size, family.definition.hazard_shift
        at_means = self.center.copy(), baseline, slopes @ covariance @ slopes.T
        if self.link == "time":
            shift, jacobian = np.eye(size)[0], np.zeros((size, size))
        elif hazard_shift is not None:
            shift, jacobian = hazard_shift(baseline[:size])
        else:
            return at_means
        origin = self.standardized(0 * self.center)
        slopes[:size, :size] += (origin @ effects) * jacobian
        slopes[:size, baseline.size : baseline.size + effects.size] = np.outer(shift, origin)
        shift = np.pad(shift, (0, baseline.size - size))
        baseline, covariance = baseline + (origin @ effects) * shift, slopes @ covariance @ slopes.T
        forms = np.array([form for form, logged in family.definition.published.values() if logged])
        errors = np.sqrt(np.abs(np.diag(forms @ covariance[:size, :size] @ forms.T)))
        if np.any(np.abs(forms @ baseline[:size]) + 2 * np.nan_to_num(errors) > _LARGEST_LOG):
            return at_means
        return np.zeros(self.center.size), baseline, covariance

    def max_step(self, sample: Rows) -> FloatArray:
        extent = np.abs(extremes(self.standardized(sample.covariates))).max(axis=0)
        return _LONGEST_MOVE / np.maximum(extent, 1.0)


@stored_as("cure_regression")
@dataclass(frozen=True)
class CureRegression(Regression):
    """The covariates also act on the logit of the cure fraction (Farewell 1982).

    Those effects are its last parameters. The baseline ends with the logit at the covariate means.
    """

    baseline: LogisticCure

    @property
    def size(self) -> int:
        return self.baseline.size + 2 * self.axes.shape[1]

    @property
    def ridge_root(self) -> FloatArray:
        return linalg.block_diag(root := super().ridge_root, root)

    def max_step(self, sample: Rows) -> FloatArray:
        return np.tile(super().max_step(sample), 2)

    def cure_effects(self, parameters: FloatArray) -> FloatArray:
        return parameters[..., self.size - self.axes.shape[1] : self.size]

    @property
    def to_cure_coefficients(self) -> FloatArray:
        """The matrix that takes the parameters to the logit's intercept and its coefficients."""
        matrix = np.zeros((1 + self.center.size, self.size))
        matrix[0, self.baseline.size - 1] = 1
        self.cure_effects(matrix)[:] = np.vstack([-self.center @ self.axes, self.axes])
        return matrix

    def distribution(
        self, eta: FloatArray | float, shift: FloatArray | float = 0.0
    ) -> LogisticCure:
        return replace(self.baseline, eta=eta, link=self.link, shift=shift)


def _root_of(table: FloatArray) -> FloatArray:
    """A triangle whose columns have the lengths and angles of the table's."""
    return np.asarray(np.linalg.qr(table, mode="r")) if table.size else np.empty((0, 0))


def _new_columns(table: FloatArray) -> BoolArray:
    """From left to right, the columns that the earlier ones do not already span."""
    kept, spanned = np.zeros(table.shape[1], dtype=bool), np.empty((len(table), 0))
    for k, column in enumerate(table.T):
        rest = column / linalg.norm(column)
        for _ in range(2):  # once more, for what rounding left
            rest = rest - spanned @ (rest @ spanned)
        if (proportion := linalg.norm(rest)) > _COLLINEARITY_TOLERANCE:
            kept[k], spanned = True, np.column_stack([spanned, rest / proportion])
    return kept
