"""The Taylor test: whether an adjoint gradient is the derivative of its misfit."""

import itertools

import numpy as np

from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.game.fields import Fields
from femfg.inverse.plan import make_plan
from femfg.inverse.policy_iteration import frozen_gradient
from femfg.inverse.preconditioners.hessian import WhitenedHessian
from femfg.inverse.series import LinearizedSeries, Series
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runs.members import set_up
from femfg.runtime import parallel
from femfg.session import Session
from femfg.solvers.stopping import Goal

_STEPS = 0.003 * 0.5 ** np.arange(4)
#: Upwinding has a kink wherever the flow crosses an edge. Shorter steps seldom pass one.
_SHORT_STEPS = _STEPS / 30
_TIGHT = 1e-11


def taylor_orders(problem: Problem, session: Session) -> list[float]:
    """The orders at which |J(x + h δ) − J(x) − h J′(x) δ| falls as h is halved."""
    with session.running(problem):
        members, _ = set_up({"": problem}, session)
        series = Series(members, plan := make_plan(members))
        system, unknowns, misfit = series.system, series.unknowns, series.lead.misfit
        rows = unknowns.rows(unknowns.flat() + _waves(unknowns, 0.3, 0.0) / 4)
        x = unknowns.bounds.clip(unknowns.join(rows, unknowns.guesses))
        direction = _waves(unknowns, 1.4, 0.5)
        direction[unknowns.on_bounds(x + _STEPS[0] * direction)] *= -1
        state = series.solve(x, series.first_state(), Goal(_TIGHT))
        frozen = state.frozen(system)
        if plan.norm == "whitened":
            WhitenedHessian(unknowns, misfit).update(state.fields, x)

        def solved(x: Array) -> Fields:
            """For step (ii), u alone is solved for."""
            if not plan.frozen:
                return series.solve(x, state, Goal(_TIGHT), nearby=True).fields
            obstacle, density = unknowns.split(x)[0], state.fields.density
            return Fields(obstacle, frozen.hjb(obstacle, density, _TIGHT), density, {})

        if plan.frozen:
            sensitivity = misfit.at(solved(x)).sensitivity(coupled=False)
            gradient = frozen_gradient(frozen, state.obstacle, sensitivity, system.blank(), _TIGHT)
        else:
            gradient = LinearizedSeries(
                series, series.solve(x, state, Goal(_TIGHT), nearby=True), _TIGHT
            ).gradient()

        steps = _SHORT_STEPS if problem.case.space.stabilization == "upwind" else _STEPS
        base, *values = (misfit.at(solved(x + h * direction)).value for h in (0, *steps))
        slope = parallel.dot(system.comm, gradient, direction)
        remainders = np.abs(np.array(values) - base - steps * slope)
        return [float(np.log2(a / b)) for a, b in itertools.pairwise(remainders)]


def _waves(unknowns: Unknowns, phase: float, offset: float) -> Array:
    """A vector of the unknowns' own size, whose fields are smooth and have no symmetry."""
    rows = [unknowns.wave(phase + knot) + offset for knot in range(unknowns.shape[0])]
    for field in unknowns.fields.values():
        rows[field.row] *= unknowns.row_scale / unknowns.scale / 2
    numbers = np.cos(phase * np.arange(len(unknowns.names)))
    return unknowns.scale * unknowns.join(np.array(rows), numbers)
