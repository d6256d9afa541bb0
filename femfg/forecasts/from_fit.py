"""What a fit found, carried over to another case."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.case.case import Case
from femfg.case.game import (
    functions,
    has_exit,
    has_obstacle,
    unknowns,
    variables,
    with_unit_obstacle,
    without_obstacle,
)
from femfg.case.parameters import Parameter
from femfg.data.records import functions_of, recovered
from femfg.errors import InputError
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.game.obstacle import Obstacle
from femfg.results.contents import Contents, stored_as
from femfg.results.draws import Draws, parameter_posterior, stored_curves


@dataclass(frozen=True)
class FittedCase:
    """A case whose unknowns have the found values as their guesses."""

    case: Case
    #: The unknowns that the fit has values for.
    names: list[str]
    warnings: list[str]
    notes: list[str]


def with_fitted_parameters(found: Contents, case: Case) -> FittedCase:
    summary, posterior, wanted = found.summary, parameter_posterior(found), unknowns(case.game)
    if "method" not in summary:
        raise InputError("A forecast needs the result of femfg invert, but this is none.")
    if not summary["converged"]:
        raise InputError("That fit did not converge, so nothing can be forecast from it.")
    if not has_obstacle(with_unit_obstacle(case.game)) and not recovered(summary):
        raise InputError("game.obstacle: the fit took b as given, so the forecast needs it too.")
    strange = {*(case.game.populations or [""])} - found.populations.keys()
    if recovered(summary) and found.obstacle_count > 1 and strange:
        raise InputError(
            f"populations: the fit found a b for each of {', '.join(found.populations)}. Give this "
            "case's populations some of those names."
        )
    fitted = summary.get("parameters") or {}
    if strangers := [name for name in wanted if name not in fitted]:
        raise InputError(
            f"parameters.{strangers[0]}: the fit has no such unknown; it has "
            f"{', '.join(fitted) or 'none'}. Unknowns are matched by name: make it a constant."
        )
    for name, entry in wanted.items():
        if entry.of != (of := fitted[name].get("of")):
            kind = f'has of = "{of}"' if of else "is a number"
            raise InputError(f"parameters.{name}: in the fit it {kind}. Make it the same here.")
        if entry.of == "space" and stored_as(name) not in found.fields:
            raise InputError(
                f"parameters.{name}: this experiment of the fit does not have that field. Forecast "
                "from the whole fit."
            )
    values = dict(zip(posterior.names.tolist(), posterior.values.tolist(), strict=True))
    guesses = {name: Parameter(guess=values[name]) for name in wanted if name in values}
    for name, (spline, places) in stored_curves(found).items():
        at_knots = spline(posterior.values[places], np.array(spline.knots))
        guesses |= (
            {name: Parameter(of=fitted[name]["of"], guess=at_knots, **asdict(spline))}
            if name in wanted
            else {}
        )
    warnings = [
        f"The fit could not determine {name}, so the forecast rests on "
        + (
            "its guess."
            if name not in guesses and stored_as(name, "std") not in found.fields
            else f"one of many values, {values[name]:.3g}."
            if name in values
            else "one of many that fit."
        )
        for name in wanted
        if None in np.ravel(fitted[name]["value"])
    ]
    if summary.get("bad_fit"):
        warnings.append("The fitted game did not explain its data, so do not rely on this band.")
    floating = (
        "b"
        if recovered(summary)
        else "F"
        if variables(case.game, "coupling") & functions_of(summary, "m").keys()
        else None
    )
    if floating and has_exit(case.game) and _level_is_free(found):
        warnings.append(
            f"The fit had no exit, so its data fixed {floating} only up to a constant. Here that "
            "constant sets how fast agents make for the exit, so this forecast rests on a "
            "convention."
        )
    notes = [
        f"{name} is a constant in this case, so the fit's value is not used."
        if name in case.game.parameters
        else f"The fit's {name} does not appear in this case."
        for name in fitted
        if name not in wanted
    ]
    notes += [
        f"{name} has the knots of the fit, and not those of this case."
        for name, entry in guesses.items()
        if entry.knots != wanted[name].knots
    ]
    game = case.game.replace(parameters=case.game.parameters | guesses)
    game = without_obstacle(game) if recovered(summary) else game
    return FittedCase(
        replace(case, game=game), [*guesses, *functions(game, "space")], warnings, notes
    )


def _level_is_free(found: Contents) -> bool:
    """Format 2 does not say."""
    if "free_level" in found.summary:
        return bool(found.summary["free_level"])
    seen = any(block["kind"] in ("value", "terminal_rate") for block in found.summary["data"])
    exits = any(door.kind == "exit" for door in found.doors)
    return not exits and (found.stationary or not seen)


class FittedFields:
    """b and the fields on another mesh. On new floor, they have the values of the nearest old."""

    def __init__(self, found: Contents, space: NodalSpace) -> None:
        from scipy.spatial import KDTree

        self._found, old = found, found.space.domain
        if old.dimension != space.domain.dimension:
            raise InputError(
                f"space: the fit was in {old.dimension}D, but this case is "
                f"{space.domain.dimension}D."
            )
        parts = space.comm.allgather(space.points)
        points, first = np.concatenate(parts), sum(map(len, parts[: space.comm.rank]))
        self._sampler = Sampler.at(found.space, old.wrap(points), STRAY)
        known = np.flatnonzero(~np.isnan(self._sampler.collect(np.zeros(len(self._sampler.mine)))))
        if not len(known):
            raise InputError("space: this room shares no floor with that of the fit.")
        self._sources = known[KDTree(points[known]).query(space.points)[1]]
        #: Which of this rank's nodes lie on new floor.
        self.new = self._sources != first + np.arange(space.size)

    def obstacle(self, populations: list[str]) -> Obstacle:
        each = self._with_obstacles(populations)
        rows = np.concatenate([self.rows("obstacle", own) for own in each])
        return Obstacle(rows, self._found.obstacle_times, len(each))

    def rows(self, name: str, found: Contents | None = None) -> Array:
        rows, sampler = (found or self._found).fields[stored_as(name)], self._sampler
        return np.array(
            [sampler.collect(sampler(rows[k]))[self._sources] for k in range(len(rows))]
        )

    def field_draws(self, name: str, draws: Draws) -> Array:
        return draws.field(name, self._sampler)[:, self._sources]

    def obstacle_draws(self, draws: Draws, populations: list[str]) -> list[Obstacle]:
        knots, each = self._found.obstacle_times, self._with_obstacles(populations)
        rows = [
            replace(draws, contents=own).obstacles(self._sampler, time)[:, self._sources]
            for own in each
            for time in ([0.0] if knots is None else knots)
        ]
        return [Obstacle(draw, knots, len(each)) for draw in np.stack(rows, axis=1)]

    def _with_obstacles(self, populations: list[str]) -> list[Contents]:
        found = self._found
        return list(map(found.of, populations)) if found.obstacle_count > 1 else [found]
