"""The arguments that every confidence interval and band takes."""

from dataclasses import dataclass

import numpy as np

from recsurv._inference.critical_values import for_student, largest_error_constant
from recsurv._utils.arguments import (
    check_choice,
    check_count,
    check_flag_or_auto,
    check_n_jobs,
    check_number,
    check_seed,
    listed,
    seed_sequence,
)
from recsurv._utils.typing import FloatArray, Seed

BOOTSTRAP_METHODS = ("auto", "normal", "percentile", "basic", "studentized")
#: The scales on which an interval from a formula may be symmetric.
TRANSFORMS = ("log-log", "linear", "log", "arcsine", "logit")
KINDS = ("pointwise", "simultaneous")
#: The bands of a product-limit curve.
CLASSICAL_KINDS = ("equal-precision", "hall-wellner")


@dataclass(frozen=True)
class IntervalOptions:
    confidence_level: float = 0.95
    method: str = "auto"
    n_resamples: int = 1000
    n_jobs: int | None = None
    random_state: Seed = None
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
        check_seed(self.random_state)
        check_flag_or_auto("progress", self.progress)

    def by_formula(self, has_formulas: bool) -> bool:
        return has_formulas and self.method in ("auto", *TRANSFORMS)

    def critical_value(self, directions: FloatArray) -> float:
        """For standardized errors with these columns of loadings on independent ones."""
        compared = directions[:, :1] if self.kind == "pointwise" else directions
        return for_student(largest_error_constant(compared, self.confidence_level), self.df)

    def seeds(self, number: int) -> list[np.random.SeedSequence]:
        return seed_sequence(self.random_state).spawn(number)
