"""A b that changes is its mean over the knots plus a Brownian motion in time.

So its prior hardly depends on the number of knots, and each knot learns from its neighbours.
"""

import numpy as np

from femfg.arrays import Array


def modes_in_time(knots: Array) -> tuple[Array, Array]:
    """Orthonormal columns, the constant one first, and the motion's variance along each.

    Its mean square distance from its own mean is 1.
    """
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.sqrt(np.diff(knots))[:, None]
    energies, axes = np.linalg.eigh(slopes.T @ slopes)
    variances = np.r_[0, 1 / energies[1:]]
    return axes * np.copysign(1, axes[0]), variances / (variances.mean() or 1)
