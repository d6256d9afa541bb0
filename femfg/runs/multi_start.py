"""With unknown parameters, a fit starts from the best of a few rough fits on a coarse grid."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.errors import InputError
from femfg.game.system import System
from femfg.inverse.calibration import Calibration
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.inversion import Inversion
from femfg.inverse.starts import DECISIVE, Optimum, distinct, other_guesses
from femfg.runs.grid_transfer import GridTransfer
from femfg.runs.other_grids import coarse_grids
from femfg.runs.report import Report
from femfg.runs.session import Session
from femfg.solvers.history import History
from femfg.solvers.state import State

#: A rough fit takes so many steps at most.
_STEPS = 25

type Fit = Inversion | Calibration
type Explore = Callable[[State, History, list[Optimum]], Optimum | None]


def start_from_the_best(
    problem: Problem, session: Session, inversion: Inversion, state: State
) -> None:
    """`state` is left as it is if no start leads anywhere."""
    plan, transform = replace(inversion.plan, method="gauss-newton"), inversion.unknowns.transform
    if (rough := _on_a_coarse_grid(problem, session, partial(Inversion, plan=plan))) is None:
        return
    explore = EmpiricalBayes(rough.experiment, rough.plan, None).explore
    if best := _best_start(session, inversion, rough, explore, state):
        # In the entries of x, so that interpolation keeps a positive b positive.
        transfer = GridTransfer(rough.experiment.system.space, inversion.experiment.system.space)
        rows = transform.values(transfer(transform.entries(best.obstacle.rows)))
        state.obstacle = state.obstacle.like(rows)


def start_calibration(problem: Problem, session: Session, fit: Calibration, state: State) -> None:
    """The same for parameters alone."""
    if rough := _on_a_coarse_grid(problem, session, partial(Calibration, plan=fit.plan)):
        _best_start(session, fit, rough, rough.explore, state)
    state.obstacle, _ = fit.unknowns.split(fit.unknowns.vector(state.obstacle, state.parameters))


def _on_a_coarse_grid[T](
    problem: Problem, session: Session, make: Callable[[System, Problem], T]
) -> T | None:
    for coarse in coarse_grids(problem):
        with suppress(InputError):  # Such as a door that falls between the coarse nodes.
            return make(session.discretize(coarse), coarse)
    return None


def _best_start(
    session: Session, fine: Fit, rough: Fit, explore: Explore, state: State
) -> State | None:
    """Move `state` to it, and return it as it is on the coarse grid."""
    system, coarse = fine.experiment.system, rough.experiment.system
    guesses = [state.parameters, *other_guesses(system, fine.unknowns.names)]
    optima: list[Optimum | None] = []
    for number, guess in enumerate(guesses, 1):
        announce(f"Trying other guesses on a coarse grid: {number} of {len(guesses)}")
        start = replace(rough.first_state(), parameters=guess)
        optima.append(explore(start, session.aside(_STEPS), list(filter(None, optima))))
    if not any(optima):
        return None
    best, *others = distinct([optimum for optimum in optima if optimum])
    state.adopt(GridTransfer(coarse.space, system.space).state(best.state, coarse, system))
    guessed = optima[0].state.parameters if optima[0] else None
    state.restart.choice = best.state.restart.choice
    state.restart.optima = [
        {"parameters": other.state.parameters, "excess": other.objective - best.objective,
         "guessed": bool(guessed and other.is_at(guessed) and not best.is_at(guessed))}
        for other in others
    ]  # fmt: skip
    return best.state


def report_optima(state: State, report: Report) -> None:
    for other in state.restart.optima:
        where = ", ".join(f"{name} = {value:.3g}" for name, value in other["parameters"].items())
        text = (
            f"Starts on a coarse grid ended at different optima. Another lies near {where}, with a "
            f"negative log-posterior that is higher by {max(other['excess'], 0):.2g}."
        )
        if other["guessed"]:
            report.warnings.append(
                f"{text} Your guesses led there, and the fit went on from the better one. "
                "There may be more: try other guesses, and bound the parameters."
            )
        elif other["excess"] < DECISIVE:
            report.warnings.append(
                f"{text} The error bars leave it out. Bound the parameters, or add data."
            )
        else:
            report.notes.append(text)
