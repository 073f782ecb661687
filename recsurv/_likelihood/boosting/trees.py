"""All that touches LightGBM: growing trees on given derivatives, and storing them as text."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from recsurv._io.covariates import MISSING
from recsurv._utils.state import stored_as
from recsurv._utils.typing import FloatArray

#: These make the trees the same on every run, and for any number of threads.
_FIXED = {
    "objective": "none",
    "metric": "none",
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,
    "min_data_in_bin": 1,
    "verbosity": -1,
}


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except ImportError as error:
        raise ImportError(
            "BoostedSurvival needs LightGBM. Install it with `pip install 'recsurv[boost]'`."
        ) from error
    return lightgbm


def _with_nan(covariates: FloatArray) -> FloatArray:
    return np.where(covariates == MISSING, np.nan, covariates)


@stored_as("trees")
@dataclass(frozen=True)
class Trees:
    """They are held as LightGBM's model text, which its later versions read."""

    text: str  #: empty if there are no trees
    n_jobs: int | None

    @cached_property
    def booster(self) -> Any:
        return import_lightgbm().Booster(model_str=self.text)

    @property
    def size(self) -> int:
        return self.booster.num_trees() if self.text else 0

    def predict(self, covariates: FloatArray) -> FloatArray:
        if not self.text:
            return np.zeros(len(covariates))
        threads = effective_n_jobs(self.n_jobs)
        return self.booster.predict(_with_nan(covariates), raw_score=True, num_threads=threads)

    def importances(self, n_features: int) -> FloatArray:
        """Each column's proportion of the gain from all splits."""
        gains = self.booster.feature_importance("gain") if self.text else np.zeros(n_features)
        return gains / (gains.sum() or 1)

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the text alone too."""
        return {"text": self.text, "n_jobs": self.n_jobs}


class TreeGrower:
    """`settings` are LightGBM's parameters."""

    def __init__(self, covariates: FloatArray, settings: dict[str, Any], n_jobs: int | None):
        lightgbm, self._n_jobs = import_lightgbm(), n_jobs
        settings = _FIXED | settings | {"num_threads": effective_n_jobs(n_jobs)}
        categorical, labels = settings.pop("categorical_feature"), np.zeros(len(covariates))
        data = lightgbm.Dataset(
            _with_nan(covariates), labels, categorical_feature=categorical, params=settings
        ).construct()
        self.can_split = any(data.feature_num_bin(k) > 1 for k in range(covariates.shape[1]))
        self._booster = lightgbm.Booster(settings, data) if self.can_split else None

    @property
    def size(self) -> int:
        """The number of trees so far. A round that finds no split may add none."""
        return self._booster.current_iteration() if self._booster else 0

    def grow(self, derivatives: Any) -> None:
        """Add a tree. `derivatives` gives those of the loss, from the sums of the trees so far."""
        assert self._booster is not None
        self._booster.update(fobj=lambda sums, _: derivatives(sums))

    def first(self, size: int) -> Trees:
        text = self._booster.model_to_string(size) if self._booster and size else ""
        return Trees(text, self._n_jobs)
