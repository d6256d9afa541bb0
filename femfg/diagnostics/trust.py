"""How far a fit can be trusted: its error bars and warnings."""

from dataclasses import replace

import numpy as np

from femfg.accuracy import of_fits
from femfg.activity import announce
from femfg.case.parameters import Values
from femfg.diagnostics.discretization import report_error
from femfg.diagnostics.found_parameters import matern_entry, report_fields, report_numbers
from femfg.diagnostics.report import Findings
from femfg.diagnostics.series_report import report_agreement
from femfg.errors import BreakdownError
from femfg.game.obstacle import Obstacle
from femfg.inverse.agreement import Agreement
from femfg.inverse.empirical_bayes import STAGES, Errors, whole
from femfg.inverse.fit import Fit
from femfg.inverse.posterior import ErrorBar, Posterior
from femfg.inverse.priors.weight_search import flattens
from femfg.results.contents import stored_as
from femfg.results.summary import Figures, Prior
from femfg.runtime import clock, parallel
from femfg.session import Session
from femfg.solvers.state import State

#: A statistical error above this is warned of, and above this, b is mostly the prior's.
_LARGE, _DROWNED = 0.5, 1.0
#: The data say nothing about a knot that keeps this share of its prior variance.
_IGNORANT = 0.8
#: Exact data that ask for a b this far beyond the bounds contradict them.
_CONFLICT = 0.02
_NO_GAUSSIAN = (
    "There is no error bar for b, because no Gaussian describes what total variation believes of "
    'edges. penalty = "auto" gives one.'
)
_BOUNDS = (
    "The bounds hold b against the data, which ask for values beyond inverse.lower or "
    "inverse.upper. Widen them, unless you are sure of them; then check the game."
)


class Diagnostics:
    def __init__(self, fit: Fit, state: State, report: Findings) -> None:
        self._fit, self._series, lead = fit, fit.series, fit.series.members[0]
        self._problem, self._system = lead.problem, lead.system
        self._state, self._report, self._figures = state, report, report.figures
        self._bar: ErrorBar | None = None
        self._agreement: Agreement | None = None
        #: What the discretisation error in space and in time does to b and the parameters.
        self._shifts: dict[str, tuple[Obstacle, Values]] = {}
        if state.restart.gauss_newton:
            report.notes.append("Gauss–Newton took over, as policy iteration did not settle.")
        self._figures |= _first_figures(fit, state)
        for name in self._figures["parameters"].keys() & fit.unknowns.names:
            self._figures["parameters"][name]["value"] = (
                state.parameters[name] if fit.plan.calibrates else None
            )

    def assess(self) -> None:
        """Find the error bar, before b is shifted to its conventional level."""
        fit, report = self._fit, self._report
        if flattens(fit.gamma, self._state.restart.curve):
            report.warnings.append(
                "The data show almost no shape of b above their noise, so the regularisation has "
                "flattened it. Unless b is nearly constant, it takes more readings or less noise."
            )
        if fit.bayes and not fit.bayes.settled:
            report.warnings.append(
                f"The choice of the prior and the noise had not settled after {STAGES} stages, and "
                "the last one was kept. The answer and its error bar depend on it more than they "
                "should. State the noise of the data, or check that the game can explain them."
            )
        if fit.plan.norm != "pointwise" or (fit.plan.nodal and not fit.gamma):
            self._without_noise()
            return
        if fit.plan.nodal and fit.prior == "tv":
            report.notes.append(_NO_GAUSSIAN)
            return
        announce("Computing the error bars")
        try:
            posterior = fit.posterior(self._state)
            self._bar = posterior.error_bar(optimal=fit.prior == "matern")
            if errors := fit.bayes.errors if fit.bayes else None:
                self._shift_by(posterior, errors)
                report.mesh_errors = whole(errors) or {}
            elif not fit.series.lead.share.recovers and any(
                map(of_fits.is_wanted, fit.series.members)
            ):
                report.warnings.append(
                    "The discretisation error could not be estimated, because the game fails on "
                    "another discretisation. The error bars leave it out."
                )
            if self._state.others:
                self._agreement = posterior.agreement(whole(errors))
        except BreakdownError as error:
            report.warnings.append(f"There is no error bar, because {error}.")
            return
        if fit.prior == "matern" and self._series.lead.share.recovers:
            self._figures["regularization"] = parallel.on_root(
                self._system.comm, posterior.equivalent_weight
            )

    def report(self, session: Session) -> None:
        """For the obstacle as it is handed out."""
        fit = self._fit
        if self._bar is not None:
            self._report_parameters(self._bar)
        elif self._fit.plan.calibrates:
            report_numbers(self._report, self._series, self._state, None)
        if self._agreement is not None:
            report_agreement(self._report, self._series, self._agreement)
        if not self._series.lead.share.recovers:
            return
        if self._bar is not None:
            self._report_bar(self._bar)
        if any(map(of_fits.is_wanted, self._series.members)):
            with clock.paused():
                arguments = self._problem, session, self._system, fit, self._state
                shifts = {part: obstacle.rows for part, (obstacle, _) in self._shifts.items()}
                errors = (shifts or None) if fit.bayes else of_fits.by_inversion(*arguments)
            report_error(
                self._problem, self._system, self._state.obstacle.rows, errors,
                self._figures["statistical_error"] or 0.0, self._report,
            )  # fmt: skip
        parts = self._figures["statistical_error"], self._figures["discretization_error"]
        if parts[0] is not None:
            self._figures["stated_error"] = float(np.hypot(parts[0], parts[1] or 0.0))

    def _without_noise(self) -> None:
        fit, state, unknown = self._fit, self._state, self._fit.unknowns
        if not (fit.plan.noisy or fit.gamma):
            self._figures["statistical_error"] = 0.0
        else:
            self._report.notes.append(
                "There is no error bar, because the data are compared as exact fields, under a "
                'regularization that was given. State their noise, or set it to "auto".'
            )
        x = unknown.vector(state.obstacle, state.parameters)
        active = parallel.anywhere(unknown.comm, unknown.on_bounds(x))
        if fit.plan.norm == "whitened" and active:
            beyond = 2 * self._series.misfit(state) / self._system.calculus.volume
            if np.sqrt(beyond) > _CONFLICT * unknown.size(state.obstacle):
                self._report.warnings.append(_BOUNDS)

    @clock.paused()
    def _shift_by(self, posterior: Posterior, errors: Errors) -> None:
        unknown, obstacle = self._fit.unknowns, self._state.obstacle
        self._shifts = {p: unknown.change(obstacle, -posterior.shift(e)) for p, e in errors.items()}

    def _report_parameters(self, bar: ErrorBar) -> None:
        series, bayes, errors = self._series, self._fit.bayes, bar.parameters
        shifts = [values for _, values in self._shifts.values()]
        for bias in ([values[name] for name in series.unknowns.names] for values in shifts):
            errors = replace(errors, rest=errors.rest + np.outer(bias, bias))
        if unchecked := bar.unchecked and self._fit.plan.calibrates:
            self._report.warnings.append(
                "There is no error bar, because the unknowns can meet so few readings exactly, and "
                "nothing is left to tell their noise. State it in data.sigma, or add readings."
            )
        report_numbers(self._report, series, self._state, None if unchecked else errors)
        chosen = bayes.hyperparameters if bayes and self._fit.prior == "matern" else None
        report_fields(self._report, series, self._state, bar, chosen, shifts)

    def _report_bar(self, bar: ErrorBar) -> None:
        fit, report, state = self._fit, self._report, self._state
        rows = fit.unknowns.of_obstacle
        bar = replace(bar, std=bar.std[rows], deviations=bar.deviations[:, rows])
        report.warnings += [_BOUNDS] * bar.conflict
        if fit.prior == "tv":
            report.notes.append(_NO_GAUSSIAN)
            return
        rms = self._system.calculus.rms
        sizes = [
            np.linalg.norm([rms(row) for row in rows]) for rows in (bar.std, state.obstacle.rows)
        ]
        error = self._figures["statistical_error"] = float(
            sizes[0] / max(sizes[1], 1e-6 * sizes[0])
        )
        report.fields[stored_as("obstacle", "std")] = bar.std
        report.fields[stored_as("obstacle", "deviations")] = np.concatenate(bar.deviations)
        self._remark_on(bar, error)

    def _remark_on(self, bar: ErrorBar, error: float) -> None:
        fit, report, state = self._fit, self._report, self._state
        if error > _LARGE and (visited := self._where_the_crowd_is(bar)) < _LARGE:
            report.notes.append(
                f"The error of b lies mostly where few agents go. Weighted by the crowd, it is "
                f"{visited:.0%}."
            )
        elif error > _LARGE:
            drowned = error > _DROWNED and fit.unknowns.transform.linear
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
                for knot in np.unique(
                    np.resize(state.obstacle.knots, len(bar.std))[bar.ignorance > _IGNORANT]
                )
            ]
        x = fit.unknowns.vector(state.obstacle, state.parameters)
        if parallel.anywhere(self._system.comm, fit.unknowns.on_bounds(x)):
            report.notes.append(
                "Some bounds are active. The error bar ignores them, so it errs on the safe side."
            )

    def _where_the_crowd_is(self, bar: ErrorBar) -> float:
        system, state, crowd = self._system, self._state, self._system.space.zeros()
        for experiment, own in zip(self._series.experiments, state.each, strict=True):
            if experiment.share.recovers:
                visits = (experiment.system.grid.dt @ own.fields.density.stages).clip(0)
                visits = experiment.system.apart(visits).sum(axis=0)
                crowd += experiment.share.transfer.transpose(
                    experiment.system.calculus.nodal_volumes * visits
                ).clip(0)
        sums = [(rows**2 @ crowd).sum() for rows in (bar.std, state.obstacle.rows)]
        variance, size = parallel.total(system.comm, sums)
        return float(np.sqrt(variance / size))


def _first_figures(fit: Fit, state: State) -> Figures:
    """The summary's entries on the method and on trust, for a run that has not converged."""
    settings, bayes = fit.series.members[0].problem.case.inverse, fit.bayes
    limits = Prior(positive=settings.positive, lower=settings.lower, upper=settings.upper)
    prior = None
    if fit.prior != "matern":
        prior = Prior(kind=fit.prior) | limits if fit.prior else None
    elif bayes and (chosen := bayes.hyperparameters) and chosen.materns:
        prior = matern_entry(chosen.materns[0]) | limits | {"modes": bayes.choice.subspace.count}
        if fit.unknowns.tides.any():
            prior["change"] = chosen.smoothing[-1]
    return {
        "method": fit.plan.method,
        "regularization": fit.gamma,
        "regularization_criterion": fit.plan.criterion,
        "regularization_curve": state.restart.curve,
        "prior": prior,
        "statistical_error": None,
        "discretization_error": None,
        "stated_error": None,
    }
