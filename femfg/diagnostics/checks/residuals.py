"""What the residuals of readings say of the cause of a large misfit."""

from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.data.records import Fit

#: A gradient is that of the plane through so many readings at most.
_NEIGHBOURS = 24
#: Another reading of a velocity is better if it has less than this share of the curl.
_LESS = 0.5
_FEW = 30


def roughness(fits: Sequence[Fit]) -> float:
    """The share of the residuals' RMS that differs between neighbours. For noise it is 1."""
    from scipy.spatial import KDTree

    rough = total = 0.0
    for fit in (fit for fit in fits if len(fit.points) >= _FEW):
        residuals, pairs = fit.fitted - fit.data, KDTree(fit.points).query(fit.points, 2)[1]
        rough += np.sum(np.diff(residuals[pairs]) ** 2) / 2
        total += np.sum(residuals**2)
    return float(np.sqrt(rough / total)) if total else 1.0


def misread_velocity(points: Array, velocities: Array) -> str | None:
    """The velocity of a game is nearly a gradient. A turned sign or axis gives it a curl."""
    from scipy.spatial import KDTree

    count, dimension = points.shape
    if dimension == 1 or count < _FEW:
        return None
    near = KDTree(points).query(points, int(np.clip(count // 20, 8, _NEIGHBOURS)))[1]
    offsets, values = (a[near] - a[near].mean(axis=1, keepdims=True) for a in (points, velocities))
    gradients = np.linalg.pinv(offsets) @ values

    def curl(matrix: Array) -> float:
        changed = gradients @ matrix
        return float(np.linalg.norm(changed - changed.swapaxes(1, 2)))

    same = np.eye(dimension)
    if dimension == 2:
        readings = {
            "the sign of vy turned, or that of vx. That is so if y pointed down in the image. Turn "
            "the sign, or mirror y": np.diag([1.0, -1.0]),
            "vx and vy swapped. Check their order, or state it in columns": same[::-1],
            "vx and vy swapped, and the sign of one turned. Check their order and whether y "
            "pointed down in the image": same[::-1] * [1, -1],
        }
    else:
        readings = {
            f"the sign of v{axis} turned. Turn it, or mirror {axis}": same - 2 * np.diag(row)
            for axis, row in zip("xyz", same, strict=True)
        }
    best = min(readings, key=lambda text: curl(readings[text]))
    if (share := curl(readings[best]) / (curl(same) or np.nan)) < _LESS:
        return f"there is a curl that no obstacle explains. {share:.0%} of it remains with {best}."
    return None
