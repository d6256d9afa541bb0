"""How far a converged inversion can be trusted: its error bars and warnings."""

from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.case.game import unknowns
from femfg.data.problem import Problem
from femfg.errors import BreakdownError
from femfg.game.system import System
from femfg.inverse.empirical_bayes import STAGES, Errors
from femfg.inverse.inversion import Inversion
from femfg.inverse.laplace import ErrorBar, LaplaceApproximation
from femfg.inverse.priors.weight_search import flattens
from femfg.runs import error_estimate
from femfg.runs.report import Report
from femfg.runs.session import Session
from femfg.runtime import clock, parallel
from femfg.solvers.state import State

#: A statistical error above this is warned of, and above this, b is mostly the prior's.
_LARGE, _DROWNED = 0.5, 1.0
#: The data say nothing about a knot that keeps this share of its prior variance.
_IGNORANT = 0.8
#: Exact data that ask for a b this far beyond the bounds contradict them.
_CONFLICT = 0.02
_BOUNDS = (
    "The bounds hold b against the data, which ask for values beyond inverse.lower or "
    "inverse.upper. Widen them, unless you are sure of them; then check the game."
)


class Diagnostics:
    def __init__(
        self, problem: Problem, system: System, inversion: Inversion, state: State, report: Report
    ) -> None:
        self._problem, self._system, self._inversion = problem, system, inversion
        self._state, self._report, self._figures = state, report, report.figures
        self._posterior: LaplaceApproximation | None = None
        self._bar: ErrorBar | None = None
        self._shifts: dict[str, Array] | None = None

    def assess(self) -> None:
        """Find the error bar, before b is shifted to its conventional level."""
        inversion, report = self._inversion, self._report
        if flattens(inversion.gamma, self._state.restart.curve):
            report.warnings.append(
                "The data show almost no shape of b above their noise, so the regularisation has "
                "flattened it. Unless b is nearly constant, it takes more readings or less noise."
            )
        if inversion.bayes and not inversion.bayes.settled:
            report.warnings.append(
                f"The choice of the prior and the noise had not settled after {STAGES} stages, and "
                "the last one was kept. b and its error bar depend on it more than they should. "
                "State the noise of the data, or check that the game can explain them."
            )
        if inversion.plan.norm != "pointwise":
            self._without_noise()
            return
        announce("Computing the error bars")
        try:
            self._posterior = posterior = inversion.posterior(self._state)
            self._bar = posterior.error_bar(optimal=inversion.prior == "matern")
            if inversion.bayes and inversion.bayes.errors:
                self._shift_by(posterior, inversion.bayes.errors)
        except BreakdownError as error:
            report.warnings.append(f"There is no error bar, because {error}.")
            return
        if inversion.prior == "matern":
            self._figures["regularization"] = parallel.on_root(
                self._system.comm, posterior.equivalent_weight
            )

    def report(self, session: Session) -> None:
        """For the obstacle as it is handed out."""
        case, inversion = self._problem.case, self._inversion
        if self._bar is not None:
            self._report_bar(self._bar)
        if case.inverse.estimate_error and not all(block.synthetic for block in case.data):
            with clock.paused():
                arguments = self._problem, session, self._system, inversion, self._state
                errors = (
                    self._shifts if inversion.bayes else error_estimate.by_inversion(*arguments)
                )
            error_estimate.report_error(
                self._problem, self._system, self._state.obstacle.rows, errors,
                self._figures["statistical_error"] or 0.0, self._report,
            )  # fmt: skip
        parts = [self._figures[key] for key in ("statistical_error", "discretization_error")]
        if parts[0] is not None:
            self._figures["stated_error"] = float(np.hypot(parts[0], parts[1] or 0.0))

    def _without_noise(self) -> None:
        inversion, state, unknown = self._inversion, self._state, self._inversion.unknowns
        if not (inversion.plan.noisy or inversion.gamma):
            self._figures["statistical_error"] = 0.0
        else:
            self._report.notes.append(
                "There is no error bar, because the data are compared as exact fields, under a "
                'regularization that was given. State their noise, or set it to "auto".'
            )
        x = unknown.vector(state.obstacle, state.parameters)
        active = parallel.anywhere(unknown.comm, unknown.on_bounds(x))
        if inversion.plan.norm == "whitened" and active:
            beyond = 2 * inversion.misfit.at(state.fields).value / self._system.calculus.volume
            if np.sqrt(beyond) > _CONFLICT * unknown.size(state.obstacle):
                self._report.warnings.append(_BOUNDS)

    @clock.paused()
    def _shift_by(self, posterior: LaplaceApproximation, errors: Errors) -> None:
        """What the discretisation error of the predictions does to b and the parameters."""
        unknown, obstacle = self._inversion.unknowns, self._state.obstacle
        changes = {
            part: unknown.change(obstacle, -posterior.shift(e)) for part, e in errors.items()
        }
        self._shifts = {part: change.rows for part, (change, _) in changes.items()}
        assert self._bar is not None
        for name, std in self._bar.parameters.items():
            biases = [numbers[name] for _, numbers in changes.values()]
            self._bar.parameters[name] = std and float(np.linalg.norm([std, *biases]))

    def _report_bar(self, bar: ErrorBar) -> None:
        inversion, report, state = self._inversion, self._report, self._state
        report.warnings += [_BOUNDS] * bar.conflict
        for name, std in bar.parameters.items():
            if std is None:
                report.warnings.append(
                    f"These data cannot tell {name} from b: a change of b would explain any other "
                    "value as well. Make it a constant, or add data of another kind."
                )
            else:
                self._figures["parameters"][name] = {"value": state.parameters[name], "std": std}
        if bar.parameters:
            stated = np.array([std or 0.0 for std in bar.parameters.values()]) ** 2
            of_grids = (stated - np.diag(bar.rest) - (bar.shared**2).sum(axis=0)).clip(0)
            report.keep_parameters(
                inversion.unknowns, state, bar.shared, bar.rest + np.diag(of_grids)
            )
        if inversion.prior == "tv":
            report.notes.append(
                "There is no error bar for b, because no Gaussian describes what total variation "
                'believes of edges. penalty = "auto" gives one.'
            )
            return
        rms = self._system.calculus.rms
        sizes = [
            np.linalg.norm([rms(row) for row in rows]) for rows in (bar.std, state.obstacle.rows)
        ]
        error = self._figures["statistical_error"] = float(
            sizes[0] / max(sizes[1], 1e-6 * sizes[0])
        )
        report.fields["obstacle_std"] = bar.std
        report.fields["deviations"] = np.concatenate(bar.deviations)
        self._remark_on(bar, error)

    def _remark_on(self, bar: ErrorBar, error: float) -> None:
        inversion, report, state = self._inversion, self._report, self._state
        if error > _LARGE and (visited := self._where_the_crowd_is(bar)) < _LARGE:
            report.notes.append(
                f"The error of b lies mostly where few agents go. Weighted by the crowd, it is "
                f"{visited:.0%}."
            )
        elif error > _LARGE:
            drowned = error > _DROWNED and inversion.unknowns.transform.linear
            report.warnings.append(
                "The noise drowns the shape of b, and has flattened it. "
                * drowned
                + f"The statistical error of b is about {error:.0%}, so trust only features that "
                "stand out of obstacle_std. More readings help, above all where it is largest."
            )
        if state.obstacle.knots is not None:
            report.warnings += [
                f"The data say next to nothing about b at the knot t = {knot:g}, so b there is the "
                "prior's. Remove that knot, or add data from shortly before it."
                for knot in state.obstacle.knots[bar.ignorance > _IGNORANT]
            ]
        x = inversion.unknowns.vector(state.obstacle, state.parameters)
        if parallel.anywhere(self._system.comm, inversion.unknowns.on_bounds(x)):
            report.notes.append(
                "Some bounds are active. The error bar ignores them, so it errs on the safe side."
            )

    def _where_the_crowd_is(self, bar: ErrorBar) -> float:
        system, state = self._system, self._state
        visits = (system.grid.dt @ state.fields.density.stages).clip(0)
        crowd = system.calculus.nodal_volumes * visits
        sums = [(rows**2 @ crowd).sum() for rows in (bar.std, state.obstacle.rows)]
        variance, size = parallel.total(system.comm, sums)
        return float(np.sqrt(variance / size))


def first_figures(problem: Problem, inversion: Inversion) -> dict[str, Any]:
    """The summary's entries on trust, as they stand for a run that has not converged."""
    settings = problem.case.inverse
    limits = {"positive": settings.positive, "lower": settings.lower, "upper": settings.upper}
    prior: dict[str, Any] | None = None
    if inversion.prior != "matern":
        prior = {"kind": inversion.prior, **limits} if inversion.prior else None
    elif inversion.bayes and inversion.bayes.chosen:
        prior = {"kind": "matern", **limits, **inversion.bayes.chosen}
    return {
        "prior": prior,
        "parameters": {name: {"value": None, "std": None} for name in unknowns(problem.case.game)},
        "statistical_error": None,
        "discretization_error": None,
        "stated_error": None,
    }
