"""The Taylor test: whether an adjoint gradient is the derivative of its misfit."""

import itertools

import numpy as np

from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.game.system import System
from femfg.inverse.direct_method import ReducedMisfit
from femfg.inverse.fields import Fields
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.inversion import Inversion
from femfg.inverse.plan import make_plan
from femfg.inverse.preconditioners.hessian import WhitenedHessian
from femfg.inverse.unknowns import Unknowns
from femfg.runs.inverse_run import prepare
from femfg.runs.session import Session
from femfg.runtime import parallel
from femfg.solvers.policy_iteration import known_obstacle
from femfg.solvers.safeguard import Safeguard
from femfg.solvers.state import History

_STEPS = 0.003 * 0.5 ** np.arange(4)
#: Upwinding has a kink wherever the flow crosses an edge. Shorter steps seldom pass one.
_SHORT_STEPS = _STEPS / 30
_TIGHT = 1e-11
#: The last remainder may be as small as that tolerance, so the game gets these iterations more.
_POLISH = 6


def taylor_orders(problem: Problem, session: Session) -> list[float]:
    """The orders at which |J(x + h δ) − J(x) − h J′(x) δ| falls as h is halved."""
    with session.running(problem):
        system = session.discretize(problem)
        blind, _ = prepare(problem, session, system)
        inversion = Inversion(system, blind, make_plan(system, blind))
        unknowns, misfit, start = inversion.unknowns, inversion.misfit, inversion.first_state()
        reduced = ReducedMisfit(system, unknowns, misfit, problem.case.solver)
        x = unknowns.vector(start.obstacle, start.parameters) if unknowns.positive else 0.0
        x = unknowns.join(
            unknowns.rows(x + _waves(system, unknowns, 0.3, 0.0) / 4), unknowns.guesses
        )
        direction = _waves(system, unknowns, 1.4, 0.5)
        state = reduced.solve(x, start, _TIGHT)
        fields = Fields(state.obstacle, *state.fields())
        if inversion.plan.norm == "whitened":
            WhitenedHessian(unknowns, misfit).update(fields, x)

        def solved(x: Array) -> Fields:
            """For the policy method, u alone is solved for, and the policy follows a parameter."""
            if inversion.plan.method == "direct":
                other = reduced.solve(x, state, _TIGHT)
                Safeguard(system, known_obstacle(system), other, History(_POLISH)).converge(0.0)
                return Fields(other.obstacle, *other.fields())
            obstacle, parameters = unknowns.split(x)
            system.assign(parameters)
            system.sweeps.freeze(system.sweeps.policy)
            return Fields(obstacle, system.hjb(obstacle, fields.density, _TIGHT), fields.density)

        if inversion.plan.method == "direct":
            gradient = reduced.differentiate(x, state, _TIGHT).gradient
        else:
            frozen = FrozenMap(system, unknowns, solved(x))
            _, sensitivity = misfit.evaluate(frozen.fields, coupled=False)
            gradient = frozen.transpose(sensitivity, system.blank(), _TIGHT)

        steps = _SHORT_STEPS if problem.case.space.stabilization == "upwind" else _STEPS
        base, *values = (misfit.evaluate(solved(x + h * direction), False)[0] for h in (0, *steps))
        slope = parallel.dot(system.comm, gradient, direction)
        remainders = np.abs(np.array(values) - base - steps * slope)
        return [float(np.log2(a / b)) for a, b in itertools.pairwise(remainders)]


def _waves(system: System, unknowns: Unknowns, phase: float, offset: float) -> Array:
    """A vector of the unknowns' own size, whose fields are smooth and have no symmetry."""
    rows = [_wave(system, phase + knot) + offset for knot in range(unknowns.shape[0])]
    numbers = np.cos(phase * np.arange(len(unknowns.names)))
    return unknowns.scale * unknowns.join(np.array(rows), numbers)


def _wave(system: System, phase: float) -> Array:
    domain = system.space.domain
    angles = 2 * np.pi * (system.space.points - domain.lower) / domain.size
    angles += phase * np.arange(1, domain.dimension + 1)
    return np.sin(angles).sum(axis=1) + 0.5 * np.cos(2 * angles.sum(axis=1) + phase)
