"""What a survey design refuses, and what it warns of."""

import numpy as np

from recsurv._data.cohort import Rows
from recsurv._utils.warnings import DataWarning, ReliabilityWarning, in_a_search, warn

#: With fewer degrees of freedom than this, a standard error is itself uncertain by over a fifth.
_FEW_DEGREES_OF_FREEDOM = 10


def check_design(rows: Rows) -> None:
    """Whoever reports a variance calls this first."""
    if rows.design is None:
        return
    rows.design.refuse_single_clusters()
    if rows.design.has_clusters and np.count_nonzero(rows.occupied_clusters) < 2:
        raise ValueError(
            "All the subjects with any weight are in one `sampling_cluster`, and a variance needs "
            "two or more."
        )
    if rows.design.is_certain.all():
        raise ValueError("Every stratum has one cluster, taken as certain, so nothing varies.")
    warn_of_few_degrees_of_freedom(rows.design_df)


def warn_of_few_degrees_of_freedom(df: float) -> None:
    if df < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"The survey design leaves only {df:g} degree{'s' * (df != 1)} of freedom, since there "
            "are few clusters beyond one for each stratum. Intervals and tests use Student's t, "
            "but with so few they are rough, and may still be too sure.",
            ReliabilityWarning,
        )


def warn_if_clusters_are_split(fitted: Rows, scored: Rows) -> None:
    """Folds that ignore the clusters reward a model for fitting each cluster's own noise."""
    if fitted.design is None or scored.design is None or not in_a_search():
        return
    if not (fitted.design.has_clusters and scored.design.has_clusters):
        return
    trained, tested = fitted.design.fingerprints, scored.design.fingerprints
    training_score = fitted.design.cluster.size <= scored.count.size and np.array_equal(
        trained, tested
    )
    if np.isin(tested, trained).any() and not training_score:
        warn(
            "Some held-out rows share a `sampling_cluster` with the training rows, which rewards "
            "too little smoothing. Keep each cluster in one fold, with "
            "`cv=recsurv.metrics.EventStratifiedKFold()` or scikit-learn's `GroupKFold`.",
            DataWarning,
        )
