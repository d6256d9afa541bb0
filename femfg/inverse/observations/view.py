"""Where people are, in the part of the room in which everybody was tracked.

The view is cut into square zones. At each time node, the agents in each zone are counted, and their
velocities are summed.

Counts at neighbouring times are far from independent. All those within the time in which an agent
crosses a zone therefore weigh as one reading, however many steps there are.
"""

from functools import cached_property

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.tracks import Tracks
from femfg.errors import InputError
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Located
from femfg.game.system import System
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.inverse.observations.zones import in_view, zone_integrals
from femfg.runtime import parallel

#: Bodies that are among this share of the closest have so many times the room of independent draws.
#: In seven measured crowds, they have 2.5 to 6.4 times as much.
_CLOSEST, _ROOM = 0.05, 2.0
#: The view has about so many zones at most, in 1D, 2D and 3D.
_MOST_ZONES = (40, 400, 500)
#: A count is the mean over so many moments about its time node.
_MOMENTS = 4
#: A density is the mean of so many independent readings.
_READINGS = 3
#: A view cannot hold this many times the game's crowd.
_MORE = 1.5
#: A recording that ends with at most this share of its peak in view has seen everybody leave.
_EMPTY = 0.05


class View:
    """The zones, and the agents in them. Every rank has all counts."""

    def __init__(
        self, system: System, name: str, condition: str | bool, tracks: Tracks,
        steps: StepLikelihood,
    ) -> None:  # fmt: skip
        self._system, self._condition, self.space, self.steps = (
            system,
            condition,
            system.space,
            steps,
        )
        moments, self.nodes = self._moments(tracks)
        layers, agents, points, velocities = _positions(tracks, moments, self.space.domain)
        points = self.space.domain.wrap(points)
        seen = Located.of(self.space, points, STRAY).inside & self._holds(points)
        if not seen.any():
            raise InputError(f"{name}.view: no track is ever in that part of the room.")
        layers, self._agents, points = layers[seen], agents[seen], points[seen]
        velocities = velocities[seen]
        self._amounts = np.column_stack(
            [np.ones(len(points)), velocities, np.linalg.norm(velocities, axis=1)]
        )
        near, far = self._gaps(layers, points)
        self._side = self._side_of_zones(near, points)
        #: Whether they keep apart, as bodies do. If not, they are independent draws from a density,
        #: as simulated agents are, and the count about one of them says little of what it meets.
        self.orderly = _keep_apart(near, far, self.space.domain.dimension)
        self._shape = tuple((self.space.domain.size // self._side).astype(int) + 1)
        self._zones, self.integrals = zone_integrals(self.space, self._holds, self._keys)
        self.volumes = parallel.total(self.space.comm, self.integrals.sum(axis=1))
        self.heads_per_mass = self._tracked_share(name, tracks, layers)
        self._share = moments.shape[1] * self.heads_per_mass
        self._cells = layers // moments.shape[1], self.zone_of(points)
        #: The count, the sum of the velocities along each axis, and that of the speeds. Its shape
        #: is (nodes, d + 2, zones).
        self.sums = self._sum(np.ones(len(points), bool))
        self._keep_recorded(tracks)
        crossing = self._side / (steps.rms * np.sqrt(self.space.domain.dimension))
        grid = system.grid
        spans = np.ptp(tracks.times) * np.ones(1) if grid.stationary else np.gradient(grid.times)
        #: The effective sample size of each time node.
        self.samples = np.minimum(spans[self.nodes] / crossing, moments.shape[1] / _MOMENTS)

    @property
    def counts(self) -> Array:
        return self.sums[:, 0]

    @property
    def times(self) -> Array:
        return self._system.grid.times[self.nodes]

    @cached_property
    def densities(self) -> Array:
        """About each zone, as a mean over time. A single count of so few agents would be chance."""
        from scipy.ndimage import uniform_filter1d

        width = round(min(_READINGS / self.samples.mean(), len(self.samples) / 5)) | 1
        counts = uniform_filter1d(self.counts, width, axis=0).clip(0)
        return counts @ self.neighbours / (self.volumes @ self.neighbours)

    def nearest_zones(self, points: Array) -> Indices:
        from scipy.spatial import KDTree

        return KDTree(self.centres).query(points)[1]

    def _sum(self, chosen: Mask) -> Array:
        """Over some of the positions."""
        layers, zones = self._cells
        chosen = chosen & (zones >= 0)
        sums = np.zeros((len(self._system.grid) + 1, len(self._zones), self._amounts.shape[1]))
        np.add.at(sums, (layers[chosen], zones[chosen]), self._amounts[chosen] / self._share)
        return sums[self.nodes].swapaxes(1, 2)

    def scatter(self, weights: Array, amount: int) -> float:
        """The variance of Σ weights × one of the `sums`, if the agents are independent.

        The weights have the shape (nodes, zones). The number of those who come in is chance too.
        """
        (layers, zones), table = (
            self._cells,
            np.zeros((len(self._system.grid) + 1, len(self._zones))),
        )
        table[self.nodes] = weights
        terms = (zones >= 0) * table[layers, zones] * self._amounts[:, amount] / self._share
        each = np.bincount(np.searchsorted(self.agents, self._agents), terms, len(self.agents))
        closed = self._condition is True and not self._system.doors.entrances
        return float(np.sum((each - closed * each.mean()) ** 2))

    @cached_property
    def agents(self) -> Indices:
        return np.unique(self._agents)

    @cached_property
    def centres(self) -> Array:
        """Those of the zones."""
        places = np.transpose(np.unravel_index(self._zones, self._shape)) + 0.5
        return self.space.domain.lower + self._side * places

    def zone_of(self, points: Array) -> Indices:
        """−1 for a point in none."""
        keys = self._keys(points)
        zones = np.searchsorted(self._zones, keys).clip(max=len(self._zones) - 1)
        return np.where((self._zones[zones] == keys) & self._holds(points), zones, -1)

    @cached_property
    def neighbours(self) -> Mask:
        """Which zones touch. Each touches itself."""
        places = np.transpose(np.unravel_index(self._zones, self._shape))
        return np.asarray(np.abs(places[:, None] - places).max(axis=2) <= 1)

    @cached_property
    def batches(self) -> Array | None:
        """The `sums` of each batch of the steps' likelihood."""
        if (batch := self.steps.batch_of(self._agents)) is None:
            return None
        return np.array([self._sum(batch == number) for number in range(self.steps.batch_count)])

    def _tracked_share(self, name: str, tracks: Tracks, layers: Indices) -> float:
        """Of the game's mass. It differs from 1 if the case gives the crowd another size."""
        system, heads = self._system, np.bincount(layers)
        if crowd := system.initial.crowd:
            return crowd.agents / system.initial.mass
        start, fed = tracks.times.min(), any(door.feeds for door in system.game.boundary)
        if self._condition is True and not fed and (start <= 0 or not system.doors.exits):
            return float(heads.max()) / system.initial.mass
        if heads.max() > _MORE * system.scales.mass and not system.grid.stationary:
            raise InputError(
                f"{name}.view: {heads.max()} agents are in it at once, but the game has only "
                f"{system.scales.mass:.3g}. Set game.mass to the size of the crowd."
            )
        return 1.0

    def _moments(self, tracks: Tracks) -> tuple[Array, list[int]]:
        """A row of times for each time node."""
        grid = self._system.grid
        if grid.stationary:
            return np.linspace(tracks.times.min(), tracks.times.max(), 50 * _MOMENTS)[None], [0]
        offsets = (np.arange(_MOMENTS) + 0.5) / _MOMENTS - 0.5
        moments = grid.times[:, None] + np.gradient(grid.times)[:, None] * offsets
        return moments.clip(tracks.times.min()), list(range(len(grid) + 1))

    def _keep_recorded(self, tracks: Tracks) -> None:
        """Leave out t = 0, which no unknown changes, and the times that the camera missed."""
        if (grid := self._system.grid).stationary:
            return
        heads, reach = self.counts.sum(axis=1), np.gradient(grid.times) / 2
        kept = (grid.times > 0) & (grid.times - reach >= tracks.times.min())
        recorded = grid.times + reach <= tracks.times.max()
        if heads[recorded][-1:].sum() > _EMPTY * heads.max():
            kept &= recorded
        self.nodes, self.sums = np.flatnonzero(kept).tolist(), self.sums[kept]
        if not self.nodes:
            raise InputError(f"{tracks.source}: the view needs tracks that outlast a time step.")

    def _holds(self, points: Array) -> Mask:
        return in_view(self._system.game, self._condition, points)

    def _gaps(self, layers: Indices, points: Array) -> Array:
        """From some positions to their two nearest neighbours at the same moment."""
        from scipy.spatial import KDTree

        apart = np.column_stack([points, 10 * self.space.domain.size.max() * layers])
        return KDTree(apart).query(apart[:: 1 + len(apart) // 5000], [2, 3])[0].T

    def _side_of_zones(self, gaps: Array, points: Array) -> float:
        """A zone holds about one agent where the crowd is as dense as it is for most of them."""
        domain, dimension = self.space.domain, self.space.domain.dimension
        ball = (2, np.pi, 4.19)[dimension - 1] * np.median(gaps) ** dimension
        box = np.maximum(np.ptp(points, axis=0), 1e-3 * domain.size).prod()
        return float(np.clip(ball, box / _MOST_ZONES[dimension - 1], box) ** (1 / dimension))

    def _keys(self, points: Array) -> Indices:
        domain = self.space.domain
        index = ((points - domain.lower) // self._side).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), self._shape, mode="clip")


def _keep_apart(near: Array, far: Array, dimension: int) -> bool:
    """Tell bodies from independent agents, by the gaps between nearest neighbours.

    For independent draws, the ratio of the two balls' volumes is uniform from 0 to 1.
    """
    ratios = (near / far.clip(1e-300)) ** dimension
    return bool(np.quantile(ratios, _CLOSEST) > _ROOM * _CLOSEST)


def _positions(
    tracks: Tracks, moments: Array, domain: Domain
) -> tuple[Indices, Indices, Array, Array]:
    """For each agent at each moment of its track: the moment's number, the agent, its place and its
    velocity. That is the mean over the time between two moments.
    """
    ids, times, flat = tracks.ids, tracks.times, moments.ravel()
    first = np.flatnonzero(np.diff(ids) == 0)
    low, high = (np.searchsorted(flat, times[rows]) for rows in (first, first + 1))
    rows = np.repeat(first, high - low)
    numbers = np.arange(len(rows)) - np.repeat(np.cumsum(high - low) - high, high - low)
    reach = round(np.median(np.diff(flat)) / np.median(np.diff(times)[first]) / 2)
    early = np.maximum(rows - reach, np.searchsorted(ids, ids[rows]))
    late = np.minimum(rows + 1 + reach, np.searchsorted(ids, ids[rows], side="right") - 1)
    path = domain.unwrap(tracks.points)
    velocities = (path[late] - path[early]) / (times[late] - times[early])[:, None]
    # The nearer position, as a step round a corner cannot be interpolated.
    later = flat[numbers] > (times[rows] + times[rows + 1]) / 2
    return numbers, ids[rows], tracks.points[rows + later], velocities
