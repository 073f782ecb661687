"""What a fit notes of itself, for its summary."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from recsurv._warnings import warn
from recsurv.inference.recipe import Recipe
from recsurv.inference.summary import Fact


class FitNotes:
    _recipe: Recipe
    _facts: dict[str, Fact]

    def _likely_cause(self) -> str:
        """Why the fit did not converge and what to do, where the data show it."""
        return ""

    def _warn_of_no_convergence(self, n_iter: int, max_iter: int, if_stalled: str) -> None:
        remedy = "Raise `max_iter`." if n_iter >= max_iter else if_stalled
        warn(
            f"The fit did not converge in {n_iter} steps, so its results should not be used. "
            + (self._likely_cause() or remedy),
            ConvergenceWarning,
        )
        self._facts["converged"] = (np.nan, "NO")

    def _state_assumptions(self, **assumptions: str) -> None:
        if self._recipe.sample.censored.any():
            assumptions["censoring"] = "independent of lifetime"
        self._facts |= {
            name.replace("_", " "): (np.nan, note) for name, note in assumptions.items()
        }
