"""The subproblem of Gauss–Newton: linear least squares within the bounds and a trust region.

TAO solves it as it solves step (ii), but with the exact tangent and adjoint of the game. The region
is a box for the plain parameters. For fields and curves, Levenberg–Marquardt damping takes the
place of a box. It is in the metric of the prior, so that a short step is a smooth one.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.inverse.least_squares.objective import InnerLimits, Objective
from femfg.inverse.preconditioners.low_rank import LowRankHessian
from femfg.inverse.series import LinearizedSeries
from femfg.runtime import parallel

#: TAO stops when the gradient has fallen by this factor, or after so many iterations.
_LIMITS = InnerLimits(lambda _: 0.25, iterations=10, restarts=1, halvings=4)
#: The search for the damping takes so many steps at most, and ends this close to the radius.
_SEARCHES, _SLACK = 8, 1.2


@dataclass(frozen=True)
class Step:
    vector: Array
    #: Its `Unknowns.step_norm`.
    norm: float
    #: What the linearised game makes of it: in each experiment's u and m, and in the misfit.
    stages: list[Array]
    slope: float
    curvature: float

    @property
    def of_misfit(self) -> float:
        return self.slope + self.curvature

    def scaled(self, factor: float) -> "Step":
        return Step(
            factor * self.vector, factor * self.norm, [factor * each for each in self.stages],
            factor * self.slope, factor**2 * self.curvature,
        )  # fmt: skip


@dataclass(frozen=True)
class FullStep:
    """The step that the model of the Hessian would take without a trust region."""

    #: Its size beside that of the unknowns, and the decrease of the objective that it promises.
    change: float
    decrease: float


def trust_region_step(
    here: LinearizedSeries, objective: Objective, x: Array, radius: float, coupled: bool = True
) -> tuple[Step, FullStep]:
    unknowns, model = objective.unknowns, objective.model
    dot = partial(parallel.dot, unknowns.comm)
    quadratic = _QuadraticMisfit(here, objective, coupled)
    objective.calibrate(x, quadratic)
    if isinstance(model, LowRankHessian):
        model.damp(0.0)
    free = objective.model_step(x, quadratic.gradient)
    full_step = FullStep(
        unknowns.rms(free) / unknowns.size(here.obstacle),
        -dot(quadratic.gradient + objective.prior.gradient(x), free) / 2,
    )
    if isinstance(model, LowRankHessian) and unknowns.step_norm(x, free) > radius:
        quadratic.damping = _damping(objective, model, x, quadratic.gradient, radius)
    vector = objective.descend(x, quadratic, _LIMITS, radius).step
    if failed := not parallel.anywhere(unknowns.comm, vector):
        vector = objective.model_step(x, quadratic.gradient, radius)
    stages, curvature = here.along(vector, coupled)
    norm, slope = unknowns.step_norm(x, vector), dot(quadratic.gradient, vector)
    step = Step(vector, norm, stages, slope, curvature)
    if failed and norm:  # TAO's line search found nothing, so take the Cauchy point.
        fall = -slope - dot(objective.prior.gradient(x), vector)
        bend = 2 * curvature + dot(objective.prior.curvature(vector), vector)
        step = step.scaled(float(np.clip(fall / bend, 0, 1)))
    return step.scaled(radius / step.norm) if step.norm > _SLACK * radius else step, full_step


def destination(objective: Objective, x: Array, step: Array) -> Array:
    """x + step, with a geodesic acceleration.

    Precise data confine b to a narrow valley, which is curved in log b. Where the data see it, the
    step is bent so that b changes as the linearised game assumed.
    """
    unknowns, model = objective.unknowns, objective.model
    if isinstance(model, LowRankHessian) and not unknowns.transform.linear:
        rows, own = np.zeros(unknowns.shape), unknowns.of_obstacle
        rows[own] = unknowns.transform.curvature(unknowns.rows(step)[own])
        step = step + model.resolved(unknowns.join(rows, np.zeros(len(unknowns.names))))
    return unknowns.moved(x, step)


def _damping(
    objective: Objective, model: LowRankHessian, x: Array, gradient: Array, radius: float
) -> float:
    """The weight with which the model's step fits into the region.

    Hebden's iteration finds it, which is Newton's method on the reciprocal of the step's length.
    """
    weight, dot = 0.0, partial(parallel.dot, objective.unknowns.comm)
    for _ in range(_SEARCHES):
        step = objective.model_step(x, gradient, radius)
        if (length := objective.unknowns.step_norm(x, step) / radius) < _SLACK:
            break
        dual = model.metric(step)
        # With bounds, the slope of that length may be all but zero. Rayleigh's quotient caps it.
        most = length * abs(dot(gradient + objective.prior.gradient(x), step)) / dot(dual, step)
        slope = dot(dual, model.solve(dual)) / dot(dual, step)
        weight += (length - 1) / max(slope, (length - 1) / most)
        model.damp(weight)
    return weight


class _QuadraticMisfit:
    """The misfit of the linearised game with its `damping`, as TAO's data term."""

    def __init__(self, here: LinearizedSeries, objective: Objective, coupled: bool) -> None:
        self._here, self._model, self._coupled = here, objective.model, coupled
        self._comm, self.gradient, self.damping = objective.unknowns.comm, here.gradient(), 0.0

    def __call__(self, step: Array) -> tuple[float, Array]:
        (curvature, product), pull = self._here.hessian(step, self._coupled), np.zeros_like(step)
        if self.damping and isinstance(self._model, LowRankHessian):
            pull = self.damping * self._model.metric(step)
        value = parallel.dot(self._comm, self.gradient + pull / 2, step) + curvature
        return value, self.gradient + product + pull

    def accept(self, step: Array, change: float, decrease: float) -> bool:
        return False
