"""Inversion under the prior that the data choose.

It goes in stages. Each linearises the game, chooses the prior and the noise by the evidence, and
lets the method take a few steps. When a stage no longer changes the choice, the bounds on b come
into force, and the method converges.
"""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError
from femfg.inverse.direct_method import AMPLIFICATION, DirectMethod, ReducedMisfit
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.fields import Fields
from femfg.inverse.laplace import LaplaceApproximation
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.misfit import Term
from femfg.inverse.preconditioners.low_rank import PenaltyHessian, SpectralHessian
from femfg.inverse.priors.matern import SpectralPrior
from femfg.inverse.setting import Setting
from femfg.inverse.unknowns import HELD
from femfg.solvers.state import History, State

#: For space and for time, the discretisation error of each term's prediction.
type Errors = dict[str, dict[Term, Array]]
type ModelError = Callable[[State], Errors | None]

_STAGES = 12
#: The direct method ends a stage, and the run, when a step is this share of the error bar.
_ROUGHLY, _CLOSELY = 0.3, 1e-3
#: Where it cannot come that close, this share will do. It adds 0.5 % to the error.
_NEARLY = 0.1
#: A stage reduces the method's change by this factor, or to this tolerance.
_REDUCTION, _LOOSE = 0.05, 1e-5
#: The choice has settled when it moves b by less than this many standard deviations.
_SETTLED = 0.25
#: Beyond the subspace, the prior is this much stiffer than the data are in its shortest modes.
_STIFFER = 100.0
#: Where the data are weak, it is at most this much stiffer than in the longest wave.
_STIFFEST = 1e6


class Bayesian:
    bayes: EmpiricalBayes

    def __init__(self, setting: Setting, model_error: ModelError | None) -> None:
        self._setting, self._model_error = setting, model_error
        self._prior, self._model = (
            SpectralPrior(),
            SpectralHessian(setting.unknowns, self._hessian_at),
        )
        #: The prior in force, as the summary gives it.
        self.chosen: dict[str, float] = {}
        #: What `model_error` gave last.
        self.errors: Errors | None = None

    def run(self, state: State, history: History, tolerance: float) -> bool:
        setting = self._setting
        # Far from the solution, the linearised game would send b from one bound to the other.
        setting.unknowns.bound(field=False)
        try:
            x = setting.unknowns.vector(state.obstacle, state.parameters)
            game = ReducedMisfit(setting.system, setting.unknowns, setting.misfit, setting.solver)
            state.adopt(game.solve(x, state, _LOOSE, _REDUCTION))
            self.bayes = EmpiricalBayes(setting, state.restart.choice)
            settled = self._settle(state, history, max(tolerance, _LOOSE))
        except BreakdownError as error:
            history.trouble, settled = str(error), False
        self._impose_bounds(state)
        if not settled:
            return False
        method = setting.start(self._objective(), state, history, first=False)
        if setting.method == "policy":
            return method.converge(tolerance)
        if not setting.system.calculus.lumped and method.converge(self._enough(tolerance)):
            return True
        if history.exhausted:
            return False
        # At a kink, as upwinding and bounds make them, the gradient never becomes small.
        history.trouble = None
        return method.converge(self._enough(tolerance, _NEARLY))

    def penalize(
        self,
        state: State,
        history: History,
        tolerance: float,
        total_variation: bool,
        gamma: float | None,
    ) -> tuple[bool, float]:
        """Go on to the solution under "h1" or "tv". γ is by default the one that comes closest."""
        setting, space, best = self._setting, self.bayes.reduced.subspace, self.bayes.best
        x = setting.unknowns.vector(state.obstacle, state.parameters)
        if gamma is None:
            gamma = LaplaceApproximation(setting, self.bayes, state).equivalent_weight()
            if total_variation:  # The two penalties pull alike at the typical slope.
                energy = space.spread(space.eigenvalues, 0.0) @ space.coordinates(x) ** 2
                gamma *= float(np.sqrt(energy / (space.knots * space.volume)))
        prior = setting.roughness(total_variation)
        prior.weight, history.context["regularization"] = (
            gamma / setting.misfit.normalization(),
            gamma,
        )
        hessian = self._hessian + np.diag(
            space.spread(np.arange(space.count) == 0, 0.0) * best.precision
        )
        short = np.median(np.diag(hessian)[space.shortest(1 / 4)]) / 4
        model = PenaltyHessian(setting.system.calculus, prior, space, hessian, float(short))
        model.linearize_prior(x)
        objective = Objective(setting.unknowns, setting.misfit, prior, model)
        return setting.start(objective, state, history).converge(self._enough(tolerance)), gamma

    def _settle(self, state: State, history: History, tolerance: float) -> bool:
        # Data that state no noise may be exact, so that the discretisation error is all they have.
        unstated = any(noise.free and not noise.stated for noise in self.bayes.noises)
        setting, unknowns, leapt = self._setting, self._setting.unknowns, False
        stages = _STAGES * (2 if unknowns.names else 1)
        for stage in range(stages):
            if stage == 1 or (stage and unstated and not leapt):
                self._measure(state)
            if self._revise(state, stage == stages - 1, leapt):
                break
            # The first weights are those of a flat b, and would send the parameters astray.
            if held := stage == 0 and setting.method == "direct":
                unknowns.boldness = HELD
            method = setting.start(self._objective(), state, history, unstated, first=stage == 0)
            converged = method.converge(self._enough(tolerance, _ROUGHLY), _REDUCTION)
            leapt = unstated and isinstance(method, DirectMethod) and method.leapt
            if held or not unstated:
                unknowns.boldness = 1.0
            if not converged:
                return False
        if stage > 1 and not unstated:
            self._measure(state)
        return True

    def _revise(self, state: State, final: bool, leapt: bool) -> bool:
        """Say whether the choice has settled."""
        bayes = self.bayes
        parts = list((self.errors or {}).values())
        whole = (
            {term: np.sum([p[term] for p in parts], axis=0) for term in parts[0]} if parts else None
        )
        moved = bayes.revise(state, whole, final)
        if settled := final or (moved < _SETTLED and bool(self.chosen) and not leapt):
            bayes.round_off()
        self._install(self._setting.unknowns.vector(state.obstacle, state.parameters))
        state.restart.choice = bayes.to_store()
        return settled

    def _install(self, x: Array) -> None:
        """Make the best posterior the prior of the fit, and its Hessian the preconditioner."""
        bayes = self.bayes
        space, best, dispersion = bayes.reduced.subspace, bayes.best, bayes.dispersion
        self._hessian = best.hessian * np.sqrt(np.outer(dispersion, dispersion))
        precision, shortest = dispersion * bayes.precision(), space.shortest(1 / 4)

        def rounded(stiffness: Array) -> Array:
            return precision[1] * 4 ** np.ceil(np.log(stiffness / precision[1]) / np.log(4))

        # Stiffer modes would be no closer to zero, but would leave no digits to place bounds with.
        stiff = rounded(np.maximum(_STIFFEST * precision[1], _STIFFER**2 * np.diag(self._hessian)))
        modes = space.spread(np.arange(space.count), 0) > 0
        precision[modes] = np.minimum(precision, stiff)[modes]
        stiffest = np.linalg.eigvalsh(self._hessian[np.ix_(shortest, shortest)])[-1]
        tail = rounded(max(precision[space.count - 1], _STIFFER * stiffest))
        self._prior.set(space, bayes.centre, precision, float(tail))
        self._model.set(self._prior, self._hessian, x)
        self.chosen = asdict(best.matern) | {"modes": space.count}

    def _objective(self) -> Objective:
        return Objective(self._setting.unknowns, self._setting.misfit, self._prior, self._model)

    def _impose_bounds(self, state: State) -> None:
        unknowns = self._setting.unknowns
        unknowns.bound(field=True)
        if len(unknowns.field_limits):
            if self._setting.level_is_free and not unknowns.positive:
                state.obstacle, _ = unknowns.levelled(state.obstacle)
            state.obstacle, _ = unknowns.split(unknowns.vector(state.obstacle, state.parameters))

    def _hessian_at(self, fields: Fields) -> Array:
        self.bayes.reduced.move_to(fields)
        return self.bayes.reduced.hessian(self._setting.misfit.terms)

    def _measure(self, state: State) -> None:
        self.errors = self._model_error(state) if self._model_error else None
        if self.errors is None:
            self._model_error = None

    def _enough(self, tolerance: float, share: float = _CLOSELY) -> float:
        """The direct method's tolerance is on x, which means nothing far below its error bar."""
        if self._setting.method == "policy":
            return tolerance
        best, size = self.bayes.best, self.bayes.reduced.subspace.field_size
        uncertain = np.sqrt(
            np.diag(best.covariance)[:size].sum() / self.bayes.reduced.subspace.volume
        )
        return max(tolerance, share / AMPLIFICATION * min(1.0, uncertain / best.matern.sigma))
