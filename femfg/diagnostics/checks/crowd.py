"""The modelled crowd against the tracked one: its head count, and where it stays."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.case.spelling import spell
from femfg.diagnostics.checks.visits import Visits
from femfg.fem.time_grid import Trajectory
from femfg.game.system import System
from femfg.runtime import parallel

#: A head count is wrong by this share of its peak, and a density by this factor,
_HEADS, _DENSITY = 0.1, 1.5
#: if that is also so many standard deviations of what chance does to so few independent agents.
_SIGNIFICANT = 3.0, 4.0
#: People, whose tracks are smooth, keep their distance, and so vary by this share of that at most.
_REGULAR = 2 / 3
#: The density is compared in those of about so many zones that have an even share of the crowd.
_ZONES = 40
#: It is not compared if this share of the agents is out of sight at times.
_UNSEEN = 0.15
_REMEDY = (
    "The steps alone do not hold the game to that. Check the doors, the initial crowd and the "
    "form of the game; if everybody was tracked, view = true fits it too."
)


def crowd_warnings(
    system: System, visits: Visits, density: Trajectory, brownian: bool
) -> Iterator[str]:
    grid, (start, end) = system.grid, visits.span
    nodes = np.flatnonzero((start - 1e-9 * grid.horizon <= grid.times) & (grid.times <= end))
    if not grid.stationary and len(nodes) < 3:
        return
    if not grid.stationary:
        local = density.at_nodes(nodes.tolist()) @ system.calculus.weights
        population = parallel.total(system.comm, local)
        yield from _head_count(system, visits, grid.times[nodes], population, brownian)
    unseen = max((~ends.at_door).sum() for ends in (visits.arrivals, visits.departures))
    if unseen < _UNSEEN * visits.agents:
        yield from _occupancy(system, visits, density)


def count_warning(
    source: str, times: Array, modelled: Array, bounds: Array, agents: int, brownian: bool
) -> Iterator[str]:
    """`bounds` are the least and the most heads that the tracks allow at each time."""
    least, most = bounds
    gaps = np.maximum(modelled - most, least - modelled)
    shares = ((modelled + modelled.clip(least, most)) / (2 * agents)).clip(0, 1)
    chance = _SIGNIFICANT[0] * np.sqrt(agents * shares * (1 - shares) + 1)
    chance *= 1 if brownian else _REGULAR
    worst = np.argmax(excess := gaps - np.maximum(chance, _HEADS * least.max()))
    if excess[worst] > 0:
        yield (
            f"{source}: the head count contradicts the tracks. At t = {times[worst]:.4g} the game "
            f"has {modelled[worst] / least.max():.0%} of the largest tracked crowd inside, and the "
            f"tracks have {least[worst] / least.max():.0%}."
        )


def _head_count(
    system: System, visits: Visits, times: Array, population: Array, brownian: bool
) -> Iterator[str]:
    """Unless the tracks gave the crowd, a head may stand for any mass."""
    least, most = bounds = np.array(visits.head_counts(times), float)
    if system.initial.crowd:
        heads = visits.initial / system.initial.mass
    else:
        scales = np.linspace(least @ population, most @ population, 20) / (population @ population)
        trials = np.outer(scales, population)
        heads = scales[np.abs(trials - trials.clip(least, most)).max(axis=1).argmin()]
    source = visits.tracks.source
    for fact in count_warning(source, times, heads * population, bounds, visits.agents, brownian):
        yield f"{fact} {_REMEDY}"


def _occupancy(system: System, visits: Visits, density: Trajectory) -> Iterator[str]:
    """The share of all time in the room that is spent about each point of a coarse grid."""
    grid, space, tracks = system.grid, system.space, visits.tracks
    rows = np.flatnonzero(visits.inside & (grid.stationary | (tracks.times <= grid.horizon)))
    spans = np.diff(grid.times.clip(*visits.span)) if not grid.stationary else grid.dt
    if not len(rows) or not spans.any():
        return
    cell = (system.calculus.volume / space.dofs) ** (1 / space.domain.dimension)
    side = max((system.calculus.volume / _ZONES) ** (1 / space.domain.dimension), 2 * cell)
    hats, centres = _hats(space.domain, side, space.domain.wrap(visits.path[rows]))
    agents = np.unique(tracks.ids[rows], return_inverse=True)[1]
    stays = csr_array((np.full(len(rows), 1 / len(rows)), (agents, np.arange(len(rows))))) @ hats
    seen = stays.sum(axis=0)
    masses = system.calculus.nodal_volumes * (spans @ density.stages).clip(0)
    modelled = parallel.total(system.comm, masses @ _hats(space.domain, side, space.points)[0])
    modelled /= modelled.sum()
    # Agents are independent, but each stays for a while: this is the share that one brings.
    squares = stays.multiply(stays).sum(axis=0)
    each = np.maximum(squares / seen.clip(1e-300), squares.sum())
    low, high = np.minimum(seen, modelled), np.maximum(seen, modelled)
    strength = (high - low) / np.sqrt(each * (low + high) / 2 + 1e-300)
    strength *= (high > _DENSITY * low) & (high > 1 / _ZONES)
    if system.doors.exits:  # The game's density falls to that of an exit, and people's does not.
        strength *= (
            _hats(space.domain, side, system.doors.exit_points())[0].max(axis=0).toarray().ravel()
            < 0.5
        )
    if strength[worst := strength.argmax()] > _SIGNIFICANT[1]:
        yield (
            f"{tracks.source}: the density contradicts the tracks. The game's agents spend "
            f"{modelled[worst]:.0%} of their time about {spell(centres[worst].round(3))}, and the "
            f"tracked ones {seen[worst]:.0%}. {_REMEDY}"
        )


def _hats(domain: Domain, side: float, points: Array) -> tuple[csr_array, Array]:
    """The multilinear basis of a grid over the domain at these points, and the grid's nodes."""
    cells = np.ceil(domain.size / side).astype(int)
    places = ((points - domain.lower) / domain.size).clip(0, 1 - 1e-12) * cells
    corners = np.array(list(product([0, 1], repeat=domain.dimension)))
    nodes = places.astype(int)[:, None] + corners
    values = (1 - np.abs(nodes - places[:, None])).prod(axis=2)
    columns = np.ravel_multi_index(tuple(nodes.reshape(-1, domain.dimension).T), cells + 1)
    rows = np.repeat(np.arange(len(points)), len(corners))
    grid = np.indices(cells + 1).reshape(domain.dimension, -1).T
    basis = csr_array((values.ravel(), (rows, columns)), (len(points), len(grid)))
    return basis, domain.lower + grid / cells * domain.size
