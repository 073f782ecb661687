"""What every way to a confidence interval takes, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recsurv._curves.estimands import Estimand
from recsurv._intervals.critical_values import for_student, largest_error_constant
from recsurv._sample.samplers import TableResamples
from recsurv._utils.typing import FloatArray, Seed
from recsurv._utils.validation import (
    check_choice,
    check_count,
    check_flag_or_auto,
    check_n_jobs,
    check_number,
    check_seed,
    listed,
)

BOOTSTRAP_METHODS = ("auto", "normal", "percentile", "basic", "studentized")
#: The scales on which an interval from a formula may be symmetric.
TRANSFORMS = ("log-log", "linear", "log", "arcsine", "logit")
KINDS = ("pointwise", "simultaneous")
#: The bands of a product-limit curve.
CLASSICAL_KINDS = ("equal-precision", "hall-wellner")

Ends = tuple[FloatArray, FloatArray]  #: the lower and the upper


@dataclass(frozen=True)
class IntervalOptions:
    confidence_level: float = 0.95
    method: str = "auto"
    n_resamples: int = 1000
    n_jobs: int | None = None
    random_state: Seed | TableResamples = None
    progress: bool | str = "auto"
    kind: str = "pointwise"
    df: float = np.inf  #: of a survey design, which no caller gives

    def check(self, *, has_formulas: bool, steps: bool) -> None:
        check_number("confidence_level", self.confidence_level, 0, 1)
        check_choice("method", self.method, BOOTSTRAP_METHODS + TRANSFORMS * has_formulas)
        check_choice("kind", self.kind, KINDS + CLASSICAL_KINDS * steps)
        if self.kind in CLASSICAL_KINDS and not self.by_formula(has_formulas):
            raise ValueError(
                f"`kind={self.kind!r}` goes with one of the methods {listed(TRANSFORMS)}. For a "
                "bootstrap band use `kind='simultaneous'`."
            )
        check_count("n_resamples", self.n_resamples, 2)
        check_n_jobs(self.n_jobs)
        if not isinstance(self.random_state, TableResamples):
            check_seed(self.random_state)
        check_flag_or_auto("progress", self.progress)

    def by_formula(self, has_formulas: bool) -> bool:
        return has_formulas and self.method in ("auto", *TRANSFORMS)

    def critical_value(self, directions: FloatArray) -> float:
        """For standardized errors with these columns of loadings on independent ones."""
        compared = directions[:, :1] if self.kind == "pointwise" else directions
        return for_student(largest_error_constant(compared, self.confidence_level), self.df)


@dataclass(frozen=True)
class ConfidenceBounds:
    """The confidence bounds of an estimand at each of its points, and how they were found."""

    lower: FloatArray
    upper: FloatArray
    std_error: FloatArray
    method: str
    replicates: FloatArray
    n_resamples: int = 0
    n_failed: int = 0
    critical_value: float | None = None

    @classmethod
    def by_formula(
        cls, lower: Any, upper: Any, std_error: Any, method: str, constant: float | None = None
    ) -> "ConfidenceBounds":
        lower, upper, std_error = np.array([lower, upper, std_error], dtype=float).reshape(3, -1)
        none = np.empty((0, lower.size))
        return cls(lower, upper, std_error, method, none, critical_value=constant)

    @classmethod
    def joined(cls, pieces: Sequence["ConfidenceBounds"]) -> "ConfidenceBounds":
        if len(pieces) == 1:
            return pieces[0]
        names = "lower", "upper", "std_error", "replicates"
        ends: Any = {n: np.concatenate([getattr(x, n) for x in pieces], axis=-1) for n in names}
        return replace(pieces[0], **ends)

    def widened_to(self, other: "ConfidenceBounds") -> "ConfidenceBounds":
        lower, upper = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return replace(self, lower=lower, upper=upper)


#: A way to an interval, for one fit and one set of options: the delta method, Greenwood's formula
#: or a bootstrap. `interval_method` chooses among them, and nothing else asks which it has.
IntervalMethod = Callable[[Estimand], ConfidenceBounds]
