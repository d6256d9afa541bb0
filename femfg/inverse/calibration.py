"""Calibration: fitting the parameters alone, to a game whose b is given.

It takes the steps of Gauss–Newton, with the exact Jacobian. Between its stages, each noise that may
be chosen is set to that of the residuals. The error bar is the sandwich H⁻¹ S H⁻¹ of the Hessian
and the scatter of the gradient, which holds even where readings depend on each other.

The misfit of steps has many minima: a queue that ends one time step early is far too fast for all
who are left. That of a view's counts is smooth, so they are fitted first, and the steps join then.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from femfg.arrays import Array, Mask
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, Stop
from femfg.fem.time_grid import Trajectory
from femfg.game.system import System
from femfg.inverse.empirical_bayes import STAGES, Errors
from femfg.inverse.experiment import Experiment, LinearizedExperiment
from femfg.inverse.gauss_newton import GaussNewton
from femfg.inverse.jacobian import Jacobian
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.observations.counts import CountLikelihood
from femfg.inverse.plan import Plan
from femfg.inverse.preconditioners.hessian import Hessian
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.priors.noise import noise_levels
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.starts import Optimum
from femfg.inverse.trust_region import Outlook, Step
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The noise has settled when a stage changes it by less than this fraction.
_SETTLED = 0.1
#: The accuracy of the tangents, and the goal of a stage.
_RTOL, _STAGE = 1e-3, Goal(1e-5, 0.01)
#: The factor on the Hessian falls by the first of these in a step at most, and not below the other.
_SHRINK, _SMALLEST = 3.0, 0.03
#: The first steps are short, as a long one may leap to a game that has no queue at all.
_RADIUS = 0.25
#: What a step of a track is worth while the counts of its view are fitted.
_FAINT = 1e-3
#: The data say nothing of a parameter whose error bar is this many times its size.
_UNSEEN = 10.0


@dataclass(frozen=True)
class ParameterErrors:
    #: In the parameters' own units.
    covariance: Array
    #: Which of them the data determine.
    seen: Mask


class Calibration:
    #: The point and the gradient of the last step, and the factor on the Hessian.
    _last: tuple[Array, Array] | None
    _size: float

    def __init__(self, system: System, problem: Problem, plan: Plan) -> None:
        self.plan, self.experiment = plan, Experiment(system, problem, plan)
        self.unknowns, self.misfit = self.experiment.unknowns, self.experiment.misfit
        self._prior, self._noises = Roughness(self.unknowns, []), noise_levels(self.misfit.terms)
        self._objective = Objective(self.unknowns, self.misfit, self._prior, _NoModel())
        comparisons = [term.comparison for term in self.misfit.terms]
        self._viewed = {c.view.steps for c in comparisons if isinstance(c, CountLikelihood)}
        self.settled = False

    def first_state(self) -> State:
        return State(self.experiment.system.at_rest(), *self.unknowns.split(self.unknowns.flat()))

    def run(self, state: State, history: History, tolerance: float) -> Stop:
        begun = history.last("steps_count", False)
        for worth in (1.0,) if begun or not self._viewed else (_FAINT, 1.0):
            history.context |= {"steps_count": worth == 1} if self._viewed else {}
            if (stop := self._alternate(state, history, worth)) is not Stop.CONVERGED:
                return stop
        return self._minimize(state, history, Goal(tolerance))

    def explore(self, state: State, history: History, known: list[Optimum]) -> Optimum | None:
        """A rough fit. Each has its own noise, which its objective therefore counts."""
        stop = self._alternate(state, history, _FAINT)
        if history.breakdown:
            return None
        try:
            stds = np.sqrt(np.diag(self.errors(state).covariance))
        except BreakdownError:
            return None
        objective = self.misfit.at(state.fields).value
        objective += sum(n.count * np.log(n.level) for n in self._noises if n.free)
        return Optimum(state, objective, dict(zip(self.unknowns.names, stds, strict=True)), stop)

    def _alternate(self, state: State, history: History, worth: float) -> Stop:
        """Choose the noise, and minimise roughly under it, until the choice has settled."""
        for steps in self._viewed:
            steps.worth = worth
        try:
            x = self.unknowns.vector(state.obstacle, state.parameters)
            state.adopt(self.experiment.solve(x, state, Goal(_STAGE.tolerance)))
        except BreakdownError as error:
            history.breakdown = error
            return error.stop
        self._revise_noise(state)
        for _ in range(STAGES):
            if (stop := self._minimize(state, history, _STAGE)) is not Stop.CONVERGED:
                return stop
            if settled := self._revise_noise(state) < _SETTLED:
                break
        self.settled = settled
        return Stop.CONVERGED

    def errors(self, state: State, of_grids: Errors | None = None) -> ParameterErrors:
        """`of_grids` are the discretisation errors of the predictions."""
        unknowns, x = self.unknowns, self.unknowns.vector(state.obstacle, state.parameters)
        jacobian = Jacobian(LinearizedExperiment(self.experiment, state.fields, _RTOL), unknowns)
        precision = np.full(len(unknowns.names), self._prior.parameter_precision)
        inverse, _ = invert(jacobian.hessian, precision)
        scatter = _at_least(jacobian.scatter(), jacobian.hessian + np.diag(precision))
        for pull in map(jacobian.pull_back, (of_grids or {}).values()):
            scatter += np.outer(pull, pull)
        covariance = inverse @ scatter @ inverse
        seen = np.sqrt(np.diag(covariance)) < _UNSEEN * unknowns.sizes(x)
        return ParameterErrors(covariance * np.outer(unknowns.units, unknowns.units), seen)

    def _minimize(self, state: State, history: History, goal: Goal) -> Stop:
        self._last, self._size = None, 1.0
        history.context["stage"] = history.last("stage", 0) + 1
        method = GaussNewton(
            self.experiment, self._objective, state, history, self._step, first_radius=_RADIUS
        )
        return method.converge(goal)

    def _step(
        self, here: LinearizedExperiment, objective: Objective, x: Array, radius: float
    ) -> tuple[Step, Outlook]:
        unknowns = self.unknowns
        jacobian = Jacobian(LinearizedExperiment(self.experiment, here.fields, _RTOL), unknowns)
        slope = jacobian.gradient + unknowns.numbers(self._prior.gradient(x))
        sized = self._sizing(unknowns.numbers(x), jacobian) * jacobian.hessian
        hessian = sized + self._prior.parameter_precision * np.eye(len(slope))
        free, step = (
            _within(unknowns.comm, hessian, slope, *map(unknowns.numbers, unknowns.room(x, reach)))
            for reach in (np.inf, radius)
        )
        value, density = (
            np.tensordot(step, [_stages(getattr(change, name)) for change in jacobian.changes], 1)
            for name in ("value", "density")
        )
        vector = unknowns.join(np.empty(0), step)
        found = Step(
            vector, unknowns.step_norm(x, vector), value, density, float(jacobian.gradient @ step),
            float(step @ sized @ step / 2),
        )  # fmt: skip
        decrease = -float(free @ (slope + hessian @ free / 2))
        return found, Outlook(float(np.linalg.norm(free)) / unknowns.scale, decrease)

    def _sizing(self, x: Array, jacobian: Jacobian) -> float:
        """The share of the Hessian that the change of the gradient along the last step bears out.

        The tail of a queue is a front. The tangent there is steep but holds for a short way only,
        so the Hessian is too large, and plain steps would crawl.
        """
        last, self._last = self._last, (x, jacobian.gradient)
        if last is not None and (step := x - last[0]).any():
            secant = step @ (jacobian.gradient - last[1]) / (step @ jacobian.hessian @ step)
            self._size = float(np.clip(secant, max(self._size / _SHRINK, _SMALLEST), 1.0))
        return self._size

    def _revise_noise(self, state: State) -> float:
        """Return the largest change of its logarithm. A stated noise is only ever raised."""
        predictions, moved = self.misfit.at(state.fields).predictions, 0.0
        for noise in (noise for noise in self._noises if noise.free):
            squares = sum(
                term.likelihood.squares(predictions[term]) / term.likelihood.sigma**2
                for term in noise.terms
            )
            level = noise.level * float(np.sqrt(squares / noise.count))
            level = max(level, noise.expected) if level > noise.margin * noise.stated else 1.0
            moved, noise.level = max(moved, abs(np.log(level / noise.level))), level
        return moved


class _NoModel(Hessian):
    """The exact Hessian needs none."""

    def solve(self, gradient: Array) -> Array:
        raise NotImplementedError


def _at_least(scatter: Array, hessian: Array) -> Array:
    """A scatter that a few batches show to be below the Hessian, in some direction, is chance."""
    scale = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    floor = hessian / scale + 1e-13 * np.eye(len(scale))
    ratios, directions = scipy.linalg.eigh(scatter / scale, floor)
    duals = floor @ directions
    return scale * ((duals * ratios.clip(1)) @ duals.T)


def _stages(field: object) -> Array:
    assert isinstance(field, Trajectory)
    return field.stages


def _within(comm: parallel.Comm, hessian: Array, slope: Array, low: Array, high: Array) -> Array:
    """The minimum of slope·s + ½ s·hessian s within these bounds."""
    if not np.isfinite(hessian).all():
        raise BreakdownError(Stop.NOT_FINITE, "the linearised game is not finite")
    scale = np.diag(hessian) ** -0.5
    root = np.linalg.cholesky(hessian * np.outer(scale, scale) + 1e-12 * np.eye(len(scale)))
    target = -scipy.linalg.solve_triangular(root, scale * slope, lower=True)
    found = scipy.optimize.lsq_linear(root.T, target, (low / scale, high / scale), "bvls")
    step = np.select([found.active_mask < 0, found.active_mask > 0], [low, high], scale * found.x)
    return np.asarray(comm.bcast(step))
