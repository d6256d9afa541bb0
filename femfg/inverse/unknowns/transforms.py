"""How the nodal entries of the unknown vector give the values of a field."""

import numpy as np

from femfg.arrays import Array


class Identity:
    """The entries are the values."""

    linear = True

    def __init__(self, scale: float) -> None:
        #: The size that the entries would have in a case of size one.
        self.scale = scale

    def values(self, entries: Array) -> Array:
        return entries

    def entries(self, values: Array) -> Array:
        return values

    def slope(self, values: Array) -> Array | float:
        """The change of the values with the entries."""
        return 1.0

    def curvature(self, step: Array) -> Array:
        """What a step in the entries lacks to change the values as its `slope` says."""
        return np.zeros_like(step)

    def variance(self, values: Array, of_entries: Array) -> Array:
        """That of the values, for Gaussian entries."""
        return of_entries

    def level(self, amplitude: float) -> float:
        """The entry of a flat field, for data that suggest values of this size."""
        return 0.0

    def size(self, of_values: float) -> float:
        """What a change of the entries is measured against, where the values have this size."""
        return max(of_values, 1e-2 * self.scale)


class Logarithm(Identity):
    """The entries are the logarithms, which keeps the values positive."""

    linear = False

    def __init__(self) -> None:
        super().__init__(1.0)

    def values(self, entries: Array) -> Array:
        return np.exp(entries)

    def entries(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(values.clip(0))

    def slope(self, values: Array) -> Array | float:
        return values

    def curvature(self, step: Array) -> Array:
        step = step.clip(-0.5)
        return np.log1p(step) - step

    def variance(self, values: Array, of_entries: Array) -> Array:
        return values**2 * np.exp(of_entries) * np.expm1(of_entries)

    def level(self, amplitude: float) -> float:
        return float(np.log(amplitude))

    def size(self, of_values: float) -> float:
        return 1.0
