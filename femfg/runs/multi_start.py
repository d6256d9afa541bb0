"""With unknown parameters, a fit starts from the best of a few rough fits on a coarse grid."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from femfg.accuracy.grid_transfer import interpolated_state
from femfg.accuracy.other_grids import coarse_grids
from femfg.activity import announce
from femfg.errors import InputError
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.fit import Fit
from femfg.inverse.guesses import felt_guesses, outgrown_guesses, usable_diffusions
from femfg.inverse.member import Member
from femfg.inverse.plan import Plan
from femfg.inverse.series import Series, together
from femfg.inverse.starts import Optimum, distinct, other_guesses
from femfg.session import Session
from femfg.solvers.state import State

#: A rough fit takes so many steps at most.
_STEPS = 25


def choose_start(session: Session, fit: Fit, state: State) -> Fit:
    """Move `state` there, and return the fit with guesses that suit it."""
    members, plan = fit.series.members, replace(fit.plan, method="gauss-newton")
    guesses = state.restart.guesses = usable_diffusions(fit.series)
    if (rough := _on_a_coarse_grid(session, members, plan, guesses)) is None:
        return fit
    raised, solved = felt_guesses(rough)
    if raised:
        guesses |= raised
        rough = _on_a_coarse_grid(session, members, plan, guesses) or rough
    optima = _optima(session, rough, plan, raised, solved)
    if optima:
        best, *others = distinct([optimum for optimum in optima if optimum])
        guesses |= (outgrown := outgrown_guesses(rough, best.state.parameters))
    if guesses:
        state.adopt((fit := with_guesses(session, fit, guesses)).series.first_state())
    if not optima:
        return fit
    _refine(best.state, rough, fit.series, state)
    guessed = optima[0].state.parameters if optima[0] else None
    if not outgrown.keys() & rough.unknowns.curves:  # Their smoothing has the unit of their guess.
        state.restart.choice = best.state.restart.choice
    state.restart.optima = [
        {"parameters": {name: other.state.parameters[name] for name in other.stds},
         "excess": other.cost - best.cost,
         "guessed": bool(guessed and other.is_at(guessed) and not best.is_at(guessed))}
        for other in others
    ]  # fmt: skip
    return fit


def with_guesses(session: Session, fit: Fit, guesses: Mapping[str, float]) -> Fit:
    members = []
    for member in fit.series.members:
        problem = member.problem.guessing(guesses)
        members.append(Member(member.name, problem, session.discretize(problem, [member.system])))
    return Fit(members, fit.plan)


def _on_a_coarse_grid(
    session: Session, members: Sequence[Member], plan: Plan, guesses: Mapping[str, float]
) -> Series | None:
    grids = [list(coarse_grids(member.problem.guessing(guesses))) for member in members]
    for level in range(-max(map(len, grids)), 0):
        with suppress(InputError):  # Such as a door that falls between the coarse nodes.
            coarse: list[Member] = []
            for member, own in zip(members, grids, strict=True):
                problem, others = own[max(level, -len(own))], [each.system for each in coarse]
                coarse.append(Member(member.name, problem, session.discretize(problem, others)))
            return Series(coarse, plan)
    return None


def _optima(
    session: Session, rough: Series, plan: Plan, raised: Collection[str], solved: State | None
) -> list[Optimum | None]:
    """From the guesses, for which the game may be `solved`, and from others. Empty if all fail."""
    guesses, optima = [{}, *other_guesses(rough.unknowns, raised)], list[Optimum | None]()
    explore = EmpiricalBayes(rough, plan, None).explore
    for number, guess in enumerate(guesses if guesses[1:] or plan.calibrates else (), 1):
        announce(f"Trying other guesses on a coarse grid: {number} of {len(guesses)}")
        start = (
            solved if solved and plan.calibrates and not (guess or raised) else rough.first_state()
        )
        start.parameters |= guess
        optima.append(explore(start, session.aside(_STEPS), list(filter(None, optima))))
    return optima if any(optima) else []


def _refine(found: State, rough: Series, fine: Series, state: State) -> None:
    """Move `state` to what was `found` on the coarse grid."""
    systems = [[member.system for member in series.members] for series in (rough, fine)]
    transfers = [MeshTransfer(a.space, b.space) for a, b in zip(*systems, strict=True)]
    state.adopt(together(list(map(interpolated_state, found.each, *systems, transfers))))
    if fine.lead.share.recovers:
        # In the entries of x, so that interpolation keeps a positive b positive.
        transform = fine.unknowns.transform
        rows = transform.values(transfers[0](transform.entries(found.obstacle.rows)))
        state.obstacle = state.obstacle.like(rows)
    else:
        fine.give(state, fine.vector(state))
