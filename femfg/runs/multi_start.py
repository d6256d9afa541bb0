"""With unknown parameters, a fit starts from the best of a few rough fits on a coarse grid."""

from dataclasses import replace

from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.errors import InputError
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.inversion import Inversion
from femfg.inverse.starts import DECISIVE, Optimum, distinct, other_guesses
from femfg.runs.grid_transfer import GridTransfer
from femfg.runs.other_grids import coarse_grids
from femfg.runs.report import Report
from femfg.runs.session import Session
from femfg.solvers.state import State

#: A rough fit takes so many steps at most.
_STEPS = 25


def start_from_the_best(
    problem: Problem, session: Session, inversion: Inversion, state: State
) -> None:
    """`state` is left as it is if no start leads anywhere."""
    system = inversion.experiment.system
    for coarse_problem in coarse_grids(problem):
        try:
            coarse = session.discretize(coarse_problem)
            rough = Inversion(
                coarse, coarse_problem, replace(inversion.plan, method="gauss-newton")
            )
            break
        except InputError:  # Such as a door that falls between the coarse nodes.
            continue
    else:
        return
    bayes = EmpiricalBayes(rough.experiment, rough.plan, None)
    guesses = [state.parameters, *other_guesses(system, inversion.unknowns.names)]
    starts = [replace(rough.first_state(), parameters=guess) for guess in guesses]
    optima: list[Optimum | None] = []
    for number, start in enumerate(starts, 1):
        announce(f"Trying other guesses on a coarse grid: {number} of {len(starts)}")
        optima.append(bayes.explore(start, session.aside(_STEPS), list(filter(None, optima))))
    if not any(optima):
        return
    found = distinct([optimum for optimum in optima if optimum])
    best, transfer = found[0], GridTransfer(coarse.space, system.space)
    carried = transfer.state(best.state, coarse, system)
    # In the entries of x, so that interpolation keeps a positive b positive.
    entries = inversion.unknowns.transform.entries(best.state.obstacle.rows)
    rows = inversion.unknowns.transform.values(transfer(entries))
    state.adopt(replace(carried, obstacle=carried.obstacle.like(rows)))
    state.restart.choice = bayes.choice.to_store()
    guessed = optima[0].state.parameters if optima[0] else None
    state.restart.optima = [
        {"parameters": other.state.parameters, "excess": other.objective - best.objective,
         "guessed": bool(guessed and other.is_at(guessed) and not best.is_at(guessed))}
        for other in found[1:]
    ]  # fmt: skip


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
