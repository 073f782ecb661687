"""Lifetime distributions from cross-sectional samples, in the style of scikit-learn."""

from recsurv import datasets
from recsurv._warnings import DataWarning, ExtrapolationWarning, ReliabilityWarning
from recsurv.cohort.transformer import CohortTransformer, as_cohort
from recsurv.estimators.backward import BackwardRecurrenceSurvival
from recsurv.estimators.deconvolved import DeconvolvedKDE
from recsurv.estimators.forward import ForwardRecurrenceSurvival
from recsurv.estimators.kaplan_meier import KaplanMeier
from recsurv.estimators.kernel_hazard import KernelHazard
from recsurv.estimators.lynden_bell import LyndenBellKDE
from recsurv.estimators.nelson_aalen import NelsonAalen
from recsurv.inference.refit import bootstrap
from recsurv.inference.results import Band, Interval

__version__ = "0.1.0"

__all__ = [
    "BackwardRecurrenceSurvival",
    "Band",
    "CohortTransformer",
    "DataWarning",
    "DeconvolvedKDE",
    "ExtrapolationWarning",
    "ForwardRecurrenceSurvival",
    "Interval",
    "KaplanMeier",
    "KernelHazard",
    "LyndenBellKDE",
    "NelsonAalen",
    "ReliabilityWarning",
    "as_cohort",
    "bootstrap",
    "datasets",
]

# Pickles name a class by its module. The public name is the one that will not move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
