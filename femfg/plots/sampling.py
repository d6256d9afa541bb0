"""From the distributed fields of a result to the views that are drawn. All ranks take part."""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.data.records import Speeds, functions_of
from femfg.plots.raster import Raster
from femfg.plots.views import (
    CREDIBLE,
    Crowding,
    DenseCrowd,
    DesignView,
    ErrorBarView,
    Film,
    ObstacleView,
    Views,
)
from femfg.results.contents import AT_GUESS, Contents, stored_as
from femfg.results.draws import log_std
from femfg.runtime import parallel

#: Pixels along the longest side in 1D, 2D and 3D: for the obstacle, and for all else.
_FINE, _COARSE = (600, 256, 48), (600, 160, 96)
_FRAMES, _FLOW_TIMES, _KNOTS = 41, 16, 5
#: A room with less than this share of its largest crowd counts as empty.
_EMPTY = 0.005
#: A stream at capacity has the critical density. A queue is denser by this factor, or more.
_DENSE = 1.5
#: The speed is averaged within so many ranges of the density.
_BINS = 24


@np.errstate(all="ignore")
def sample_views(contents: Contents) -> Views:
    contents = replace(contents, of_series=False)  # The leading experiment is shown.
    space, dimension = contents.space, contents.space.domain.dimension
    plane = Raster(space, _COARSE[dimension - 1], flat=True)
    fine = Raster(space, _FINE[dimension - 1]) if dimension > 1 else plane
    return _views(contents, plane, fine, bool(contents.doors), _occupied(contents))


def _views(
    contents: Contents, plane: Raster, fine: Raster, has_doors: bool, occupied: float
) -> Views:
    space, stored, dimension = contents.space, contents.fields, contents.space.domain.dimension
    alone, one_obstacle = not contents.populations, contents.obstacle_count == 1

    def film(name: str, times: Array) -> Film:
        return Film(times, np.array([plane(contents.at(name, time)) for time in times]))

    # A crowd that cannot leave moves fastest at both ends of time, so those get more frames.
    even = np.linspace(0, 1, 2 * _FRAMES - 1)
    many = even if has_doors else np.sin(even * np.pi / 2) ** 2
    few = np.array([0, 0.25, 0.55, 0.85] if has_doors else [0, 0.1, 0.5, 1])
    moments = _available(contents, occupied * (many if dimension == 1 else few))
    films = {"density": film("density", _available(contents, occupied * many[::2]))}
    if contents.obstacle_times is not None and one_obstacle:
        films["obstacle"] = film("obstacle", contents.times[-1] * even[::2])
    count = len(stored.get("iterates", ()))
    numbers = sorted({min(k, count) for k in (1, 2, 3, count)} - {0})
    knots = len(stored["obstacle"])
    shown = np.unique(np.linspace(0, knots - 1, _KNOTS).round().astype(int))
    return Views(
        domain=space.domain,
        summary=contents.summary,
        times=contents.times,
        walls=_walls(space.domain),
        doors=contents.doors,
        fits=contents.fits,
        tracks=contents.tracks,
        obstacles=[_obstacle(contents, fine, knot) for knot in shown if one_obstacle],
        iterates={k: plane(stored["iterates"][k - 1]) for k in numbers},
        snapshots={name: film(name, moments) for name in ("density", "value") if name in stored},
        films=films,
        flow=_flow(contents, plane) if alone and (contents.doors or contents.tracks) else None,
        crowding=_crowding(contents)
        if alone and (contents.speeds or "forecast" in contents.summary)
        else None,
        dense=_dense(contents, fine if dimension == 2 else plane),
        speeds=contents.speeds,
        curves=contents.curves,
        populations={
            name: _views(contents.of(name), plane, fine, has_doors, occupied)
            for name in contents.populations
        },
        design=_design(contents, fine if dimension == 2 else plane),
        kernels={
            name: film(name, moments if dimension == 1 else _available(contents, np.full(1, 0.5)))
            for name in contents.summary.get("kernels", ())
        },
        fields={
            name: (fine(contents.at(name)), fine(contents.at(f"{name}_std")))
            for name, entry in functions_of(contents.summary, "space").items()
            if entry["value"] is not None and f"{name}_std" in contents.unknown_fields
        },
    )


def _design(contents: Contents, raster: Raster) -> DesignView | None:
    if "objective" not in contents.summary:
        return None
    times, names = contents.times, functions_of(contents.summary, "space")
    shares = np.convolve(np.diff(times), [0.5, 0.5]) / times[-1] if len(times) > 1 else [1.0]
    before, after = (
        raster(sum((share * rows[k] for k, share in enumerate(shares)), contents.space.zeros()))
        for rows in (contents.fields[stored_as(AT_GUESS)], contents.fields["density"])
    )
    return DesignView({name: raster(contents.at(name)) for name in names}, (before, after))


def _occupied(contents: Contents) -> float:
    """The share of the horizon after which the room is all but empty."""
    heads = np.array(contents.summary.get("population") or [0], float)
    if contents.stationary or len(heads) != len(contents.times) or not heads.max() > 0:
        return 1.0
    last = np.flatnonzero(heads > _EMPTY * heads.max())[-1]
    return float(contents.times[min(last + 1, len(heads) - 1)] / contents.times[-1])


def _dense(contents: Contents, raster: Raster) -> DenseCrowd | None:
    summary, rows, times = contents.summary, contents.fields["density"], contents.times
    if contents.stationary or not (summary.get("outflow") or summary.get("lines")):
        return None
    highest = np.array([parallel.largest(contents.space.comm, rows[k]) for k in range(len(rows))])
    laws = [own.get("law") or {} for own in (summary, *summary.get("populations", {}).values())]
    level, meaning = highest.max() / 2, "half of the highest"
    if critical := max(law.get("critical_density") or 0 for law in laws):
        level, meaning = _DENSE * critical, f"{_DENSE} × critical density"
    spent = contents.space.zeros()
    for k, step in enumerate(np.diff(times)):  # Within a step, the density is taken as linear.
        low, high = np.sort([rows[k], rows[k + 1]], axis=0)
        spent += step * np.nan_to_num((high - level) / (high - low)).clip(0, 1)
    return DenseCrowd(highest, level, meaning, raster(spent))


def _available(contents: Contents, fractions: Array) -> Array:
    """These fractions of the horizon, or the nearest times at which the fields are known."""
    wanted = contents.times[-1] * fractions
    if contents.thinned or contents.stationary:
        return np.unique(contents.times[[contents.nearest(time) for time in wanted]])
    return wanted


def _obstacle(contents: Contents, raster: Raster, knot: int) -> ObstacleView:
    stored, knots = contents.fields, contents.obstacle_times
    found = raster(stored["obstacle"][knot])
    uncertain = "obstacle_std" in stored and contents.summary.get("statistical_error") != 0
    return ObstacleView(
        time=None if knots is None else float(knots[knot]),
        found=found,
        truth=raster(stored["true_obstacle"][knot]) if "true_obstacle" in stored else None,
        error_bar=_error_bar(contents, raster, knot, found) if uncertain else None,
    )


def _error_bar(contents: Contents, raster: Raster, knot: int, found: Array) -> ErrorBarView:
    stored, prior = contents.fields, contents.summary.get("prior") or {}
    std, reach = raster(stored["obstacle_std"][knot]), CREDIBLE * np.array([-1.0, 1.0])
    if prior.get("positive"):
        spread = log_std(stored["obstacle"][knot], stored["obstacle_std"][knot])
        ends = found * np.exp(np.multiply.outer(reach, raster(spread)))
    else:
        ends = found + np.multiply.outer(reach, std)
    if (prior.get("lower"), prior.get("upper")) != (None, None):
        ends = ends.clip(prior.get("lower"), prior.get("upper"))
    return ErrorBarView(std, *ends)


def _flow(contents: Contents, raster: Raster) -> Array:
    """∫ m v dt / ∫ m dt."""
    middles = (
        _occupied(contents) * contents.times[-1] * (np.arange(_FLOW_TIMES) + 0.5) / _FLOW_TIMES
    )
    steps = sorted({contents.nearest(time) for time in middles})
    weights = [contents.fields["density"][step].clip(min=0) + 1e-300 for step in steps]
    flux = sum(m * np.array(contents.velocity(k)) for k, m in zip(steps, weights, strict=True))
    return np.array([raster(component) for component in flux / np.sum(weights, axis=0)])


def _crowding(contents: Contents) -> Crowding:
    space, stored, steps = contents.space, contents.fields, range(len(contents.times))
    corners = space.mesh.corners[..., : space.domain.dimension]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    volumes = space.cells_around * space.average(np.outer(sizes, np.ones(space.element.dim)))
    peaks, sums = [], np.zeros((2, len(steps)))
    for k in steps:
        m = stored["density"][k].clip(min=0)
        std = stored["density_std"][k] if "density_std" in stored else 0 * m
        peaks.append(max(space.comm.allgather((m.max(), std[m.argmax()]) if len(m) else (0, 0))))
        sums[:, k] = volumes @ m**2, volumes @ m
    squares, masses = parallel.total(space.comm, sums)
    highest, highest_std = np.transpose(peaks)
    edges, binned = np.linspace(0, highest.max() or 1, _BINS + 1), np.zeros((3, _BINS))
    for k in steps[:: 1 + len(steps) // (4 * _FLOW_TIMES)]:
        m, speed = stored["density"][k].clip(min=0), np.linalg.norm(contents.velocity(k), axis=0)
        binned += [np.histogram(m, edges, weights=volumes * m * x)[0] for x in (1, m, speed)]
    agents, densities, speeds = parallel.total(space.comm, binned)
    common = agents > 1e-3 * agents.sum()
    found = Speeds(densities[common] / agents[common], speeds[common] / agents[common])
    mean = squares / np.maximum(masses, 1e-9 * masses.max())
    return Crowding(highest, highest_std, mean, found, contents.law)


def _walls(domain: Domain) -> Array:
    if domain.dimension != 2:
        return np.empty((0, 2, 2))
    if isinstance(domain.cells, tuple):
        sides = np.array(
            [[[(0, 0), (0, 1)], [(1, 0), (1, 1)]], [[(0, 0), (1, 0)], [(0, 1), (1, 1)]]]
        )
        return domain.lower + domain.size * sides[~np.array(domain.periodic)].reshape(-1, 2, 2)
    mesh = domain.cells
    edges = mesh.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    names = np.sort(mesh.vertices[edges]).astype(np.int64) @ [len(mesh.points), 1]
    _, first, counts = np.unique(names, return_index=True, return_counts=True)
    return mesh.points[edges[first[counts == 1]]]
