"""Policy iteration: sections 2.2 and 3.2 of the paper, which differ in step (ii) alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.fem.time_grid import Trajectory
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION
from femfg.game.system import System
from femfg.runtime.parallel import anywhere
from femfg.solvers.anderson import Anderson
from femfg.solvers.state import State


@dataclass(frozen=True)
class Evaluation:
    """What step (ii) finds for one policy."""

    obstacle: Obstacle
    parameters: dict[str, float]
    value: Trajectory
    #: False if an inner solver gave up, so that a small change of policy proves nothing.
    settled: bool = True
    #: True if the unknowns were let go only part of the way, so that no fixed point is near.
    cut_short: bool = False
    #: If u is not linear in the unknowns, they are part of the fixed point, and are mixed with it.
    passengers: "Passengers | None" = None


@dataclass(frozen=True)
class Passengers:
    """The unknowns before and after step (ii), as rows in the unit of u, and the way back."""

    before: Array
    after: Array
    unpack: Callable[[Array], tuple[Obstacle, dict[str, float]]]


#: Takes the last obstacle and parameters, and the density.
type StepTwo = Callable[[Obstacle, dict[str, float], Trajectory], Evaluation]


def known_obstacle(system: System) -> StepTwo:
    """Step (ii) of the forward problem."""
    return lambda b, parameters, density: Evaluation(b, parameters, system.hjb(b, density))


def policy_iteration(
    system: System, step_two: StepTwo, state: State, raised: float | None, mixing: Anderson
) -> Iterator[tuple[float, Evaluation]]:
    """Advance `state` without end, yielding max over t of ‖q(k+1) − q(k)‖ and step (ii).

    With `raised`, that is the diffusion in place of the game's own.
    """
    guess = system.blank() if state.density is None else state.density.stages
    # Sweeps improve a guess a little. Without one, a policy that is already good needs more.
    resumed = state.density is None and anywhere(system.comm, system.policy(state.policy).w)
    reduction = 1e-9 if resumed else REDUCTION
    while True:
        system.assign(state.parameters)
        system.sweeps.freeze(system.policy(state.policy), raised)

        # (i) The density under the policy q(k).
        density, reduction = system.fokker_planck(guess, reduction), REDUCTION

        # (ii) The value of that policy; in an inversion, also the unknowns that fit the data.
        found = step_two(state.obstacle, state.parameters, density)
        state.obstacle, state.parameters = found.obstacle, found.parameters
        state.value, state.density = found.value, density

        # (iii) The best response, q(k+1) = H_p(∇u(k), m(k)).
        response = system.iterate(found.value.stages, density.stages)
        yield system.policy_distance(response, state.policy), found
        if found.cut_short:
            mixing.forget()
        if (extra := found.passengers) is None:
            state.policy = mixing.next(state.policy, response)
        else:
            mixed = mixing.next(np.r_[state.policy, extra.before], np.r_[response, extra.after])
            state.policy, rows = np.split(mixed, [len(response)])
            state.obstacle, state.parameters = extra.unpack(rows)
