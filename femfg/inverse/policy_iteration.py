"""The paper's inverse policy iteration. Its step (ii) is a linear inverse source problem."""

from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.settings import Solver
from femfg.fem.algebra import Operator
from femfg.fem.time_grid import Trajectory
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION
from femfg.game.system import System
from femfg.inverse.fields import Change, Fields
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.least_squares.objective import Effort, Objective
from femfg.inverse.observations.comparisons import WhitenedComparison
from femfg.inverse.observations.terminal_rate import ExactRate, RateQuotient
from femfg.runtime import parallel
from femfg.solvers.policy_iteration import Evaluation, Passengers, StepTwo
from femfg.solvers.safeguard import Safeguard
from femfg.solvers.state import History, State

#: Step (ii) is solved only so far, as the next policy changes the problem anyway. The more
#: iterations that takes, the worse the conditioning, and the less a small gradient means.
_EFFORT = Effort(lambda k: 0.1 / max(1, k - 1) ** 1.5, iterations=60, restarts=3)
#: A step below this fraction of the unknowns need not be found any better.
_NEGLIGIBLE = 1e-7
#: The weight of the unknowns beside the policy, when the two are mixed.
_PASSENGER = 0.1


def policy_method(
    system: System,
    objective: Objective,
    state: State,
    history: History,
    solver: Solver,
    persistent: bool,
) -> Safeguard:
    accelerate = solver.acceleration == "anderson"
    return Safeguard(system, _step_two(system, objective), state, history, accelerate, persistent)


def _step_two(system: System, objective: Objective) -> StepTwo:
    """The closed form where there is one, and least squares otherwise."""
    term, *others = objective.misfit.terms
    observed, data = term.observation, term.comparison
    if isinstance(data, WhitenedComparison) and not others and not objective.unknowns.bounds.any:
        if isinstance(observed, ExactRate):
            return partial(_from_exact_rate, system, data.data)
        if isinstance(observed, RateQuotient) and observed.node == len(system.grid) - 1:
            return partial(_from_last_step, system, data.data)
    return LeastSquares(system, objective)


def _from_exact_rate(
    system: System, rate: Array, _: Obstacle, parameters: dict[str, float], density: Trajectory
) -> Evaluation:
    """b = −g − εΔu_T + H(∇u_T) − F(m(T))."""
    assert system.terminal_cost
    obstacle = Obstacle(
        system.terminal_rate(rate, system.terminal_cost(density), density[-1])[None]
    )
    return Evaluation(obstacle, parameters, system.hjb(obstacle, density))


def _from_last_step(
    system: System, quotient: Array, _: Obstacle, parameters: dict[str, float], density: Trajectory
) -> Evaluation:
    """The quotient gives the last step's stage value, so that step's equation gives b."""
    assert system.terminal_cost
    stage = system.terminal_cost(density) - system.grid.tau[-1] * quotient
    weak = Operator(system.sweeps.step_operator(-1))(stage)
    weak -= system.step_source(slice(-1, None), density.stages)[0]
    obstacle = Obstacle((system.calculus.inverse_mass(weak) - quotient)[None])
    return Evaluation(obstacle, parameters, system.hjb(obstacle, density))


class LeastSquares:
    """Minimises the objective over the unknowns, with u given by the linear HJB equation."""

    def __init__(self, system: System, objective: Objective) -> None:
        self._system, self._objective = system, objective
        self._adjoint = system.blank()
        #: The raised ε, or 0, for which the adjoint is a good guess. A failure leaves it worthless.
        self._valid_for: float | None = None

    def __call__(
        self, obstacle: Obstacle, parameters: dict[str, float], density: Trajectory
    ) -> Evaluation:
        system, objective, unknowns = self._system, self._objective, self._objective.unknowns
        if self._valid_for != (setting := system.sweeps.raised or 0.0):
            self._adjoint[:] = 0.0
        self._valid_for = None
        fields = Fields(obstacle, system.hjb(obstacle, density), density)
        origin = unknowns.vector(obstacle, parameters)
        objective.model.update(fields, origin)
        data_term = FrozenMisfit(system, objective, fields, self._adjoint)
        descent = objective.descend(origin, data_term, _EFFORT)

        strain = unknowns.strain(origin, descent.step)
        x = descent.x if strain <= 1 else origin + descent.step / strain
        found, numbers = unknowns.split(x)
        if unknowns.linear and data_term.holds(descent.step):
            self._adjoint += data_term.adjoint_change
            change = data_term.change
        else:
            moved = {name: numbers[name] - parameters[name] for name in numbers}
            change = data_term.respond(found.like(found.rows - obstacle.rows), moved)
        assert isinstance(change.value, Trajectory)
        fields.value.stages[:] += change.value.stages
        value = system.trajectory(
            fields.value.stages, fields.value.start + change.value.start, backward=True
        )
        self._valid_for = setting
        negligible = descent.remaining <= _NEGLIGIBLE * unknowns.size(x)
        settled = descent.reached or negligible
        passengers = None
        if not unknowns.linear:
            passengers = Passengers(self._pack(origin), self._pack(x), partial(self._unpack, x))
        return Evaluation(found, numbers, value, settled, strain > 0.99, passengers)

    def _pack(self, x: Array) -> Array:
        """A parameter becomes a constant row."""
        unknowns, system = self._objective.unknowns, self._system
        constants = np.outer(unknowns.numbers(x), np.ones(system.space.size))
        return np.r_[unknowns.rows(x), constants] * (
            _PASSENGER * system.scales.value / unknowns.scale
        )

    def _unpack(self, near: Array, rows: Array) -> tuple[Obstacle, dict[str, float]]:
        unknowns, system = self._objective.unknowns, self._system
        fields, constants = np.split(
            rows * unknowns.scale / (_PASSENGER * system.scales.value), unknowns.shape[:1]
        )
        numbers = np.array([system.calculus.mean(row) for row in constants])
        step = unknowns.bounds.clip(unknowns.join(fields, numbers)) - near
        return unknowns.split(near + step / max(1.0, unknowns.strain(near, step)))


class FrozenMisfit:
    """The misfit under a frozen policy, as a function of the step in the unknowns.

    It is quadratic in the step, and is evaluated from the change of u alone, so that nothing
    cancels however small the step is.
    """

    change: Change

    def __init__(
        self, system: System, objective: Objective, fields: Fields, adjoint: Array
    ) -> None:
        self._comm, self._objective, self._fields = system.comm, objective, fields
        self._map = FrozenMap(system, objective.unknowns, fields)
        _, sensitivity = objective.misfit.evaluate(fields, coupled=False)
        self.gradient = self._map.transpose(sensitivity, adjoint)
        self._sees_value = bool(sensitivity.value)
        self._latest: Array | None = None
        self._last_bend = np.zeros_like(self.gradient), np.zeros_like(self.gradient)
        self._value_change, self.adjoint_change = system.blank(), system.blank()
        # The adjoint starts rough and largely cancels over time, which undamped errors do not.
        self._accuracy = REDUCTION if system.grid.damped else REDUCTION / 10

    def __call__(self, step: Array) -> tuple[float, Array]:
        obstacle, numbers = self._objective.unknowns.change(self._fields.obstacle, step)
        self._latest, self.adjoint_change[:] = step, 0.0
        self.change = (
            self.respond(obstacle, numbers) if self._sees_value else Change(obstacle, None)
        )
        quadratic, second = self._objective.misfit.curvature(self._fields, self.change)
        linear = parallel.dot(self._comm, self.gradient, step)
        bend = self._map.transpose(second, self.adjoint_change, self._accuracy)
        last_step, last_bend = self._last_bend
        self._objective.model.observe(step - last_step, bend - last_bend)
        self._last_bend = step, bend
        return linear + quadratic, self.gradient + bend

    def insists(self) -> bool:
        return False

    def accept(self, step: Array, remaining: float) -> bool:
        return False

    def respond(self, obstacle: Obstacle, numbers: dict[str, float]) -> Change:
        return self._map(obstacle, numbers, self._value_change)

    def holds(self, step: Array) -> bool:
        """Whether `change` and `adjoint_change` are those of this step."""
        if self._latest is None or not self._sees_value:
            return False
        return not parallel.anywhere(self._comm, step != self._latest)
