"""The paper's inverse policy iteration. Its step (ii) is a linear inverse source problem."""

from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.fem.linear.algebra import Operator
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, MeanField, Sensitivity
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION
from femfg.inverse.least_squares.objective import InnerLimits, Objective
from femfg.inverse.observations.comparisons import WhitenedComparison
from femfg.inverse.observations.terminal_rate import ExactRate, RateQuotient
from femfg.runtime import parallel
from femfg.solvers.policy_iteration import Evaluation, StepTwo

#: Step (ii) is solved only so far, as the next policy changes the problem anyway. The more
#: iterations that takes, the worse the conditioning, and the less a small gradient means.
_LIMITS = InnerLimits(lambda k: 0.1 / max(1, k - 1) ** 1.5, iterations=60, restarts=3)
#: A step below this fraction of the unknowns need not be found any better.
_NEGLIGIBLE = 1e-7


def step_two(system: CoupledSystem, objective: Objective) -> StepTwo:
    """The closed form where there is one, and least squares otherwise."""
    term, *others = objective.misfit.terms
    observed, data = term.observation, term.comparison
    if isinstance(data, WhitenedComparison) and not others and not objective.unknowns.bounds.any:
        if isinstance(observed, ExactRate):
            return partial(_from_exact_rate, data.data)
        if isinstance(observed, RateQuotient) and observed.node == len(system.grid) - 1:
            return partial(_from_last_step, data.data)
    return LeastSquares(system, objective)


def _from_exact_rate(
    rate: Array, frozen: FrozenGame, _: Obstacle, density: MeanField
) -> Evaluation:
    """b = −g − εΔu_T + H(∇u_T) − F(m(T))."""
    (own,), (point,) = frozen.system.populations, frozen.points(density)
    terminal = own.terminal_value(density, point)
    obstacle = Obstacle(own.terminal_rate(rate, terminal, density[-1], point)[None])
    return Evaluation(obstacle, frozen.hjb(obstacle, density))


def _from_last_step(
    quotient: Array, frozen: FrozenGame, _: Obstacle, density: MeanField
) -> Evaluation:
    """The quotient gives the last step's stage value, so that step's equation gives b."""
    (own,), (point,), policy = frozen.system.populations, frozen.points(density), frozen.policy
    stage = own.terminal_value(density, point) - own.grid.tau[-1] * quotient
    weak = Operator(
        own.operator(policy.w[-1], policy.crowd[-1], point.at(own.grid.stage_times[-1]))
    )(stage)
    weak -= own.step_source(frozen.policy, point, slice(-1, None), density.stages)[0]
    obstacle = Obstacle((own.calculus.inverse_mass(weak) - quotient)[None])
    return Evaluation(obstacle, frozen.hjb(obstacle, density))


class LeastSquares:
    """Minimises the objective over b, with u given by the linear HJB equation."""

    def __init__(self, system: CoupledSystem, objective: Objective) -> None:
        self._objective, self._adjoint = objective, system.blank()
        #: The raised ε, or 0, for which the adjoint is a good guess. A failure leaves it worthless.
        self._valid_for: float | None = None

    def __call__(self, frozen: FrozenGame, obstacle: Obstacle, density: MeanField) -> Evaluation:
        system, objective, unknowns = frozen.system, self._objective, self._objective.unknowns
        if self._valid_for != (setting := frozen.raised or 0.0):
            self._adjoint[:] = 0.0
        self._valid_for = None
        fields = Fields(obstacle, frozen.hjb(obstacle, density), density, {}, frozen.raised)
        origin = unknowns.vector(obstacle, {})
        objective.model.update(fields, origin)
        data_term = FrozenMisfit(frozen, objective, fields, self._adjoint)
        descent = objective.descend(origin, data_term, _LIMITS)

        found, _ = unknowns.split(unknowns.moved(origin, descent.step))
        if data_term.holds(descent.step):
            self._adjoint += data_term.adjoint_change
        else:
            data_term.respond(found.like(found.rows - obstacle.rows))
        fields.value.stages[:] += data_term.value_change
        value = system.trajectory(fields.value.stages, fields.value.start, backward=True)
        self._valid_for = setting
        negligible = descent.remaining <= _NEGLIGIBLE * unknowns.size(found)
        return Evaluation(found, value, descent.reached or negligible)


class FrozenMisfit:
    """The misfit under the frozen policy of step (i), as a function of the step in b.

    It is quadratic in the step, and is evaluated from the change of u alone, so that nothing
    cancels however small the step is.
    """

    def __init__(
        self, frozen: FrozenGame, objective: Objective, fields: Fields, adjoint: Array
    ) -> None:
        self._frozen, self._objective, self._obstacle = frozen, objective, fields.obstacle
        self._system = system = frozen.system
        self._misfit = objective.misfit.at(fields)
        sensitivity = self._misfit.sensitivity(coupled=False)
        self.gradient = frozen_gradient(frozen, self._obstacle, sensitivity, adjoint, REDUCTION)
        self._sees_value = bool(sensitivity.value)
        self._latest: Array | None = None
        self._last_bend = np.zeros_like(self.gradient), np.zeros_like(self.gradient)
        self.value_change, self.adjoint_change = system.blank(), system.blank()
        # The adjoint starts rough and largely cancels over time, which undamped errors do not.
        self._accuracy = REDUCTION if system.grid.damped else REDUCTION / 10

    def __call__(self, step: Array) -> tuple[float, Array]:
        obstacle, _ = self._objective.unknowns.change(self._obstacle, step)
        self._latest, self.adjoint_change[:] = step, 0.0
        change = self.respond(obstacle) if self._sees_value else Change(obstacle, None)
        quadratic, second = self._misfit.curvature(change, coupled=False)
        linear = parallel.dot(self._system.comm, self.gradient, step)
        bend = frozen_gradient(
            self._frozen, self._obstacle, second, self.adjoint_change, self._accuracy
        )
        last_step, last_bend = self._last_bend
        self._objective.model.observe(step - last_step, bend - last_bend)
        self._last_bend = step, bend
        return linear + quadratic, self.gradient + bend

    def accept(self, step: Array, change: float, decrease: float) -> bool:
        return False

    def respond(self, obstacle: Obstacle) -> Change:
        """The change of u with a change of b, solved into `value_change`."""
        return Change(obstacle, self._frozen.respond(obstacle, self.value_change))

    def holds(self, step: Array) -> bool:
        """Whether `value_change` and `adjoint_change` are those of this step."""
        if self._latest is None or not self._sees_value:
            return False
        return not parallel.anywhere(self._system.comm, step != self._latest)


def frozen_gradient(
    frozen: FrozenGame,
    obstacle: Obstacle,
    sensitivity: Sensitivity,
    adjoint: Array,
    reduction: float,
) -> Array:
    """M ∫ λ dt, where λ solves the Fokker–Planck equation from the residual (appendix B.1).

    `adjoint` holds a guess for λ, and receives it.
    """
    if not sensitivity.value:
        return sensitivity.obstacle.ravel()
    frozen.carry(sensitivity.value, adjoint, reduction)
    return (sensitivity.obstacle + frozen.system.load_transposed(obstacle, adjoint)).ravel()
