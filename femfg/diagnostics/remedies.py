"""Why a run has not converged, and what is doubtful about the density of one that has."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from femfg.case.case import Case
from femfg.case.game import RUNNING, stated_as, variables
from femfg.case.populations import density_names
from femfg.case.spelling import spell
from femfg.diagnostics.checks.capacity import overloads
from femfg.diagnostics.checks.constraints import unmet_constraints
from femfg.diagnostics.checks.law import implied_law, inputs_beyond
from femfg.diagnostics.checks.uniqueness import attractions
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
_ENDS = {Stop.STALLED: "stalled", Stop.ROUND_OFF: "stalled", Stop.DIVERGED: "come no closer"}
#: A trend is read from so many iterations at least, and at most.
_FEWEST, _TREND = 3, 10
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
    if stop in _ENDS and not history.breakdown:
        text += f" The iteration was stopped, because it had {_ENDS[stop]}."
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
    yield from unmet_constraints(system, state.fields)
    for own, at in each:
        yield from overloads(own, at)
        yield from inputs_beyond(own, law) if (law := implied_law(own, at)) else ()
    if case.solver.acceleration == "none" and case.solver.method != "newton":
        yield "The plain iteration may diverge: turn solver.acceleration on."
    if stop is Stop.ROUND_OFF:
        yield "The change is as small as round-off allows: raise solver.tolerance."
    if stop is Stop.ITERATION_LIMIT and _advancing(history):
        yield "It was still converging: raise solver.max_iterations."
    if stop is Stop.ITERATION_LIMIT and len(history.records) < _TREND:
        yield "That is too few to show a trend: raise solver.max_iterations."
    if case.solver.method == "policy" and system.congested:
        yield "Policy iteration cannot solve a queue: remove solver.method."
    walking = any(own.walkers for own in system.populations)
    if walking and system.grid.stationary:
        yield (
            "More may come in than the narrowest passage can carry, and then there is no steady "
            "state. Lower the flux, or give the game a horizon."
        )
    if system.grid.stationary and not system.diffusion(state.parameters) and not system.switching:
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
    for own, at in each if stop is not Stop.NOT_FINITE else ():
        for cause in attractions(own, at, 0.0, 10 * own.scales.density):
            yield f"{cause} So the game may have no stable equilibrium."
    if case.data and not history.breakdown:
        yield (
            "The data may not fit this game. Check their units, time and mass, state their noise, "
            "and check that the game itself converges with femfg solve."
        )
    felt = [
        f"game.{stated_as(system.game, term)}"
        for term in (*RUNNING, "terminal_cost")
        if variables(system.game, term)
        & {"m", "ms", *density_names(system.game.populations), *system.game.aggregates}
    ]
    finer = _finer(case)
    if stop is Stop.NOT_FINITE:
        terms = " and ".join(felt) or "game.hamiltonian"
        yield f"Check that {terms} is finite for all its arguments, or {finer}."
    if walking and len(system.parts) > 1:
        yield "Streams that block each other may have no stable equilibrium. Add some diffusion."
    peak = state.balances(system)[0].highest
    where = f"at {spell(np.array(peak.place))}" + f" and t = {peak.time:.3g}" * (
        not case.time.stationary
    )
    if felt and np.isfinite(peak.density):
        yield (
            f"The crowd acts on itself through {' and '.join(felt)}, and its density reached "
            f"{peak.density:.3g} {where}. Raise game.diffusion, or {finer}."
        )
    yield f"The agents do not feel the crowd, so the HJB equation itself fails: {finer}."


def _finer(case: Case) -> str:
    space = case.space
    mesh = (
        "raise space.cells"
        if space.cells
        else "lower space.cell_size"
        if space.cell_size
        else "use a finer mesh"
    )
    return mesh + " and raise time.steps" * (not case.time.stationary)


def _advancing(history: History) -> bool:
    """Whether the last iterations lowered the objective, the change, or the ε of a continuation."""
    records = history.records[-_TREND:]
    if len(records) < _FEWEST or history.breakdown:
        return False
    if "objective" in records[-1]:  # Each stage has an objective of its own.
        own = [r["objective"] for r in records if r.get("stage") == records[-1].get("stage")]
        return len(own) < _FEWEST or own[-1] < own[0] - 1e-6 * abs(own[0])
    raised = [record["diffusion"] for record in history.records if "continuation" in record]
    if "continuation" in records[0] and history.last("diffusion") < min(
        raised[: -len(records)] or raised[:1]
    ):
        return True
    changes = [record["change"] or np.inf for record in records]
    return bool(changes[-1] < changes[0] / 2 and changes[-1] <= min(changes))


def density_warnings(system: System, fields: Fields, balance: Balance) -> Iterator[str]:
    lowest, highest = balance.lowest, balance.highest.density
    yield from overloads(system, fields)
    if lowest < -_NEGATIVE * highest:
        also = "and use a mesh without obtuse angles" if system.calculus.lumped else f"or {_UPWIND}"
        yield (
            f"The density falls to {lowest:.2g}, against a maximum of {highest:.2g}. Refine "
            f"space.cells and time.steps, {also}."
        )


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
    return float(
        speed
        * system.calculus.spacing
        / (2 * (system.diffusion(state.parameters) + system.viscosity))
    )
