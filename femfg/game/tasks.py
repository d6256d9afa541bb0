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
    for (game, _), (_, spent) in zip(tasks, results, strict=True):
        game.system.work.add(spent)
    return [result for result, _ in results]


def _counted[T](task: Callable[[Equations], T], game: Equations) -> tuple[T, Work]:
    """With its work, which is taken off the count of this game or twin."""
    work = game.system.work
    before, result = replace(work), task(game)
    spent = Work(work.sweeps - before.sweeps, work.krylov_iterations - before.krylov_iterations)
    work.sweeps, work.krylov_iterations = before.sweeps, before.krylov_iterations
    return result, spent
