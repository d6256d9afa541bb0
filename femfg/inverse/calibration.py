"""Calibration: fitting numbers and curves alone, to games whose b is given.

It takes the steps of Gauss–Newton, with the exact Jacobian. Between its stages, each noise that may
be chosen is set to that of the residuals, and the marginal likelihood says how far curves may bend.

The misfit of steps has many minima: a queue that ends one time step early is far too fast for all
who are left. That of a view's counts is smooth, so they are fitted first, and the steps join then.
They stay out where the view holds a speed law to their speeds, at the densities that were measured.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.inverse.empirical_bayes import STAGES
from femfg.inverse.gauss_newton import GaussNewton
from femfg.inverse.jacobian import Jacobian
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.member import Member
from femfg.inverse.misfit import LocalMisfit, Term
from femfg.inverse.observations.counts import CountLikelihood
from femfg.inverse.plan import Plan
from femfg.inverse.preconditioners.hessian import Hessian
from femfg.inverse.priors.marginal_likelihood import Quadratic, invert
from femfg.inverse.priors.noise import noise_levels
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.priors.smoothness import FIRST_SMOOTHING, SMOOTHING_RANGE, Smoothness
from femfg.inverse.series import LinearizedSeries, Series
from femfg.inverse.starts import Optimum
from femfg.inverse.trust_region import FullStep, Step
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The noise has settled when a stage changes it by less than this fraction.
_SETTLED = 0.1
#: The ε of tracks has settled when a stage moves it by less than so many standard deviations.
_SCATTER = 0.25
#: Smoothing parameters that raise the log-probability of the data by less are no better.
_TIE = 1.0
_STAGE = Goal(1e-5, 0.01)
#: The factor on the Hessian falls by the first of these in a step at most, and not below the other.
_SHRINK, _SMALLEST = 3.0, 0.03
#: The first steps are short, as a long one may leap to a game that has no queue at all.
_RADIUS = 0.25
_DAMPINGS = np.r_[0, 1.5 ** np.arange(-6, 100)]
#: The likelihood weight of the steps of tracks while the counts of its view are fitted.
_FAINT = 1e-3


class Calibration:
    #: The numbers at which the last step began, and the misfit there.
    _last: tuple[Array, Quadratic] | None
    #: The factor on the Hessian.
    _size: float

    def __init__(self, members: Sequence[Member], plan: Plan) -> None:
        self.plan, self.series = plan, Series(members, plan)
        self.unknowns, experiments = self.series.unknowns, self.series.experiments
        self._noises = [noise for each in experiments for noise in noise_levels(each.misfit.terms)]
        self._prior = Roughness(self.unknowns, [])
        self.smoothness = Smoothness(self.unknowns, self.series.levels.pinned)
        self._set_smoothing([FIRST_SMOOTHING] * len(self.unknowns.curves))
        self._objective = Objective(self.unknowns, self.series.lead.misfit, self._prior, _NoModel())
        sums = {t: c for t in self.series.terms if isinstance(c := t.comparison, CountLikelihood)}
        self._viewed = {c.view.steps for c in sums.values()}
        #: Steps that the pairs of density and speed stand for. An unknown ε needs the steps.
        self._paired = {
            c.view.steps
            for term, c in sums.items()
            if c.kind == "speeds" and term.diffusion not in self.unknowns.names
        }
        self.settled = False

    def run(self, state: State, history: History, tolerance: float) -> Stop:
        begun = history.last("steps_count", False)
        if state.restart.choice:
            self._set_smoothing(state.restart.choice["bends"])
        for weight in (1.0,) if begun or self._viewed <= self._paired else (_FAINT, 1.0):
            history.context |= {"steps_count": weight == 1} if self._viewed else {}
            if (stop := self._alternate(state, history, weight)) is not Stop.CONVERGED:
                return stop
        return self._minimize(state, history, Goal(tolerance))

    def explore(self, state: State, history: History, known: list[Optimum]) -> Optimum | None:
        """A rough fit. Each has its own noise, which its objective therefore counts."""
        stop = self._alternate(state, history, _FAINT, bending=False)
        if history.breakdown or self._last is None:
            return None
        axes, precision = self.unknowns.axes, 1 / self.smoothness.variances(self.smoothing)
        covariance = axes @ invert(self._last[1].along(axes).hessian, precision)[0] @ axes.T
        objective = self.series.misfit(state) + self._prior.value(self.series.vector(state))
        objective += sum(n.count * np.log(n.level) for n in self._noises if n.free)
        return Optimum(state, objective, self.unknowns.stds(covariance), stop)

    def _alternate(
        self, state: State, history: History, weight: float, bending: bool = True
    ) -> Stop:
        """Choose the noise and the smoothing, and minimise roughly, until they have settled."""
        for steps in self._viewed:
            steps.weight = _FAINT if steps in self._paired else weight
        try:
            state.adopt(self.series.solve(self.series.vector(state), state, Goal(_STAGE.tolerance)))
        except BreakdownError as error:
            history.breakdown = error
            return error.stop
        self._revise_noise(state)
        for _ in range(STAGES):
            if (stop := self._minimize(state, history, _STAGE)) is not Stop.CONVERGED:
                return stop
            bent = bending and self._revise_smoothing(state)
            moved = bending and weight == 1 and self.series.measure_scatter(state) > _SCATTER
            if settled := self._revise_noise(state) < _SETTLED and not (bent or moved):
                break
        self.settled = settled
        return Stop.CONVERGED

    def _minimize(self, state: State, history: History, goal: Goal) -> Stop:
        self._last, self._size = None, 1.0
        history.context["stage"] = history.last("stage", 0) + 1
        method = GaussNewton(
            self.series, self._objective, state, history, self._step, first_radius=_RADIUS
        )
        return method.converge(goal)

    def _step(
        self, here: LinearizedSeries, objective: Objective, x: Array, radius: float
    ) -> tuple[Step, FullStep]:
        unknowns = self.unknowns
        jacobians = [Jacobian(part, unknowns) for part in here.parts]
        misfit = reduce(add, (jacobian.misfit for jacobian in jacobians))
        slope = misfit.gradient + unknowns.numbers(self._prior.gradient(x))
        sized = self._sizing(unknowns.numbers(x), misfit) * misfit.hessian
        hessian = sized + self._prior.precision
        free = _within(unknowns.comm, hessian, slope, *map(unknowns.numbers, unknowns.room(x)))
        step = self._damped(x, hessian, slope, radius)
        vector = unknowns.join(np.empty(0), step)
        found = Step(
            vector, unknowns.step_norm(x, vector), [j.stages(step) for j in jacobians],
            float(misfit.gradient @ step), float(step @ sized @ step / 2),
        )  # fmt: skip
        decrease = -float(free @ (slope + hessian @ free / 2))
        return found, FullStep(float(np.linalg.norm(free)) / unknowns.scale, decrease)

    def _damped(self, x: Array, hessian: Array, slope: Array, radius: float) -> Array:
        """The step in the trust region. Curves are damped, in their prior's metric, to fit."""
        unknowns, curves = self.unknowns, self.unknowns.of_curves
        metric = self._prior.precision + np.eye(len(slope)) / unknowns.scale**2
        metric *= np.outer(curves, curves)
        room = list(map(unknowns.numbers, unknowns.room(x, radius)))
        for weight in _DAMPINGS:
            step = _within(unknowns.comm, hessian + weight * metric, slope, *room)
            if (np.abs(step) <= radius * unknowns.sizes(x))[curves].all():
                break
        return step

    def _sizing(self, x: Array, misfit: Quadratic) -> float:
        """The share of the Hessian that the change of the gradient along the last step bears out.

        The tail of a queue is a front. The tangent there is steep but holds for a short way only,
        so the Hessian is too large, and plain steps would crawl.
        """
        last, self._last = self._last, (x, misfit)
        if last is not None and (step := x - last[0]).any():
            secant = step @ (misfit.gradient - last[1].gradient) / (step @ misfit.hessian @ step)
            self._size = float(np.clip(secant, max(self._size / _SHRINK, _SMALLEST), 1.0))
        return self._size

    def _set_smoothing(self, smoothing: list[float]) -> None:
        self.smoothing = smoothing
        self._prior.set_numbers(self.smoothness.centre, self.smoothness.variances(smoothing))

    def _revise_smoothing(self, state: State) -> bool:
        """To those that maximise the marginal likelihood. Say whether they have changed."""
        if not self.smoothing or self._last is None:
            return False
        axes, smoothness = self.unknowns.axes, self.smoothness
        misfit, offset = self._last[1].along(axes), self._last[0] @ axes - smoothness.centre

        def cost(logarithms: Array) -> float:
            smoothing = np.exp(logarithms).tolist()
            covariance, log_determinant = invert(
                misfit.hessian, p := 1 / smoothness.variances(smoothing)
            )
            step = -covariance @ (misfit.gradient + p * offset)
            of_prior = p @ (offset + step) ** 2 + log_determinant - np.log(p).sum()
            return misfit.at(step) - misfit.value + of_prior / 2 + smoothness.cost(smoothing)

        def choose() -> list[float]:
            now, limits = np.log(self.smoothing), [np.log(SMOOTHING_RANGE)] * len(self.smoothing)
            best = scipy.optimize.minimize(cost, now, method="Powell", bounds=limits)
            return np.exp(best.x).tolist() if best.fun < cost(now) - _TIE else self.smoothing

        before = self.smoothing
        self._set_smoothing(parallel.on_root(self.unknowns.comm, choose))
        state.restart.choice = {"bends": self.smoothing}
        return self.smoothing != before

    def _revise_noise(self, state: State) -> float:
        """Return the largest change of its logarithm. A stated noise is only ever raised."""
        misfits, moved = dict[Term, LocalMisfit](), 0.0
        for experiment, own in zip(self.series.experiments, state.each, strict=True):
            misfits |= dict.fromkeys(experiment.misfit.terms, experiment.misfit.at(own.fields))
        for noise in (noise for noise in self._noises if noise.free):
            squares = sum(misfits[term].squares(term) for term in noise.terms)
            level = noise.level * float(np.sqrt(squares / noise.count))
            level = max(level, noise.expected) if level > noise.margin * noise.stated else 1.0
            moved, noise.level = max(moved, abs(np.log(level / noise.level))), level
        return moved


class _NoModel(Hessian):
    """The exact Hessian needs none."""

    def solve(self, gradient: Array) -> Array:
        raise NotImplementedError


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
