"""Policy iteration: sections 2.2 and 3.2 of the paper, which differ in step (ii) alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from femfg.errors import BreakdownError, Stop
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import MeanField
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION
from femfg.solvers.anderson import Anderson
from femfg.solvers.continuation import FINAL, RAISE, continuation
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal, diffusion_record, shortfall


@dataclass(frozen=True)
class Evaluation:
    """What step (ii) finds for one policy."""

    obstacle: Obstacle
    value: Trajectory
    #: False if an inner solver gave up, so that a small change of policy proves nothing.
    settled: bool = True


#: Takes the game under the policy, the last obstacle, and the density.
type StepTwo = Callable[[FrozenGame, Obstacle, MeanField], Evaluation]


def known_obstacle(frozen: FrozenGame, obstacle: Obstacle, density: MeanField) -> Evaluation:
    """Step (ii) of the forward problem."""
    return Evaluation(obstacle, frozen.hjb(obstacle, density))


def policy_iteration(
    system: CoupledSystem, step_two: StepTwo, state: State, raised: float | None, mixing: Anderson
) -> Iterator[tuple[float, Evaluation]]:
    """Advance `state` without end, yielding max over t of ‖q(k+1) − q(k)‖ and step (ii).

    With `raised`, that is the diffusion in place of the game's own.
    """
    guess = system.blank() if state.density is None else state.density.stages
    # Sweeps improve a guess a little. Without one, a policy that is already good needs more.
    resumed = state.density is None and system.is_moving(state.policy)
    reduction = 1e-9 if resumed else REDUCTION
    while True:
        frozen = FrozenGame(system, state.policy, state.parameters, raised)

        # (i) The density under the policy q(k).
        density, reduction = frozen.fokker_planck(guess, reduction), REDUCTION

        # (ii) The value of that policy; in an inversion, also the obstacle that fits the data.
        found = step_two(frozen, state.obstacle, density)
        state.obstacle, state.value, state.density = found.obstacle, found.value, density

        # (iii) The best response, q(k+1) = H_p(∇u(k), m(k)).
        response = system.response(found.value, density)
        yield system.policy_distance(response, state.policy, state.parameters), found
        state.policy = mixing.next(state.policy, response)


@dataclass(frozen=True)
class AndersonSettings:
    depth: int
    damping: float
    #: Give up when the change has not halved in this many iterations,
    patience: float
    #: or exceeds its smallest value by this factor.
    blow_up: float

    def hopeless(self, changes: list[float]) -> bool:
        # The first iterations from q = 0 overshoot even when all goes well.
        if len(changes) > 3 and changes[-1] > self.blow_up * min(changes[2:]):
            return True
        if len(changes) <= self.patience + 1:
            return False
        recent = int(self.patience)
        return min(changes[-recent:]) > 0.5 * min(changes[1:-recent])


PLAIN = AndersonSettings(depth=0, damping=1.0, patience=math.inf, blow_up=100.0)
ACCELERATED = AndersonSettings(depth=5, damping=1.0, patience=8, blow_up=10.0)
DAMPED = AndersonSettings(depth=50, damping=0.1, patience=50, blow_up=100.0)
#: For finding an ε from which to start, where a failure costs nothing but time.
SEARCHING = AndersonSettings(depth=20, damping=0.3, patience=10, blow_up=10.0)
#: What a deep Anderson history may take on each rank.
_HISTORY_BYTES = 2e9


@dataclass
class PolicyIteration:
    """Drives forward and inverse runs alike."""

    system: CoupledSystem
    step_two: StepTwo
    state: State
    history: History
    accelerate: bool = True
    #: Whether to go on if acceleration fails. Without it, the caller has a better method for that.
    persistent: bool = True

    def converge(self, goal: Goal) -> Stop:
        """Accelerated; if that fails, damped; and far from a solution, with continuation in ε."""
        restart, own = self.state.restart, self.system.diffusion(self.state.parameters)
        viscosity = self.system.viscosity
        first = RAISE * (own + viscosity)
        if not (self.accelerate and self.persistent):
            return self.attempt(ACCELERATED if self.accelerate else PLAIN, goal)
        if not restart.cautious:
            if (stop := self.attempt(ACCELERATED, goal)) in FINAL:
                return stop
            restart.cautious = True
            restart.diffusion = None if stop is Stop.STALLED else first
        near = restart.diffusion is None
        if near and (stop := self.attempt(DAMPED, goal)) in (*FINAL, Stop.STALLED):
            return stop
        return continuation(partial(self._stage, goal, []), own, first, restart, viscosity)

    def attempt(self, settings: AndersonSettings, goal: Goal, raised: float | None = None) -> Stop:
        """If it fails far from a solution, the state goes back to where it was.

        Nothing follows the plain iteration, so that goes back to its last sound iterate alone.
        """
        system, state, history = self.system, self.state, self.history
        sound, changes = replace(state, density=None, value=None), list[float]()
        share = 8 * len(state.policy) * len(system.parts) * system.space.dofs / system.comm.size
        depth = min(settings.depth, max(ACCELERATED.depth, int(_HISTORY_BYTES / share)))
        floating = len(system.grid) * (1 + (system.congested and not system.switching))
        mixing = Anderson(system.comm, depth, settings.damping, floating)
        steps = policy_iteration(system, self.step_two, state, raised, mixing)
        figures = diffusion_record(system, state, raised)
        while not history.exhausted:
            try:
                change, found = next(steps)
                if not math.isfinite(change):
                    raise BreakdownError(Stop.NOT_FINITE, "the policy is not finite")
            except BreakdownError as error:
                stop = history.broke_down(state, error, **figures)
                break
            history.record(state, change=change, **figures)
            changes.append(change)
            if settings is PLAIN and not history.diverging:
                sound = replace(state, density=state.fields.density.copy())
            if goal.met(system, changes, state, found.value.stages, raised) and found.settled:
                return Stop.CONVERGED
            if settings.hopeless(changes):
                stop = shortfall(system, change, state)
                break
        else:
            return Stop.ITERATION_LIMIT
        if stop not in (Stop.STALLED, Stop.ROUND_OFF):
            state.policy, state.obstacle = sound.policy, sound.obstacle
            state.density, state.value = sound.density, sound.value
        return stop

    def _stage(self, goal: Goal, earlier: list[Stop], raised: float | None) -> Stop:
        searching = raised and Stop.CONVERGED not in earlier
        earlier.append(self.attempt(SEARCHING if searching else DAMPED, goal, raised))
        return earlier[-1]
