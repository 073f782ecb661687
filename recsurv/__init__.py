"""Lifetime distributions from cross-sectional samples, in the style of scikit-learn."""

from recsurv import datasets, metrics
from recsurv._warnings import DataWarning, ExtrapolationWarning, ReliabilityWarning
from recsurv.cohort.transformer import CohortTransformer, as_cohort
from recsurv.estimators.classical.kaplan_meier import KaplanMeier
from recsurv.estimators.classical.nelson_aalen import NelsonAalen
from recsurv.estimators.features import SurvivalFeatures
from recsurv.estimators.kernel.backward import BackwardRecurrenceSurvival
from recsurv.estimators.kernel.deconvolved import DeconvolvedKDE
from recsurv.estimators.kernel.forward import ForwardRecurrenceSurvival
from recsurv.estimators.kernel.hazard import KernelHazard
from recsurv.estimators.kernel.lynden_bell import LyndenBellKDE
from recsurv.estimators.likelihood.parametric import ParametricSurvival
from recsurv.estimators.likelihood.spline import SplineSurvival
from recsurv.estimators.npmle.doubly_censored import DoublyCensoredNPMLE
from recsurv.estimators.npmle.length_biased import LengthBiasedNPMLE
from recsurv.estimators.npmle.turnbull import Turnbull
from recsurv.estimators.regression.accelerated import AcceleratedFailureTime
from recsurv.estimators.regression.proportional import ProportionalHazards
from recsurv.estimators.stratified import Stratified
from recsurv.inference.assumptions import StationarityResult, missing_onset_test, stationarity_test
from recsurv.inference.logrank import LogRankResult, logrank_test
from recsurv.inference.refit import bootstrap
from recsurv.inference.results import Band, Interval
from recsurv.inference.wrappers import predict_survival
from recsurv.plotting.lifelines import plot_lifelines

__version__ = "0.1.0"

__all__ = [
    "AcceleratedFailureTime",
    "BackwardRecurrenceSurvival",
    "Band",
    "CohortTransformer",
    "DataWarning",
    "DeconvolvedKDE",
    "DoublyCensoredNPMLE",
    "ExtrapolationWarning",
    "ForwardRecurrenceSurvival",
    "Interval",
    "KaplanMeier",
    "KernelHazard",
    "LengthBiasedNPMLE",
    "LogRankResult",
    "LyndenBellKDE",
    "NelsonAalen",
    "ParametricSurvival",
    "ProportionalHazards",
    "ReliabilityWarning",
    "SplineSurvival",
    "StationarityResult",
    "Stratified",
    "SurvivalFeatures",
    "Turnbull",
    "as_cohort",
    "bootstrap",
    "datasets",
    "logrank_test",
    "metrics",
    "missing_onset_test",
    "plot_lifelines",
    "predict_survival",
    "stationarity_test",
]

# Pickles name a class by its module. The public name is the one that will not move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
