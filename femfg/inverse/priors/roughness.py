"""The prior that the penalties "h1" and "tv" make."""

from femfg.inverse.plan import wavenumbers
from femfg.inverse.priors.h1 import H1
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.priors.total_variation import TotalVariation
from femfg.inverse.series import Series

#: Total variation is rounded off below this fraction of the slope that the data suggest.
_ROUNDING = 1e-2


def roughness(series: Series, total_variation: bool) -> Roughness:
    calculus, rounding = series.system.calculus, _ROUNDING * typical_slope(series)
    penalties = [
        TotalVariation(calculus, rounding) if total_variation else H1(calculus)
        for _ in range(series.unknowns.shape[0])
    ]
    return Roughness(series.unknowns, penalties)


def typical_slope(series: Series) -> float:
    """That of the lowest eigenmode in the unknown field that would explain the data."""
    size = series.amplitude if series.unknowns.transform.linear else 1.0
    return wavenumbers(series.system)[0] * size
