"""Independent tasks on games, which `Helpers` share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from femfg.fem.linear.step_loop import Work
from femfg.game.linearization import Equations
from femfg.runtime.helpers import Task

type GameTask[T] = Task[Equations, T]


def share[T](tasks: Sequence[GameTask[T]]) -> list[T]:
    """Their results. A game's `work` counts the sweeps of its twins too."""
    if not tasks:
        return []
    helpers = tasks[0][0].system.helpers
    results = helpers.map([(game, partial(_counted, work)) for game, work in tasks])
    for number, ((game, _), (_, spent)) in enumerate(zip(tasks, results, strict=True)):
        if number % helpers.size:
            game.system.work.sweeps += spent.sweeps
            game.system.work.krylov_iterations += spent.krylov_iterations
    return [result for result, _ in results]


def _counted[T](work: Callable[[Equations], T], game: Equations) -> tuple[T, Work]:
    before, result, now = replace(game.system.work), work(game), game.system.work
    return result, Work(
        now.sweeps - before.sweeps, now.krylov_iterations - before.krylov_iterations
    )
