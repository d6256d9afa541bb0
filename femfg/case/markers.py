"""Numbers such as −9999, which stand for a missing reading."""

import re

import numpy as np

from femfg.arrays import Array

#: Nines, the limits of integer types, and the huge numbers of NetCDF, GDAL and CMIP.
_USUAL = re.compile(
    r"-?(?:9{2,}(?:\.9+)?|999\.25|3276[78]|65535|2\.14748.*9|.*e\+(?:[2-9]\d|\d{3}))"
)


def without_marker(values: Array, marker: float | None) -> Array:
    """NaN for each value that is the marker, even in single precision."""
    if marker is None:
        return values
    return np.where(np.isclose(values, marker, rtol=5e-7, atol=0), np.nan, values)


def lone_marker(values: Array) -> float | None:
    """The least or the greatest value, if it is a usual marker and far from the other values."""
    ends = [float(np.nanmin(values, initial=np.inf)), float(np.nanmax(values, initial=-np.inf))]
    suspects = [end for end in ends if _USUAL.fullmatch(f"{end:.7g}")]
    if not suspects or not len(rest := values[np.isfinite(values) & ~np.isin(values, suspects)]):
        return None
    for suspect in suspects:
        if (
            np.abs(rest - suspect).min() > 2 * np.ptp(rest)
            and abs(suspect) > 2 * np.abs(rest).min()
        ):
            return suspect
    return None


def advice(marker: float) -> str:
    return (
        f"{marker:.7g} looks like a marker of missing data. If it is, set nodata = {marker:.7g}, "
        "or write NaN in its place."
    )
