"""The planning problem: the terminal cost ψ is whatever makes the crowd arrive at the density m₁.

Where m₁ vanishes, nobody feels ψ, and m(T) = m₁ does not fix it. So the equation is
m(T) − m₁ = −η Δψ, as if a faint crowd everywhere followed ψ too. That keeps the mass, and makes ψ
flat where the floor is empty.
"""

from collections.abc import Iterator, Sequence

import dolfinx
import numpy as np
import ufl
from scipy.sparse import diags_array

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
        steps, crowd = np.searchsorted(grid.times, times) - 1, m.clip(0)
        flows = (
            system.scheme.C.local_matrix(u[n], crowd[n], given=point.at(grid.stage_times[n]))
            for n in steps
        )
        far = sum(flows, 0 * calculus.local_stiffness) * (grid.horizon / _SAMPLES)
        faint = calculus.local_stiffness + calculus.local_mass / system.scales.length**2
        faint, responses = (FAINT + slack) * slack_unit(system) * faint, [(far + far.T) / 2]
        if point.mean_diffusion:
            mobility = system.scheme.mobility(u[-1], crowd[-1], point.at(grid.horizon)).clip(0)
            near = mobility * crowd[-1] * calculus.nodal_volumes / (2 * point.mean_diffusion)
            responses.append(diags_array(np.pad(near, (0, system.space.local_size - len(near)))))
        options = algebra.exact_solver(system.space)
        matrices = (distributed(system.space, response + faint) for response in responses)
        self._solvers = [
            algebra.LinearSolver(algebra.make_ksp(x, "arrival_", options)) for x in matrices
        ]

    def __call__(self, duals: Array) -> Array:
        calculus = self._system.calculus
        (dual,), total = duals, float(parallel.total(calculus.comm, duals.sum()))
        dual = dual - total / calculus.volume * calculus.weights
        change = -np.sum([solve(dual) for solve in self._solvers], axis=0)
        return (change - calculus.mean(change))[None]
