"""What a fit found, carried over to another case."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.case.case import Case
from femfg.case.game import has_exit, unknowns
from femfg.case.parameters import Parameter
from femfg.data.records import recovered
from femfg.errors import InputError
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.game.obstacle import Obstacle
from femfg.results.contents import Contents
from femfg.results.draws import draw_obstacles, parameter_posterior


@dataclass(frozen=True)
class CarriedCase:
    """A case whose unknowns have the found values as their guesses."""

    case: Case
    #: The unknowns that the fit has values for.
    names: list[str]
    warnings: list[str]
    notes: list[str]


def carry_parameters(found: Contents, case: Case) -> CarriedCase:
    summary, posterior, wanted = found.summary, parameter_posterior(found), unknowns(case.game)
    if "method" not in summary:
        raise InputError("A forecast needs the result of femfg invert, but this is none.")
    if not summary["converged"]:
        raise InputError("That fit did not converge, so nothing can be forecast from it.")
    if case.game.obstacle is None and not recovered(summary):
        raise InputError("game.obstacle: the fit took b as given, so the forecast needs it too.")
    fitted = summary.get("parameters") or {}
    if strangers := [name for name in wanted if name not in fitted]:
        raise InputError(
            f"parameters.{strangers[0]}: the fit has no such unknown; it has "
            f"{', '.join(fitted) or 'none'}. Unknowns are matched by name: make it a constant."
        )
    values = dict(zip(posterior.names.tolist(), posterior.values.tolist(), strict=True))
    values = {name: value for name, value in values.items() if name in wanted}
    warnings = [
        f"The fit could not determine {name}, so the forecast rests on "
        + (f"one of many values, {values[name]:.3g}." if name in values else "its guess.")
        for name in wanted
        if fitted[name]["value"] is None
    ]
    if recovered(summary) and has_exit(case.game) and _level_is_free(found):
        warnings.append(
            "The fit had no exit, so its data fixed b only up to a constant. Here that constant "
            "sets how fast agents make for the exit, so this forecast rests on a convention."
        )
    notes = [
        f"{name} is a constant in this case, so the fit's value is not used."
        if name in case.game.parameters
        else f"The fit's {name} does not appear in this case."
        for name in fitted
        if name not in wanted
    ]
    parameters = case.game.parameters | {name: Parameter(guess=v) for name, v in values.items()}
    game = case.game.replace(parameters=parameters)
    game = game.replace(obstacle=None) if recovered(summary) else game
    return CarriedCase(replace(case, game=game), list(values), warnings, notes)


def _level_is_free(found: Contents) -> bool:
    seen = any(block["kind"] in ("value", "terminal_rate") for block in found.summary["data"])
    exits = any(door.kind == "exit" for door in found.doors)
    return not exits and (found.stationary or not seen)


class CarriedObstacle:
    """A recovered b on another mesh. On new floor, it has the value of the nearest old floor."""

    def __init__(self, found: Contents, space: NodalSpace) -> None:
        from scipy.spatial import KDTree

        self._found, old = found, found.space.domain
        if old.dimension != space.domain.dimension:
            raise InputError(
                f"space: b was recovered in {old.dimension}D, but this case is "
                f"{space.domain.dimension}D."
            )
        parts = space.comm.allgather(space.points)
        points, first = np.concatenate(parts), sum(map(len, parts[: space.comm.rank]))
        self._sampler = Sampler.at(found.space, old.wrap(points), STRAY)
        known = np.flatnonzero(~np.isnan(self._sampler.collect(np.zeros(len(self._sampler.mine)))))
        if not len(known):
            raise InputError("space: this room shares no floor with the one in which b was found.")
        self._sources = known[KDTree(points[known]).query(space.points)[1]]
        #: Which of this rank's nodes lie on new floor.
        self.new = self._sources != first + np.arange(space.size)

    def obstacle(self) -> Obstacle:
        rows, sampler = self._found.fields["obstacle"], self._sampler
        values = [sampler.collect(sampler(rows[k]))[self._sources] for k in range(len(rows))]
        return Obstacle(np.array(values), self._found.obstacle_times)

    def draws(self, count: int, seed: int) -> Iterator[Obstacle] | None:
        """None if the fit has no error bar for b, or one of zero."""
        if "obstacle_std" not in (found := self._found).fields:
            return None
        knots = found.obstacle_times

        def at(time: float) -> Array:
            return draw_obstacles(found, self._sampler, count, seed, time)[:, self._sources]

        rows = np.stack([at(time) for time in ([0.0] if knots is None else knots)], axis=1)
        return (Obstacle(draw, knots) for draw in rows)
