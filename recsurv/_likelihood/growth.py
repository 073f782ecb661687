"""What a likelihood refuses under a changing onset rate."""

import numpy as np

from recsurv._data.observation import ObservationModel
from recsurv._data.onset_growth import CANNOT_IDENTIFY, decline_too_fast
from recsurv._data.sample import Sample
from recsurv._likelihood.families import Family
from recsurv._likelihood.fitter import LikelihoodFitter
from recsurv._likelihood.links import Accelerated
from recsurv._likelihood.objective import GrowthLikelihood
from recsurv._likelihood.quadrature.regions import Mesh
from recsurv._likelihood.regression import Regression
from recsurv._utils.arrays import ignore_float_errors
from recsurv._utils.typing import BoolArray

#: By the end of the integrals, the density of backward times must have fallen by the exponential
#: of this. A fit that leaves it higher is held back by that end, and not by the data.
_FADED = 15.0
_LIGHTER_TAIL = (
    "Use a slower decline, or a model with a lighter tail. If the decline began at a known date, "
    "give the onsets' `entry_distribution` instead."
)


def _modelled(sample: Sample, observation: ObservationModel) -> BoolArray:
    """The rows whose likelihood is divided by the size of the whole prevalent population."""
    return ~sample.incident & ~observation.conditions_on_entry(sample)


def refuse_unidentified(sample: Sample, observation: ObservationModel) -> None:
    """Prevalent cases show the rate and the lifetimes together, and exits must tell them apart."""
    if observation.conditional:
        raise ValueError(
            "`onset_growth='estimate'` needs `sampling='stationary'`. Conditioning on the entries "
            "leaves nothing to identify the onset rate, and needs no assumption about it."
        )
    modelled, exits = _modelled(sample, observation), sample.followed & sample.informative
    by_onsets = np.any(modelled & ~sample.onset_unknown) and exits.any()
    if not (by_onsets or (modelled.any() and np.any(exits & ~modelled))):
        raise ValueError(f"`onset_growth='estimate'` is refused. {CANNOT_IDENTIFY}")


def refuse_heavy_family(family: Family, sample: Sample, observation: ObservationModel) -> None:
    declines = observation.entry.growth < 0 and _modelled(sample, observation).any()
    if declines and family.definition.hazard_vanishes:
        why = f"the {family.name} family, whose hazard falls to 0 in the tail"
        raise decline_too_fast(observation.entry.growth, why, _LIGHTER_TAIL)


@ignore_float_errors
def refuse_infinite_population(fitter: LikelihoodFitter, converged: bool) -> None:
    """Check the fitted tail, in a regression that of the longest-lived subject."""
    observation, sample, model = fitter.observation, fitter.sample, fitter.model
    growth, modelled = observation.entry.growth, _modelled(sample, observation)
    if observation.growth_unit and not converged:  # the search may have stopped just short of it
        growth -= 3 * GrowthLikelihood.step / observation.growth_unit
    if growth >= 0 or not modelled.any():
        return
    parameters = fitter.lifetime_parameters
    if isinstance(model, Regression):
        parameters, effects = model.split(parameters)
        covariates = sample.covariates[modelled]
        eta = model.standardized(covariates) @ effects + model.offset(covariates)
        distribution = model.distribution(eta.max() if model.link == "time" else eta.min())
    else:
        distribution = Accelerated(model, 0.0)  # type: ignore[arg-type]
    mesh = Mesh.around(distribution, parameters, growth)
    density = distribution.log_survival(parameters, mesh.log_edges).value - growth * mesh.edges
    if density[-1] < density.max() - _FADED:
        return
    if observation.growth_unit:
        raise ValueError(
            "The estimate of `onset_growth` heads for a decline too fast for the fitted tail, "
            "whose hazard would have to stay above the rate of decline. It stopped at "
            f"{observation.entry.growth:.2g}. Use a model with a lighter tail, such as the spline, "
            "or give `onset_growth=0`."
        )
    raise decline_too_fast(growth, "the fitted tail", _LIGHTER_TAIL)
