"""Samples from wherever a case has them: a file, an array, or another library's object."""

from dataclasses import replace
from typing import Any

import numpy as np

from femfg.case.data import Data, File
from femfg.case.domain import Domain
from femfg.case.markers import without_marker
from femfg.case.remarks import note
from femfg.case.samples import Samples
from femfg.data.tables import read_samples

_LAYOUT = ("axes", "variable", "centered", "endpoint", "columns", "nodata")


def load_samples(name: str, source: Any, domain: Domain, reflecting: bool, **keys: Any) -> Samples:
    """`reflecting` says that the field has no slope at the sides of the bounding box."""
    if isinstance(source, File | Data):
        keys |= {key: getattr(source, key) for key in _LAYOUT}
        source = source.file or getattr(source, "values", None)
    if not isinstance(source, Samples):
        wall = "reflecting" if reflecting else "any"
        ends = tuple("periodic" if wraps else wall for wraps in domain.periodic)
        source = read_samples(
            source, domain.dimension, name=name, ends=ends, extent=float(domain.size.max()), **keys
        )
        if source.relative:
            note(f"{source.source} has no coordinates. {_placing(source, domain)}")
    if keys.get("nodata") is not None:
        return replace(source, values=without_marker(source.values, keys["nodata"]))
    return source


def _placing(samples: Samples, domain: Domain) -> str:
    parts = []
    for axis, fractions in enumerate(map(np.unique, samples.points.T)):
        first, last = domain.lower[axis] + domain.size[axis] * fractions[[0, -1]]
        custom = "with both ends" if fractions[-1] == 1 else "without the upper end"
        parts.append(
            f"{len(fractions)} points from {'xyz'[axis]} = {first:.8g} to {last:.8g}, "
            f"{'at cell centres' if fractions[0] else custom}"
        )
    return f"It is placed on {'; by '.join(parts)}."
