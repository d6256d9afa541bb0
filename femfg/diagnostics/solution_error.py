"""What a solve or a forecast says of its discretisation error, and how far to refine."""

import math
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

from femfg.accuracy.of_solves import Errors
from femfg.accuracy.other_grids import space_order
from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.fem.time_grid import SCHEMES
from femfg.game.balance import EGRESS
from femfg.results.summary import Crowd

WARN_ABOVE = 0.05
#: A remedy aims at this share of that, in space and in time each.
_AIM = 0.4
#: Beyond this error, the remedy takes a thousand times the work in 2D.
_FAR = 0.15
#: Upwinding and Euler's steps blur a front. That error falls more slowly than their order says.
_AT_FRONTS = 0.75


def add_errors(summaries: list[Crowd], parts: dict[str, Errors], wanted: bool) -> None:
    """To the summary of each of the `balances`, if they are `wanted`. They may be None."""
    total = reduce(add, parts.values()) if parts else None
    for row, summary in enumerate(summaries if wanted else ()):
        summary["solution_error"] = (
            dict(zip(("value", "density"), total.fields[row].tolist(), strict=True))
            if total
            else None
        )
        for column, entry in enumerate(summary.get("egress", {}).values()):
            known = total is not None and entry["value"] is not None
            entry["error"] = float(total.egress[row, column]) if total and known else None


def solution_warnings(
    problem: Problem, parts: dict[str, Errors], times: Array, piled: bool
) -> Iterator[str]:
    """`times` are those of `EGRESS`, for each of the `balances`.

    Agents may be `piled` on a wall.
    """
    if not parts:
        yield (
            "The discretisation error could not be estimated, because the game fails or costs too "
            "much on another grid. Do not trust the solution until it stays the same with more "
            "cells and time.steps."
        )
        return
    relative = {
        part: np.hstack([own.fields, np.nan_to_num(own.egress / times, posinf=0)]).max(axis=0)
        for part, own in parts.items()
    }
    if piled and sum(own[1] for own in relative.values()) > WARN_ABOVE:
        yield (
            "Agents pile up on a wall. That is a point mass, so the error of the density in L² "
            "does not fall with the mesh. Judge the crowd by its integrals, with [aggregates]."
        )
        for own in relative.values():
            own[1] = 0.0
    total = np.sum(list(relative.values()), axis=0)
    if total.max() <= WARN_ABOVE:
        return
    names = ["u", "the density", *(f"the time for {share} % to leave" for share in EGRESS)]
    named = [0, 1, *([2 + int(total[2:].argmax())] if total[2:].any() else [])]
    sizes = ", ".join(
        f"{_percent(total[k])} in {names[k]}" for k in named if k != 1 or total[k] or not piled
    )
    worst = {part: own.max() for part, own in relative.items()}
    advice = [
        _refine(problem, part, size) for part, size in worst.items() if size > _AIM * WARN_ABOVE
    ]
    text = f"The discretisation error is about {sizes}. Refine {', and '.join(advice)}."
    if total.max() > _FAR and total[2:].any():
        text += " Fronts converge slowly, so judge each time to leave by its own error."
    yield text


def _refine(problem: Problem, part: str, error: float) -> str:
    space, time = problem.case.space, problem.case.time
    order = space_order(problem.case) if part == "space" else SCHEMES[time.scheme].order
    factor = (error / (_AIM * WARN_ABOVE)) ** (1 / (_AT_FRONTS * order))
    factor = math.ceil(2 * factor) / 2 if factor < 4 else math.ceil(factor)
    if part == "time":
        key = f"time.steps = {math.ceil(factor * (time.steps or 1))}"
    elif space.cells:
        key = f"space.cells = {[math.ceil(factor * count) for count in space.cells]}"
    elif isinstance(space.cell_size, float):
        key = f"space.cell_size = {space.cell_size / factor:.2g}"
    else:
        key = "a smaller space.cell_size" if space.cell_size else "a finer mesh"
    return f"{part} {factor:g}-fold, with {key}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{share:.1%}"
