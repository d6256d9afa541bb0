"""The prior that the penalties "h1" and "tv" make."""

from femfg.inverse.experiment import Experiment
from femfg.inverse.plan import wavenumbers
from femfg.inverse.priors.h1 import H1
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.priors.total_variation import TotalVariation

#: Total variation is rounded off below this fraction of the slope that the data suggest.
_ROUNDING = 1e-2


def roughness(experiment: Experiment, total_variation: bool) -> Roughness:
    calculus, rounding = experiment.system.calculus, _ROUNDING * typical_slope(experiment)
    penalties = [
        TotalVariation(calculus, rounding) if total_variation else H1(calculus)
        for _ in range(experiment.unknowns.shape[0])
    ]
    return Roughness(experiment.unknowns, penalties)


def typical_slope(experiment: Experiment) -> float:
    """That of the lowest eigenmode in the unknown field that would explain the data."""
    size = experiment.amplitude if experiment.unknowns.transform.linear else 1.0
    return wavenumbers(experiment.system)[0] * size
