"""Empirical Bayes: the maximum a posteriori (MAP) estimate, under the prior that the data choose.

One loop alternates two things. It linearises the game, and chooses the prior and the noise that
maximise the marginal likelihood. It then minimises roughly under that choice. When a stage leaves
the choice as it was, the bounds on b come into force, and the last minimisation goes all the way.

A calibration is a fit without a field. Its quadratic model is exact, and also serves each step.
Its choice costs next to nothing, so each of its stages goes all the way.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.inverse.gauss_newton import GaussNewton
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.methods import start_method
from femfg.inverse.misfit import Term
from femfg.inverse.models.basis import Numbers
from femfg.inverse.models.exact import ExactSeries, Sizing
from femfg.inverse.plan import Plan
from femfg.inverse.posterior import Posterior
from femfg.inverse.preconditioners.low_rank import PenaltyHessian, SpectralHessian
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.priors.hyperparameters import Hyperparameters
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.priors.matern import SpectralPrior
from femfg.inverse.priors.roughness import roughness
from femfg.inverse.series import Series
from femfg.inverse.starts import Optimum, attracted
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: For space and for time, the discretisation error of each term's prediction.
type Errors = dict[str, dict[Term, Array]]
type ModelError = Callable[[State], Errors | None]

STAGES = 20
#: A stage reduces the method's change by this factor, or to this tolerance.
_REDUCTION, _LOOSE = 0.05, 1e-5
#: The choice has settled when it moves b by less than this many standard deviations.
_SETTLED = 0.25
#: Beyond the subspace, the prior is this much stiffer than the data are in its highest modes.
_STIFFER = 100.0
#: Where the data are weak, it is at most this much stiffer than in the lowest mode.
_STIFFEST = 1e6
#: The likelihood weight of the steps of tracks while a calibration fits the counts of their view.
_FAINT = 1e-3
#: A calibration's first steps are short, as a long one may leap to a game that has no queue.
_RADIUS = 0.25


class EmpiricalBayes:
    choice: PriorChoice
    #: The iterate of the fit that is under way.
    _state: State

    def __init__(self, series: Series, plan: Plan, model_error: ModelError | None) -> None:
        self._series, self._plan, self._model_error = series, plan, model_error
        self._unknowns, self._prior = series.unknowns, SpectralPrior()
        self._model = SpectralHessian(
            self._unknowns, None if plan.calibrates else self._hessian_here
        )
        self._objective = Objective(self._unknowns, series.lead.misfit, self._prior, self._model)
        #: The prior in force.
        self.hyperparameters: Hyperparameters | None = None
        #: Whether the choice has come to rest within the `STAGES`.
        self.settled = False
        #: What `model_error` gave last.
        self.errors: Errors | None = None

    def run(self, state: State, history: History, tolerance: float) -> Stop:
        is_hint = bool(state.restart.choice and not history.records)
        rough, stop = Goal(max(tolerance, _LOOSE), _REDUCTION), Stop.CONVERGED
        if self._counts_first(history):
            stop, is_hint = self._choose(state, history, rough, _FAINT, is_hint), False
            history.context["steps_count"] = True
        if stop is Stop.CONVERGED:
            goal = Goal(tolerance) if self._plan.calibrates else rough
            stop = self._choose(state, history, goal, 1.0, is_hint)
        if stop is Stop.CONVERGED and not self._plan.calibrates:
            history.context["stage"] += 1
            stop = self._minimize(self._objective, state, history, Goal(tolerance))
        if stop is Stop.CONVERGED:
            self._measure(state, final=True)
        return stop

    def _counts_first(self, history: History) -> bool:
        """The misfit of steps has many minima: a queue that ends one time step early is far too
        fast for all who are left. That of a view's counts is smooth, so a calibration begins there.
        """
        history.context |= {"steps_count": True} if history.last("steps_count") else {}
        wanted = self._plan.calibrates and not all(self._series.viewed.values())
        return wanted and "steps_count" not in history.context

    def _choose(
        self, state: State, history: History, goal: Goal, weight: float, is_hint: bool = False
    ) -> Stop:
        """The outer loop. Each stage has this `goal`. If that is not rough, nor is the choice."""
        series, unknowns, self._state = self._series, self._unknowns, state
        first, close = history.last("stage", 0) + 1, _SETTLED / (1 if goal.reduction else 5)
        for steps, paired in series.viewed.items() if self._plan.calibrates else ():
            steps.weight = _FAINT if paired else weight
        # Far from the solution, the linearised game would send b from one bound to the other.
        unknowns.bound(field=False)
        try:
            self._begin(state, is_hint)
            for stage in range(STAGES + 1):
                if stage:
                    self._measure(state, final=False)
                moved = series.measure_scatter(state) if stage and weight == 1 else 0.0
                revised = self.choice.revise(state, whole(self.errors))
                self.settled = stage > 0 and moved < _SETTLED and revised < close
                if (last := self.settled or stage == STAGES) and unknowns.shape[0]:
                    self.choice.round_off()
                self._install(state, last)
                if last:
                    break
                history.context["stage"] = first + stage
                stop = self._minimize(self._objective, state, history, goal)
                if stop is not Stop.CONVERGED:
                    return stop
        except BreakdownError as error:
            history.breakdown = error
            return error.stop
        finally:
            self._impose_bounds(state)
        return Stop.CONVERGED

    def _begin(self, state: State, is_hint: bool) -> None:
        """Solve the game at the start. One from another mesh `is_hint`, and may be dropped."""
        series, unknowns = self._series, self._unknowns
        self.choice = PriorChoice(series, not self._plan.frozen, state.restart.choice)
        x, space = unknowns.vector(state.obstacle, state.parameters), self.choice.subspace
        if is_hint:
            x = unknowns.bounds.clip(space.expand(space.coordinates(x)))
        reduction = _REDUCTION if self._plan.frozen else _REDUCTION**3
        try:
            state.adopt(series.solve(x, state, Goal(_LOOSE, reduction)))
        except BreakdownError:
            if not is_hint:
                raise
            state.adopt(series.first_state())
            state.restart.choice, state.restart.optima = None, []
            self._begin(state, is_hint=False)
        else:
            if not state.restart.choice:
                self._set_level(state)

    def explore(self, state: State, history: History, known: list[Optimum]) -> Optimum | None:
        """A rough fit, or None if it breaks down or is on its way to an optimum that is `known`.

        Fields have few modes, and the prior that was chosen where the first such fit began. A
        calibration has its own noise, which its objective therefore counts.
        """
        series, unknowns, self._state = self._series, self._unknowns, state
        try:
            if self._plan.calibrates:
                stop = self._choose(state, history, Goal(_LOOSE, _REDUCTION), _FAINT)
                objective = series.misfit(state) if history.records else np.nan
                # The unknowns take up a reading each, whatever the noise.
                free = [noise for noise in self.choice.noises if noise.free]
                left = max(1 - len(unknowns.names) / sum(n.count for n in self.choice.noises), 0)
                objective += left * sum(noise.count * np.log(noise.level) for noise in free)
            else:
                stop = self._explore_fields(state, history, known)
                objective = history.last("objective", np.inf)
            if not np.isfinite(objective) or attracted(known, state, objective):
                return None
            space, hessian, precision = (
                self.choice.subspace,
                self._hessian_here(),
                self._prior.precision,
            )
            covariance, fields = invert(hessian, precision)[0], slice(space.field_size)
            occam = invert(hessian[fields, fields], precision[fields])[1] / 2 if space.rows else 0.0
        except BreakdownError:
            return None
        numbers, turn = slice(space.field_size, None), space.to_numbers
        stds = unknowns.stds(turn @ covariance[numbers, numbers] @ turn.T)
        state.restart.choice = self.choice.to_store()
        return Optimum(state, objective, occam, stds, stop)

    def _explore_fields(self, state: State, history: History, known: list[Optimum]) -> Stop:
        series, unknowns, goal = self._series, self._unknowns, Goal(_LOOSE, _REDUCTION**2)
        unknowns.bound(field=False)
        x = series.vector(state)
        if self.hyperparameters:
            x = unknowns.join(unknowns.rows(self._prior.mean), unknowns.numbers(x))
        state.adopt(series.solve(x, state, goal))
        if not self.hyperparameters:
            self.choice = PriorChoice(series, coupled=True, rough=True)
            self._set_level(state)
            self.choice.revise(state)
            self._install(state)
        return GaussNewton(series, self._objective, state, history, known=known).converge(goal)

    def penalize(
        self, state: State, history: History, tolerance: float, total_variation: bool,
        gamma: float | None,
    ) -> tuple[Stop, float]:  # fmt: skip
        """Go on to the solution under "h1" or "tv". γ is by default the one that comes closest."""
        series, space, best = self._series, self.choice.subspace, self.choice.best
        x = self._unknowns.vector(state.obstacle, state.parameters)
        if gamma is None:
            gamma = Posterior(series, self.choice, state).equivalent_weight()
            if total_variation:  # The two penalties pull alike at the typical slope.
                energy = space.spread(space.eigenvalues, 0.0) @ space.coordinates(x) ** 2
                gamma *= float(np.sqrt(energy / (space.rows * space.volume)))
        prior = roughness(series, total_variation)
        smoothness = self.choice.smoothness
        prior.set_numbers(smoothness.centre, smoothness.variances(best.prior.smoothing))
        prior.weight = gamma / series.normalization(state)
        history.context |= {"regularization": gamma, "stage": history.context["stage"] + 1}
        constant = space.spread(np.arange(space.count) == 0, 0.0)
        hessian = self._hessian + np.diag(constant * best.precision)
        short = np.median(np.diag(hessian)[space.shortest(1 / 4)]) / 4
        model = PenaltyHessian(series.system.calculus, prior, space, hessian, float(short))
        model.linearize_prior(x)
        objective = Objective(self._unknowns, series.lead.misfit, prior, model)
        return self._minimize(objective, state, history, Goal(tolerance)), gamma

    def _minimize(self, objective: Objective, state: State, history: History, goal: Goal) -> Stop:
        if self._plan.calibrates:
            exact = partial(self._exact, Sizing())
            return GaussNewton(
                self._series, objective, state, history, first_radius=_RADIUS, linearize=exact
            ).converge(goal)
        return start_method(self._plan, self._series, objective, state, history).converge(goal)

    def _exact(self, sizing: Sizing, series: Series, state: State) -> ExactSeries:
        basis = self.choice.basis
        assert isinstance(basis, Numbers)
        here = ExactSeries(series, state, basis.subspace, basis.parts(state))
        here.model = sizing(basis.subspace.coordinates(x := series.vector(state)), here.model)
        self._model.set(self._prior, here.model.hessian, x)
        return here

    def _set_level(self, state: State) -> None:
        """Give a flat positive b, whose level the data do not see, one that suits its variation."""
        if self._series.levels.held:
            unknowns, rows = self._unknowns, state.obstacle.rows
            lower, upper = unknowns.stated_limits[0].clip(0)
            rows = np.minimum(lower + self.choice.contrast(state) * rows, (lower + upper) / 2)
            x = unknowns.vector(state.obstacle.like(rows), state.parameters)
            state.adopt(self._series.solve(x, state, Goal(_LOOSE, _REDUCTION**2)))

    def _install(self, state: State, last: bool = False) -> None:
        """Make the choice the prior of the fit, and its Hessian the preconditioner."""
        choice = self.choice
        space, best, dispersion = choice.subspace, choice.best, choice.dispersion
        self._hessian = best.hessian * np.sqrt(np.outer(dispersion, dispersion))
        precision = dispersion * best.precision
        tail = self._stiffen(precision) if space.rows else np.diag(self._hessian + precision).max()
        if last and self._series.levels.held and len(self._unknowns.field_limits):
            # The bounds must be able to move it.
            precision[space.constants[self._unknowns.of_obstacle]] = 1 / space.volume
        self._prior.set(space, choice.centre, precision, float(tail), float(dispersion[0]))
        self._model.set(self._prior, self._hessian, self._series.vector(state))
        self.hyperparameters, state.restart.choice = best.prior, choice.to_store()

    def _stiffen(self, precision: Array) -> float:
        """Cap the precision of the modes in place, and return that beyond the subspace."""
        space = self.choice.subspace

        def rounded(stiffness: Array) -> Array:
            return precision[1] * 4 ** np.ceil(np.log(stiffness / precision[1]) / np.log(4))

        # Stiffer modes would be no closer to zero, but would leave no digits to place bounds with.
        lowest, shortest = precision[space.constants + 1].max(), space.shortest(1 / 4)
        stiff = rounded(np.maximum(_STIFFEST * lowest, _STIFFER**2 * np.diag(self._hessian)))
        modes = space.spread(np.arange(space.count), 0) > 0
        precision[modes] = np.minimum(precision, stiff)[modes]
        stiffest = np.linalg.eigvalsh(self._hessian[np.ix_(shortest, shortest)])[-1]
        highest = precision[space.constants + space.count - 1].max()
        return float(rounded(np.maximum(highest, _STIFFER * stiffest)))

    def _impose_bounds(self, state: State) -> None:
        unknowns = self._unknowns
        unknowns.bound(field=True)
        if len(unknowns.field_limits):
            if self._series.levels.centred:
                state.obstacle, _ = unknowns.levelled(state.obstacle)
            self._series.give(state, self._series.vector(state))

    def _hessian_here(self) -> Array:
        return self.choice.basis.model(self._state).hessian()

    def _measure(self, state: State, final: bool) -> None:
        """The discretisation error. A field would fit it, so it is part of the noise of readings.

        Other fits need it only at the end.
        """
        is_noise = not self._plan.calibrates and any(n.floored for n in self.choice.noises)
        if self._model_error and final != is_noise:
            self.errors = self._model_error(state)
            self._model_error = self._model_error if self.errors else None


def whole(errors: Errors | None) -> dict[Term, Array] | None:
    """From space and time together."""
    parts = list((errors or {}).values())
    return {term: np.sum([p[term] for p in parts], 0) for term in parts[0]} if parts else None
