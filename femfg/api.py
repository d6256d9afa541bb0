"""The public verbs. All ranks of `comm` must call them together, with the same arguments."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from femfg.case.case import Case
from femfg.case.data import Data
from femfg.case.game import Game
from femfg.case.series import series_faults
from femfg.case.settings import Inverse, Output, Solver, Time
from femfg.case.space import Space
from femfg.data.inputs import load_problem
from femfg.data.problem import Problem
from femfg.design.run import optimize_problem
from femfg.errors import InputError, named
from femfg.forecasts.run import forecast_case
from femfg.plots.report.notebook import followed_in_notebooks
from femfg.results.series import lead_of
from femfg.runs.invert import invert_problem, invert_problems
from femfg.runs.solve import solve_problem
from femfg.runs.taylor import taylor_orders
from femfg.runtime.parallel import WORLD, Comm, together
from femfg.session import Session
from femfg.solution import Solution

_INVERSE, _SOLVER, _OUTPUT = Inverse(), Solver(), Output()


@followed_in_notebooks
def solve(
    game: Game,
    space: Space,
    time: Time,
    *,
    solver: Solver = _SOLVER,
    output: Output = _OUTPUT,
    comm: Comm = WORLD,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> Solution:
    """Solve the game, by policy iteration or by Newton's method.

    `progress` is called on every rank with the record of each iteration.

    Raises:
        InputError: The game, or a file that it names, cannot be used.
        NotConvergedError: The iteration stopped short. Its `solution` is the last iterate.
    """
    case = Case(game, space, time, solver=solver, output=output)
    return solve_problem(_load(case, comm, inverting=False), Session(comm, progress))


@followed_in_notebooks
def invert(
    game: Game,
    space: Space,
    time: Time,
    data: Data | Sequence[Data],
    *,
    inverse: Inverse = _INVERSE,
    solver: Solver = _SOLVER,
    output: Output = _OUTPUT,
    comm: Comm = WORLD,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> Solution:
    """Recover the obstacle and the parameters. Read `summary["warnings"]` before you trust them.

    Unless `inverse.obstacle` is "given", `game.obstacle` only scores the answer and makes synthetic
    data. It raises as `solve` does.
    """
    case = Case(game, space, time, _blocks(data), inverse, solver, output)
    return invert_problem(_load(case, comm, inverting=True), Session(comm, progress))


@followed_in_notebooks
def invert_jointly(
    cases: Mapping[str, Case],
    *,
    comm: Comm = WORLD,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> dict[str, Solution]:
    """Fit several experiments at once, and return a `Solution` for each name.

    Unknowns of one name are one unknown, and b is shared unless it is "given". It raises as `solve`
    does, but the `solution` of the error is such a dictionary too.
    """
    if not isinstance(cases, Mapping) or not all(
        isinstance(name, str) and name and isinstance(case, Case) for name, case in cases.items()
    ):
        raise InputError(
            'cases should be a dictionary of names and cases: {"thin": Case(...), ...}.'
        )
    if faults := list(series_faults(cases)):
        raise InputError("\n".join(faults))
    problems = {}
    for name, case in cases.items():
        with named(name):
            problems[name] = _load(replace(case, data=_blocks(case.data)), comm, inverting=True)
    return invert_problems(problems, Session(comm, progress))


@followed_in_notebooks
def forecast(
    found: Solution | Mapping[str, Solution],
    game: Game,
    space: Space,
    time: Time,
    data: Data | Sequence[Data] | None = None,
    *,
    draws: int = 50,
    seed: int = 0,
    solver: Solver = _SOLVER,
    output: Output = _OUTPUT,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> Solution:
    """Solve another case with what `invert` or `invert_jointly` has `found`, on the same ranks.

    Unknown parameters are matched by name. b is the one that was recovered, or else
    `game.obstacle`. `data` are scored, and never fitted. The band comes from so many `draws` of the
    posterior. It raises as `solve` does.
    """
    if isinstance(found, Mapping):
        with suppress(KeyError, StopIteration, AttributeError):
            found = lead_of(found, next(iter(found.values())).summary)
    if not isinstance(found, Solution):
        raise InputError(
            "found should be the Solution of a fit: from invert, invert_jointly or load."
        )
    case = Case(game, space, time, _blocks(data or ()), solver=solver, output=output)
    session = Session(found._contents.space.comm, progress)
    return forecast_case(found._contents, case, session, draws, seed)


@followed_in_notebooks
def optimize(
    game: Game,
    space: Space,
    time: Time,
    name: str,
    *,
    solver: Solver = _SOLVER,
    output: Output = _OUTPUT,
    comm: Comm = WORLD,
    progress: Callable[[dict[str, Any]], None] | None = None,
) -> Solution:
    """Choose the unknown parameters, within their bounds, so that the game minimises a number.

    `name` is an aggregate, which is integrated over time, or "mean_cost". The minimum is a local
    one. It raises as `solve` does, also if there is no minimum.
    """
    case = Case(game, space, time, solver=solver, output=output)
    problem = together(comm, lambda: load_problem(case, False, str(name)))
    return optimize_problem(problem, Session(comm, progress))


def taylor_test(
    game: Game,
    space: Space,
    time: Time,
    data: Data | Sequence[Data],
    *,
    inverse: Inverse = _INVERSE,
    comm: Comm = WORLD,
) -> list[float]:
    """Check the adjoint gradient that `invert` would use, for example with a custom H or F.

    Returns the orders of the Taylor remainder of the misfit as a step is halved three times.
    They are close to 2 if the gradient is exact, and to 1 if it is not.
    """
    case = Case(game, space, time, _blocks(data), inverse)
    return taylor_orders(_load(case, comm, inverting=True), Session(comm))


def _blocks(data: Data | Sequence[Data]) -> tuple[Data, ...]:
    return (data,) if isinstance(data, Data) else tuple(data)


def _load(case: Case, comm: Comm, inverting: bool | None) -> Problem:
    return together(comm, lambda: load_problem(case, inverting))
