"""Densities that contradict the mass of the game."""

from typing import Any

import numpy as np

from femfg.case.domain import Domain
from femfg.case.game import AXES, Game, constants, formula, has_exit, known_fields, walks
from femfg.case.remarks import doubt
from femfg.data.coverage import integral
from femfg.data.geometry import probes
from femfg.data.readings import Readings
from femfg.errors import InputError

#: With fewer readings in a frame, their integral is a guess.
_FEWEST = 16


def game_mass(game: Game, initial: Any, domain: Domain) -> float | None:
    """∫m(·, 0), where that can be told before the solve."""
    if isinstance(game.mass, float):
        return game.mass
    if game.mass is None:
        return 1.0
    if isinstance(initial, Readings):
        return integral(initial, np.ones(len(initial.samples.values), bool), domain)[0]
    if not isinstance(initial, str) or walks(game) or known_fields(game):
        return None
    points, volume = probes(domain, 100_000)
    values = constants(game) | dict(zip(AXES, points.T, strict=False))
    mass = volume * float(np.mean(formula("initial_density", initial, game)(values)))
    return mass if mass > 0 else None


def check_mass(readings: Readings, noise: float, mass: float, game: Game, domain: Domain) -> None:
    """Compare the integral of the earliest frame with the mass, which only doors can change."""
    samples = readings.samples
    first = np.ones(len(samples.values), bool)
    if samples.times is not None and (samples.times == samples.times[0]).sum() >= _FEWEST:
        first = samples.times == samples.times[0]
    if first.sum() < _FEWEST:
        return
    total, whole = integral(readings, first, domain)
    values = samples.values[first]
    spread = 4 * noise / np.sqrt(len(values)) / (abs(values.mean()) or 1.0)
    if readings.axes is None:  # Sensors can miss a peak, or sit on one.
        spread += 2 * values.std() / np.sqrt(len(values)) / (abs(values.mean()) or 1.0)
    may_grow = any(block.kind == "entrance" or block.density for block in game.boundary)
    are_shares = whole and any(abs(values.sum() / sum_ - 1) < 0.01 + spread for sum_ in (1, mass))

    def differs(tolerance: float) -> bool:
        factor = (1 + tolerance) * np.exp(min(spread, 5))
        too_little = whole and total < mass / factor and (not has_exit(game) or are_shares)
        return bool(too_little or (total > mass * factor and not may_grow))

    if not differs(0.05):
        return
    remedy = (
        "They seem to be counts or shares of bins: divide each by the volume of its bin."
        if are_shares
        else f"If they count persons, set game.mass = {total:.3g}. If not, rescale them."
    )
    message = (
        f"{samples.source}: the densities integrate to {'about' if whole else 'at least'} "
        f"{total:.3g}, but game.mass makes the crowd {mass:.4g}. {remedy}"
    )
    if differs(0.3) and (total > mass or not has_exit(game)):
        raise InputError(message)
    doubt(message)
