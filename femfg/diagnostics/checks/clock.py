"""The clock of tracks against that of the game."""

from collections.abc import Iterator

import numpy as np

from femfg.case.data import Data
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.diagnostics.checks.visits import Visits
from femfg.game.coupled import CoupledSystem
from femfg.game.given_obstacle import given_obstacle
from femfg.game.steady_stream import steady_speeds
from femfg.game.system import System
from femfg.inverse.observations.steps import take_steps
from femfg.runtime import parallel

#: Tracks start late after this share of the horizon.
_LATE = 0.03
#: Speeds are absurd if most agents never reach this share of the game's, or keep this multiple.
_SLOW, _FAST = 1 / 3, 5.0


def late_start(system: System, block: Data, tracks: Tracks) -> Iterator[str]:
    """A recording may begin late, unless it gives the initial crowd or only fits if it does not."""
    first, last, horizon = tracks.times.min(), tracks.times.max(), system.grid.horizon
    if system.grid.stationary or block.start is not None:
        return
    if first < max(_LATE * horizon, 1.5 * tracks.spacing):
        return
    if (crowd := system.initial.crowd) and crowd.time == first:
        effect = "the crowd of that moment stands for the one at t = 0"
    elif last - first / 2 > horizon > (1 - _LATE) * (last - first):
        effect = "they run on beyond the horizon"
    else:
        return
    yield (
        f"{tracks.source}: the tracks start late, at t = {first:.6g}, so {effect}. If the game "
        'starts when they do, set start = "first". If their clock is right, set start = 0.'
    )


def absurd_speeds(
    problem: Problem, whole: CoupledSystem, block: Data, visits: Visits
) -> Iterator[str]:
    """For a stated frame rate, in a room with an exit, where the game says how fast to walk."""
    system = whole.populations[number := whole.owner(block)]
    if block.frame_rate is None or not system.doors.exits:
        return
    steps = take_steps(visits.tracks, system.space.domain, block.interval, "smooth").steps
    velocities, pairs = steps.displacements / steps.durations[:, None], np.diff(steps.first) == 1
    if not pairs.any() or not (expected := _speeds_of_the_game(problem, whole, number)):
        return
    starts = np.flatnonzero(np.diff(steps.ids[steps.first], prepend=steps.ids[0] - 1))
    top = np.median(np.maximum.reduceat(np.linalg.norm(velocities, axis=1), starts))
    # The scatter of consecutive steps cancels in their product.
    kept = np.sqrt(max((velocities[1:] * velocities[:-1]).sum(axis=1)[pairs].mean(), 0))
    if top < _SLOW * min(expected):
        fact = f"most agents never go faster than {top:.2g}, and the game's at {min(expected):.2g}"
    elif kept > _FAST * max(expected):
        fact = f"the agents go at {kept:.2g}, and the game's at {max(expected):.2g}"
    else:
        return
    remedy = "Check frame_rate and scale, or else the costs of the game."
    if (skip := round(visits.tracks.spacing * block.frame_rate)) > 1 and top < min(expected):
        remedy = (
            f"The file has one position in {skip} frames. If there are {block.frame_rate:g} "
            f"positions in a unit of time, set frame_rate = {skip * block.frame_rate:g}."
        )
    yield f"{visits.tracks.source}: at frame_rate = {block.frame_rate:g}, {fact}. {remedy}"


def _speeds_of_the_game(problem: Problem, whole: CoupledSystem, number: int) -> list[float]:
    """In an empty room: that which the terminal cost asks for, and that which a known b does."""
    system = whole.populations[number]
    speeds, empty, horizon = [], system.space.zeros(), system.grid.horizon
    point = system.coefficients.at({})
    if system.terminal_cost:
        nobody = system.trajectory(np.tile(empty, (len(system.grid), 1)), empty, backward=False)
        cost = system.terminal_cost(nobody, point)
        squares = (system.velocity(cost, empty, point.at(horizon)) ** 2).sum(axis=0)
        mean = parallel.dot(system.comm, system.calculus.nodal_volumes, squares)
        speeds.append(np.sqrt(mean / system.calculus.volume))
    if "obstacle" in problem.fields:
        level = system.calculus.mean(given_obstacle(problem, whole, {}).of(number).at(0.0))
        speeds.append(steady_speeds(system, point, level, np.zeros(1))[0])
    return [float(speed) for speed in speeds if speed > 1e-6 * system.scales.speed]
