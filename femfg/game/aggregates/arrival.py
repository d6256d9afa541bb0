"""The planning problem: the terminal cost ψ is whatever makes the crowd arrive at the density m₁.

Where m₁ vanishes, nobody feels ψ, and m(T) = m₁ does not fix it. So the equation is
m(T) − m₁ = −η Δψ, as if a faint crowd everywhere followed ψ too. That keeps the mass, and makes ψ
flat where the floor is empty.
"""

from collections.abc import Iterator, Sequence

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.fem.assembly import distributed
from femfg.fem.linear import algebra
from femfg.game.aggregates.definition import Definition, Part
from femfg.game.aggregates.maps import Identity
from femfg.game.coefficients import Point
from femfg.game.endpoints import ARRIVAL
from femfg.game.loads import FormLoad
from femfg.game.surroundings import own_key
from femfg.game.system import System
from femfg.runtime import parallel

#: The faint crowd, as a share of the mean density.
FAINT = 1e-6
#: The response to ψ is averaged over so many steps.
_SAMPLES = 8


def arrivals(populations: Sequence[System]) -> Iterator[Definition]:
    for number, own in enumerate(populations):
        if own.final_density is None:
            continue
        space, key, test = own.space, own_key(ARRIVAL, own.game), ufl.TestFunction(own.space.V)
        u, m, wanted = space.function(), space.function(), space.function(own.final_density)
        slack = dolfinx.fem.Constant(space.mesh.dolfinx, FAINT * slack_unit(own))
        bend = slack * ufl.dot(ufl.grad(own.others.symbol("aggregates", key)), ufl.grad(test))
        form = (m - wanted) * test * own.calculus.dx_mass - bend * own.calculus.dx
        part = Part(number, FormLoad(space, form, u, m, own.forms.copies))
        yield Definition(key, [part], Identity(), implicit=True, final=True)


def slack_unit(system: System) -> float:
    """The η of a crowd of the mean density."""
    return system.scales.density * system.scales.time


def miss(system: System, density: Array) -> float:
    """The share of the crowd that is not where it should be."""
    assert system.final_density is not None
    gap = system.calculus.nodal_volumes @ np.abs(density - system.final_density)
    return float(parallel.total(system.comm, gap)) / (2 * system.initial.mass)


class ArrivalInverse:
    """Roughly the change of ψ that moves m(T) by a dual vector. It is symmetric.

    Without diffusion, δm(T) = −∫C dt δψ. Diffusion confines the response to the last instants,
    where δm = −m δψ/2ε, as in Sinkhorn's iteration. A short wave must overcome both, so the
    inverses add.
    """

    def __init__(self, system: System, u: Array, m: Array, point: Point, slack: float) -> None:
        self._system, calculus, grid = system, system.calculus, system.grid
        times = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * grid.horizon
        steps, faint = np.searchsorted(grid.times, times) - 1, FAINT + slack
        crowd = m.clip(0)
        flows = (
            system.scheme.C.local_matrix(u[n], crowd[n], given=point.at(grid.stage_times[n]))
            for n in steps
        )
        local = sum(flows, 0 * calculus.local_stiffness) * (grid.horizon / _SAMPLES)
        length, eta = system.scales.length, faint * slack_unit(system)
        local += eta * (calculus.local_stiffness + calculus.local_mass / length**2)
        matrix = distributed(system.space, (local + local.T) / 2)
        options = algebra.exact_solver(system.space)
        self._solve = algebra.LinearSolver(algebra.make_ksp(matrix, "arrival_", options))
        mobility = system.scheme.mobility(u[-1], crowd[-1], point.at(grid.horizon)).clip(0)
        spread = 2 * point.mean_diffusion
        # The faint crowd yields to a short wave however large ε is.
        floor = eta * spread / calculus.spacing**2 + 1e-300
        self._near = spread / ((mobility * crowd[-1] + floor) * calculus.nodal_volumes)

    def __call__(self, duals: Array) -> Array:
        calculus = self._system.calculus
        (dual,), total = duals, float(parallel.total(calculus.comm, duals.sum()))
        dual = dual - total / calculus.volume * calculus.weights
        change = -self._solve(dual) - self._near * dual
        return (change - calculus.mean(change))[None]
