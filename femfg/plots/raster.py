"""Fields as small arrays for pictures. Only these ever reach rank 0."""

import numpy as np

from femfg.arrays import Array
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.runtime.parallel import total


class Raster:
    """Samples fields at pixel centres, of which the longest side has `pixels`.

    If it is `flat`, a volume is cut halfway up.
    """

    def __init__(self, space: NodalSpace, pixels: int, flat: bool = False) -> None:
        domain = space.domain
        shown = domain.size[: 2 if flat else 3]
        self._shape = tuple(max(round(pixels * side / shown.max()), 16) for side in shown)
        counts = (*self._shape, 1)[: domain.dimension]
        self._sampler = Sampler.at(space, domain.grid(counts, offset=0.5))
        self._found = np.isfinite(self._sampler.collect(np.zeros(len(self._sampler.mine))))

    def __call__(self, field: Array) -> Array:
        """Indexed by x, y, z, with NaN in holes and where a failed run left no number."""
        sampler = self._sampler
        values = np.zeros(sampler.count)
        values[sampler.mine] = sampler(field)
        values = total(sampler.space.comm, values)
        return np.where(self._found & (np.abs(values) < 1e100), values, np.nan).reshape(self._shape)
