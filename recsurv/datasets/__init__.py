"""Seeded simulators. Each returns a cohort with the truth beside it."""

from recsurv._utils.state import pickle_under
from recsurv.datasets._cohorts import Simulation, make_prevalent_cohort, make_recurrence_times
from recsurv.datasets._dementia import make_dementia_study
from recsurv.datasets._regression import make_regression_cohort
from recsurv.datasets._staggered import make_staggered_study

__all__ = [
    "Simulation",
    "make_dementia_study",
    "make_prevalent_cohort",
    "make_recurrence_times",
    "make_regression_cohort",
    "make_staggered_study",
]

pickle_under(__name__)
