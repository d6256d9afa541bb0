"""A guess is a start, and the unit in which a fit measures its unknown. Some are far too small.

The data then cannot feel it, so the gradient is round-off, or zero as for a speed in v²p²/2. Such a
guess is raised until they do. The game is still all but the one that was guessed.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import compress

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values, owner
from femfg.errors import BreakdownError
from femfg.game.system import System
from femfg.inverse.misfit import Term
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.inverse.series import LinearizedSeries, Series
from femfg.runtime import parallel
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: A guess is idle if doubling it moves the predictions by less than the first of these shares of
#: the data's variation. It is raised until it has moved them by the second,
_IDLE, _FELT = 1e-3, 1e-2
#: by this factor at a time, and so many times at most.
_FACTOR, _RUNGS = 4.0, 20
#: A guess is no unit for a value that is so many times as large.
_FAR = 10.0
_GOAL = Goal(1e-5, 1e-3)

type _Names = tuple[str, ...]


def usable_diffusions(series: Series) -> dict[str, float]:
    """For each unknown ε whose guess is far below what the mesh resolves or tracks show."""
    found = {}
    for experiment, state in zip(series.experiments, series.first_state().each, strict=True):
        for own in experiment.system.populations:
            if (name := str(own.game.diffusion)) not in series.unknowns.names:
                continue
            speed = _speed(own, state)
            numerical = speed * own.calculus.spacing / 2
            if own.calculus.lumped and own.diffusion < numerical / _FAR**2:
                found[name] = numerical
            elif not own.calculus.lumped and own.diffusion < numerical:
                # As in a continuation, it is easier to come down from a large one.
                found[name] = max(speed * own.scales.length / _FAR, numerical)
    for term in (term for term in series.terms if term.diffusion in series.unknowns.names):
        if isinstance(steps := term.comparison, StepLikelihood) and steps.sampling.brownian:
            apparent = steps.diffusion * (steps.rms / steps.sigma) ** 2
            found |= {term.diffusion: apparent} if _FAR * steps.diffusion < apparent else {}
    return found


def felt_guesses(series: Series) -> tuple[dict[str, float], State | None]:
    """For the parameters whose guesses are idle; and the last game that was solved.

    One may be idle only because another is. So that which needs the least is raised first, and
    all together if none is felt alone.
    """
    unknowns, found, state = series.unknowns, dict[str, float](), None
    x = unknowns.flat()
    # A flat b may leave the agents at rest, whatever their H.
    unknowns.rows(x)[unknowns.of_obstacle] += unknowns.row_scale * unknowns.wave(0.3) / 4
    steps = dict(_doublings(series))
    with suppress(BreakdownError):
        state = series.solve(x := unknowns.bounds.clip(x), series.first_state(), _GOAL)
        while steps:
            here = LinearizedSeries(series, state, rtol=0.1)
            idle = {name: step for name, step in steps.items() if _slope(here, step) < _IDLE}
            climb = partial(_first_felt, series, here, state, x)
            raised = climb({(name,): step for name, step in idle.items()})
            if not raised and len(idle) > 1:
                raised = climb({tuple(idle): np.sum([*idle.values()], axis=0)})
            if not raised:
                break
            names, x, state = raised
            found |= {name: _size(series, name, unknowns.split(x)[1]) for name in names}
            steps = {name: step for name, step in steps.items() if name not in names}
    return found, state


def outgrown_guesses(series: Series, values: Values) -> dict[str, float]:
    """For the parameters whose guesses are no unit for these values."""
    unknowns, found = series.unknowns, {}
    for name in (name for name in unknowns.parameters if name not in unknowns.fields):
        first = list(map(owner, unknowns.names)).index(name)
        if abs(size := _size(series, name, values)) > _FAR * unknowns.units[first] * unknowns.scale:
            found[name] = size
    return found


def _speed(system: System, state: State) -> float:
    """A stationary game has no time of its own, so its costs must tell."""
    if not system.grid.stationary or system.walkers:
        return system.speed
    comm, rows, zeros = system.comm, state.obstacle.rows, system.space.zeros()
    m, point = zeros + system.initial.mass / system.calculus.volume, system.coefficients.at({})
    crowd = 0 if system.others.densities() else system.source(zeros, m, m, point).sum()
    cost = abs(float(parallel.total(comm, crowd))) / system.calculus.volume
    return float(np.sqrt(2 * (cost + parallel.largest(comm, rows) + parallel.largest(comm, -rows))))


def _doublings(series: Series) -> Iterator[tuple[str, Array]]:
    """For each parameter but ε, a step of its size away from zero. A curve's also tilts it."""
    unknowns = series.unknowns
    diffusions = set(compress(unknowns.names, unknowns.diffusions))
    signs = np.sign(unknowns.guesses) + (unknowns.guesses == 0) * (
        2 * (unknowns.stated_limits[1:, 1] > 0) - 1
    )
    for name in (name for name in unknowns.parameters if name not in diffusions):
        rows, numbers = np.zeros(unknowns.shape), np.zeros(len(signs))
        if own := [owner(entry) == name for entry in unknowns.names]:
            numbers[own] = unknowns.scale * signs[own] * np.linspace(1, 0.5, sum(own))
        if name in unknowns.fields:
            rows[unknowns.fields[name].row] = unknowns.row_scale
        yield name, unknowns.join(rows, numbers)


def _first_felt(
    series: Series, here: LinearizedSeries, state: State, x: Array, steps: dict[_Names, Array]
) -> tuple[_Names, Array, State] | None:
    """Lengthen all these steps in turn, until one of them moves the predictions or the crowd."""
    states = dict.fromkeys(steps, state)
    for rung in range(_RUNGS):
        for name in list(states):
            moved = series.unknowns.bounds.clip(x + _FACTOR**rung * steps[name])
            try:
                states[name] = series.solve(moved, states[name], _GOAL)
            except BreakdownError:
                del states[name]
                continue
            changes = {
                term: term.predict(own.fields) - before
                for part, own in zip(here.parts, states[name].each, strict=True)
                for term, before in part.misfit.predictions.items()
            }
            if _effect(changes) > _FELT or _distance(series, states[name], state) > 1 / _FAR:
                return name, moved, states[name]
    return None


def _distance(series: Series, first: State, second: State) -> float:
    """The largest relative one between their densities. The data need not see what moved them."""
    comm, squares = series.system.comm, []
    for one, other in zip(first.each, second.each, strict=True):
        m, gap = (
            other.fields.density.stages,
            one.fields.density.stages - other.fields.density.stages,
        )
        squares.append(parallel.dot(comm, gap, gap) / (parallel.dot(comm, m, m) or 1.0))
    return float(np.sqrt(max(squares)))


def _slope(here: LinearizedSeries, step: Array) -> float:
    pairs = zip(here.parts, here.tangent(step), strict=True)
    return max(_effect(part.misfit.increments(change)) for part, change in pairs)


def _effect(changes: dict[Term, Array]) -> float:
    """The largest on any kind of data, beside their own variation."""
    pairs = ((term.likelihood, change) for term, change in changes.items())
    return max(data.change_of_readings(c) / (data.variation or data.rms) for data, c in pairs)


def _size(series: Series, name: str, values: Values) -> float:
    """A number itself, the mean of a field, and the largest value of a curve."""
    if curve := series.unknowns.curves.get(name):
        entries = np.array([values[entry] for entry in series.unknowns.names[curve.place]])
        return float(np.abs(curve.spline(entries, np.array(curve.spline.knots))).max())
    value = values[name]
    return series.system.calculus.mean(value) if np.ndim(value) else float(value)
