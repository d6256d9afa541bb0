"""Why a run has not converged, and what is doubtful about the density of one that has."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from femfg.case.case import Case
from femfg.diagnostics.checks.capacity import overloads
from femfg.errors import Stop
from femfg.game.balance import Balance
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.state import State

#: A density below this fraction of its maximum is significantly negative.
_NEGATIVE = 1e-3
#: Beyond this cell Péclet number |q|h/2ε, the density of a Galerkin method oscillates.
_PECLET = 2.0
_UPWIND = 'set space.stabilization = "upwind" with degree 1 and "euler"'


def failure(case: Case, system: CoupledSystem, state: State, history: History, stop: Stop) -> str:
    records = history.records
    changes = [record["change"] for record in records if record["change"] is not None]
    if history.last("diffusion") is not None:  # The change is the policy's, which has units.
        changes = [change / system.scales.policy for change in changes]
    text = f"Not converged after {len(records)} iterations: "
    if history.breakdown:
        text += f"{history.breakdown}."
    elif stop is Stop.NO_DESCENT or not changes:
        text += "no step lowered the objective."
    else:
        text += (
            f"the last change was {changes[-1]:.2g}, for a tolerance of {case.solver.tolerance:g}."
        )
    if stop is not Stop.ITERATION_LIMIT:
        text += " The iteration was stopped, because it had stalled."
    if history.last("continuation"):
        text += f" The continuation was at ε = {history.last('diffusion'):.3g}."
    return f"{text} {next(_remedies(case, system, state, history, stop))}"


def _remedies(
    case: Case, system: CoupledSystem, state: State, history: History, stop: Stop
) -> Iterator[str]:
    """The likeliest first."""
    each = list(zip(system.populations, system.split(state.fields), strict=True))
    if any(_singular_coupling(*own) for own in each):
        yield (
            "The coupling is not finite at m = 0, and the initial density is zero, or all but, "
            "somewhere. Add a small constant to m in game.coupling, as in log(m + 1e-3), or to "
            "game.initial_density."
        )
    if case.solver.acceleration == "none" and case.solver.method != "newton":
        yield "The plain iteration may diverge: turn solver.acceleration on."
    if stop is Stop.ROUND_OFF:
        yield "The change is as small as round-off allows: raise solver.tolerance."
    if stop is Stop.ITERATION_LIMIT and _advancing(history):
        yield "It was still converging: raise solver.max_iterations."
    if case.solver.method == "policy" and system.congested:
        yield "Policy iteration cannot solve a queue: remove solver.method."
    walking = any(own.walkers for own in system.populations)
    if walking and system.grid.stationary:
        yield (
            "More may come in than the narrowest passage can carry, and then there is no steady "
            "state. Lower the flux, or give the game a horizon."
        )
    for own in each:
        yield from overloads(*own)
    if system.grid.stationary and not system.diffusion(state.parameters):
        yield (
            "Without diffusion, a stationary game has no density where its agents come to rest. "
            "Give it a small game.diffusion, or solve a long horizon."
        )
    named = case.inverse.method
    if case.data and (named == "policy" or (named == "direct" and not history.last("radius"))):
        yield 'Gauss–Newton is the surer method: set inverse.method = "gauss-newton".'
    if not system.calculus.lumped and (peclet := _peclet(system, state)) > _PECLET:
        yield (
            f"The mesh is too coarse for this ε: the cell Péclet number |q|h/2ε reaches about "
            f"{peclet:.2g}. Refine it by that factor, raise game.diffusion, or {_UPWIND}."
        )
    if case.solver.method == "policy" and not case.data:
        yield "Newton's method is the surer one: remove solver.method."
    if stop is not Stop.NOT_FINITE and any(
        _falling_coupling(own, at, 0.0, 10 * own.scales.density) for own, at in each
    ):
        yield "The coupling falls with the density, so the game may have no stable equilibrium."
    if case.data and not history.breakdown:
        yield (
            "The data may not fit this game. Check their units, time and mass, state their noise, "
            "and check that the game itself converges with femfg solve."
        )
    if history.breakdown:
        yield (
            "Check that the coupling and the Hamiltonian are finite for all densities, or refine "
            "space.cells and time.steps."
        )
    if walking and len(system.parts) > 1:
        yield "Streams that block each other may have no stable equilibrium. Add some diffusion."
    if walking:
        yield "A front of a queue does not settle. Raise time.steps, or add a little diffusion."
    yield "The coupling may be too strong for this ε. Refine space.cells and time.steps."


def _advancing(history: History) -> bool:
    """Gauss–Newton and Newton stop by themselves when they make no headway."""
    if history.last("objective") is not None or history.last("method") == "newton":
        return True
    changes = [record["change"] or np.inf for record in history.records[-10:]]
    continued = any("continuation" in record for record in history.records[-50:])
    falling = len(changes) < 10 or changes[-1] < changes[0] / 2
    return falling and not (continued or history.breakdown)


def density_warnings(system: System, fields: Fields, balance: Balance) -> Iterator[str]:
    lowest, highest = balance.lowest, balance.highest.density
    yield from overloads(system, fields)
    if lowest < -_NEGATIVE * highest:
        also = "and use a mesh without obtuse angles" if system.calculus.lumped else f"or {_UPWIND}"
        yield (
            f"The density falls to {lowest:.2g}, against a maximum of {highest:.2g}. Refine "
            f"space.cells and time.steps, {also}."
        )
    if m := _falling_coupling(system, fields, lowest, highest):
        yield (
            f"The coupling is not monotone: it falls with the density at m = {m:.2g}. "
            "The solution may not be unique."
        )


def _falling_coupling(
    system: System, fields: Fields, lowest: float, highest: float
) -> float | None:
    """A density in this range at which F falls."""
    noise = 1e-12 * system.scales.cost / system.scales.density
    for m in np.linspace(max(lowest, 1e-3 * highest), highest, 8):
        crowd, point = np.full(system.space.size, m), system.point(fields)
        slopes = np.array(system.scheme.coupling_slopes(crowd, point))
        if parallel.anywhere(system.comm, slopes < -noise):
            return float(m)
    return None


def _singular_coupling(system: System, fields: Fields) -> bool:
    zeros, m0 = system.space.zeros(), system.initial.field
    empty = m0 < _NEGATIVE * parallel.largest(system.comm, m0)
    at_zero = system.source(zeros, zeros + system.scales.density, zeros, system.point(fields))
    return parallel.anywhere(system.comm, empty) and parallel.anywhere(
        system.comm, ~np.isfinite(at_zero)
    )


def _peclet(system: CoupledSystem, state: State) -> float:
    """From the speed that the range of b and the last policy imply."""
    comm, rows, policy = system.comm, state.obstacle.rows, system.policy(state.policy)
    speed = np.sqrt(2 * (parallel.largest(comm, rows) + parallel.largest(comm, -rows)))
    each = zip(system, system.split(state.fields), strict=True)
    for ((own, part), at), step in product(each, {0, len(system.grid) // 2, len(system.grid) - 1}):
        velocity = own.velocity(policy.w[step, part], policy.crowd[step, part], own.point(at))
        speed = max(speed, parallel.largest(comm, np.nan_to_num(np.abs(velocity))))
    return float(speed * system.calculus.spacing / (2 * system.diffusion(state.parameters)))
