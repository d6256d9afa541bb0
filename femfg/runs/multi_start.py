"""With unknown parameters, a fit starts from the best of a few rough fits on a coarse grid."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from femfg.accuracy.grid_transfer import interpolated_state
from femfg.accuracy.other_grids import coarse_grids
from femfg.activity import announce
from femfg.diagnostics.report import Findings
from femfg.errors import InputError
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.inverse.calibration import Calibration
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.inversion import Inversion
from femfg.inverse.member import Member
from femfg.inverse.series import Series, together
from femfg.inverse.starts import DECISIVE, Optimum, distinct, other_guesses
from femfg.session import Session
from femfg.solvers.history import History
from femfg.solvers.state import State

#: A rough fit takes so many steps at most.
_STEPS = 25

type Explore = Callable[[State, History, list[Optimum]], Optimum | None]


def start_from_the_best(session: Session, inversion: Inversion, state: State) -> None:
    """`state` is left as it is if no start leads anywhere."""
    plan, series = replace(inversion.plan, method="gauss-newton"), inversion.series
    if (rough := _on_a_coarse_grid(series.members, session, partial(Inversion, plan=plan))) is None:
        return
    explore = EmpiricalBayes(rough.series, rough.plan, None).explore
    if (
        best := _best_start(session, series, rough.series, explore, state)
    ) and series.lead.share.recovers:
        # In the entries of x, so that interpolation keeps a positive b positive.
        transfer, transform = (
            MeshTransfer(rough.series.system.space, series.system.space),
            series.unknowns.transform,
        )
        rows = transform.values(transfer(transform.entries(best.obstacle.rows)))
        state.obstacle = state.obstacle.like(rows)


def start_calibration(session: Session, fit: Calibration, state: State) -> None:
    """The same for parameters alone."""
    if rough := _on_a_coarse_grid(fit.series.members, session, partial(Calibration, plan=fit.plan)):
        _best_start(session, fit.series, rough.series, rough.explore, state)
    fit.series.give(state, fit.series.vector(state))


def _on_a_coarse_grid[T](
    members: Sequence[Member], session: Session, make: Callable[[list[Member]], T]
) -> T | None:
    grids = [list(coarse_grids(member.problem)) for member in members]
    for level in range(-max(map(len, grids)), 0):
        with suppress(InputError):  # Such as a door that falls between the coarse nodes.
            coarse: list[Member] = []
            for member, own in zip(members, grids, strict=True):
                problem, others = own[max(level, -len(own))], [each.system for each in coarse]
                coarse.append(Member(member.name, problem, session.discretize(problem, others)))
            return make(coarse)
    return None


def _best_start(
    session: Session, fine: Series, rough: Series, explore: Explore, state: State
) -> State | None:
    """Move `state` to it, and return it as it is on the coarse grid."""
    guesses = [{}, *other_guesses(fine.unknowns)]
    optima: list[Optimum | None] = []
    for number, guess in enumerate(guesses, 1):
        announce(f"Trying other guesses on a coarse grid: {number} of {len(guesses)}")
        start = rough.first_state()
        start.parameters |= guess
        optima.append(explore(start, session.aside(_STEPS), list(filter(None, optima))))
    if not any(optima):
        return None
    best, *others = distinct([optimum for optimum in optima if optimum])
    systems = [[member.system for member in series.members] for series in (rough, fine)]
    state.adopt(
        together(
            [
                interpolated_state(own, source, target, MeshTransfer(source.space, target.space))
                for own, source, target in zip(best.state.each, *systems, strict=True)
            ]
        )
    )
    guessed = optima[0].state.parameters if optima[0] else None
    state.restart.choice = best.state.restart.choice
    state.restart.optima = [
        {"parameters": {name: other.state.parameters[name] for name in other.stds},
         "excess": other.objective - best.objective,
         "guessed": bool(guessed and other.is_at(guessed) and not best.is_at(guessed))}
        for other in others
    ]  # fmt: skip
    return best.state


def report_optima(state: State, report: Findings) -> None:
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
