"""The speed of a steady stream at each density: |H_p| at the p with H(p, m) = b + F(m)."""

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.fem.evaluator import Evaluator
from femfg.game.coefficients import Point
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.runtime import parallel

#: Terms that depend on the place are averaged over about so many cells of each rank.
_CELLS = 50
_STEPS = 100


def mean_obstacle(system: System, fields: Fields) -> float:
    """The b that an agent meets on average."""
    grid, m = system.grid, fields.density.stages
    weights = grid.dt[:, None] * np.nan_to_num(m).clip(1e-300) * system.calculus.nodal_volumes
    sums = (weights * fields.obstacle.over(grid.stage_times)).sum(), weights.sum()
    cost, agents = parallel.total(system.comm, sums)
    return float(cost / agents)


def steady_speeds(system: System, point: Point, cost: float, densities: Array) -> Array:
    """Along the x axis, where b is `cost`. NaN where no p solves the equation."""
    space, forms, dimension = system.space, system.forms, system.space.domain.dimension
    pair = dolfinx.fem.Constant(space.mesh.dolfinx, np.zeros(2))
    p, m = pair[0] * ufl.unit_vector(0, dimension), pair[1]
    q, lagrangian = forms.hamiltonian.legendre(p, m)
    terms = ufl.as_vector(
        [ufl.dot(q, p) - lagrangian - forms.coupling(m, ms=m), ufl.sqrt(ufl.dot(q, q))]
    )
    evaluate = Evaluator(space, terms, np.full((1, dimension), 1 / (dimension + 1)))

    def at(length: float, density: float) -> Array:
        pair.value[:] = length, density
        values = evaluate(point, slice(None, None, 1 + len(space.cell_nodes) // _CELLS))[:, 0]
        *sums, count = parallel.total(space.comm, [*values.sum(axis=0), len(values)])
        return np.array(sums) / count

    def speed(density: float) -> float:
        if system.walkers:  # At a large p, the rounding of H leaves the law alone.
            return float(at(1e9 / system.speed, density)[1])
        # Newton's method on the convex H(|p|), whose slope is the speed.
        length = 1e3 * system.scales.speed
        if not at(1e-6 * system.scales.speed, density)[0] < cost:
            return np.nan
        for _ in range(_STEPS):
            level, slope = at(length, density)
            if not abs(level - cost) > 1e-8 * slope * length:
                return float(slope) if slope else np.nan
            length -= (level - cost) / (slope or np.nan)
        return np.nan

    return np.array([speed(density) for density in densities])
