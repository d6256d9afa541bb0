"""The contents of a [[data]] block, read and checked against the case."""

from dataclasses import replace
from typing import Any

import numpy as np

from femfg.activity import mention
from femfg.arrays import Array, Indices
from femfg.case.case import Case
from femfg.case.data import OF_AGENTS, Data, is_function
from femfg.case.domain import Domain
from femfg.case.game import has_exit
from femfg.case.markers import without_marker
from femfg.case.remarks import note
from femfg.case.samples import Samples
from femfg.case.settings import Time
from femfg.case.tracks import Tracks, tidy_tracks
from femfg.data.frames import at_one_time, within_horizon
from femfg.data.outliers import check_markers, check_wild
from femfg.data.readings import Readings, absent, tidy
from femfg.data.screening import screened
from femfg.data.sightings import as_sightings
from femfg.data.sources import load_samples
from femfg.data.streams import by_population
from femfg.data.tables import read_series, read_tracks
from femfg.data.tables.timing import Timing
from femfg.data.tables.tracks import Recording
from femfg.data.track_units import placed
from femfg.errors import InputError


def load_observations(name: str, block: Data, case: Case, domain: Domain) -> list[tuple[Data, Any]]:
    """The block with its contents: `Readings`, `Tracks`, `Sightings`, a Function, or None if it
    is synthetic. The tracks of several populations give a block for each.
    """
    if block.synthetic or is_function(block.values):
        return [(block, block.values)]
    tracked = block.kind in OF_AGENTS
    timing = Timing(block.time_unit, case.time.horizon, block.start, block.time, tracked)
    if block.kind == "aggregate":
        return [(block, _series(name, block, case, domain, timing))]
    if not tracked:
        return [(block, _readings(name, block, case, domain, timing))]
    tracks, members = _tracks(name, block, case, domain, timing)
    if block.kind == "positions":
        parts = {block.population or "": tracks}
        if members:
            parts = by_population(tracks, members, block, case.game, domain)
        return [
            (block.replace(population=own) if own else block, as_sightings(part, block, case.time))
            for own, part in parts.items()
        ]
    if not case.game.populations:
        return [(block, screened(tracks, domain))]
    return [
        (block.replace(population=own), screened(part, domain))
        for own, part in by_population(tracks, members, block, case.game, domain).items()
    ]


def _readings(name: str, block: Data, case: Case, domain: Domain, timing: Timing) -> Readings:
    # No agent crosses a wall, so neither u nor m has a slope there. Doors change that.
    doors = has_exit(case.game) or (block.kind == "density" and case.game.boundary)
    is_vector = block.kind == "velocity"
    samples = load_samples(
        name, block, domain,
        reflecting=isinstance(domain.cells, tuple) and not (doors or is_vector),
        kind="velocity" if is_vector else "field",
        sigma=block.sigma if isinstance(block.sigma, str) else None,
        frame_rate=block.frame_rate,
        timing=timing,
        timeless=block.time is not None or block.kind == "terminal_rate" or case.time.stationary,
    )  # fmt: skip
    if isinstance(block.values, Samples) and samples.times is not None:
        samples = replace(samples, times=timing.of_object(samples.times, samples.source))
    samples = _timed(name, _from_start(name, _shaped(samples, block), block), block, case.time)
    _check_sigma(samples, block)
    mention(f"Checking {len(samples.values):,} readings")
    readings = tidy(samples, domain, stated_noise(block, samples))
    check_markers(readings, may_jump=False)
    if block.kind == "density":
        _check_sign(readings, block)
    check_wild(readings, domain)
    return readings


def _series(name: str, block: Data, case: Case, domain: Domain, timing: Timing) -> Readings:
    """The number is a constant field, so its readings lie at any one point of the room."""
    if isinstance(samples := block.values, Samples):
        times = samples.points[:, 0] if samples.times is None else samples.times
        samples = replace(samples, times=timing.of_object(times, samples.source))
    else:
        samples = read_series(
            block.file or block.values, name=name, variable=block.variable, columns=block.columns,
            sigma=block.sigma if isinstance(block.sigma, str) else None, timing=timing,
            frame_rate=block.frame_rate, timeless=block.time is not None or case.time.stationary,
        )  # fmt: skip
    if block.nodata is not None:
        samples = replace(samples, values=without_marker(samples.values, block.nodata))
    samples = _timed(name, _from_start(name, samples, block), block, case.time)
    _check_sigma(samples, block)
    present = np.flatnonzero(~absent(samples))
    inside = domain.lower + domain.size / 2
    if not isinstance(domain.cells, tuple):
        inside = domain.cells.points[domain.cells.cells[0]].mean(axis=0)
    kept = replace(samples.take(present), points=np.tile(inside, (len(present), 1)))
    readings = Readings(kept, len(samples.values) - len(present), None, kept.place)
    check_markers(readings, may_jump=True)
    return readings


def stated_noise(block: Data, samples: Samples) -> float:
    """The typical standard deviation of the readings, in their unit; 0 if none is stated."""
    if samples.sigma is not None:
        return float(np.sqrt(np.nanmean(samples.sigma**2)))
    if isinstance(block.sigma, float):
        return block.sigma
    present = samples.values[np.isfinite(samples.values)]
    return (block.noise or 0.0) * float(np.linalg.norm(present) / np.sqrt(len(present) or 1))


def _tracks(
    name: str, block: Data, case: Case, domain: Domain, timing: Timing
) -> tuple[Tracks, dict[str, Indices]]:
    """With the ids of each population that a column names."""
    if isinstance(tracks := block.values, Tracks):
        if tracks.points.shape[1] != domain.dimension:
            raise InputError(
                f"{name}: the positions have {tracks.points.shape[1]} coordinate(s), "
                f"but the domain has {domain.dimension}."
            )
        times = timing.of_object(tracks.times / (block.frame_rate or 1), tracks.source)
        ids = np.arange(len(times)) if block.kind == "positions" else tracks.ids
        tracks, unit, members = Recording(replace(tracks, ids=ids, times=times))
    else:
        keys = {key: getattr(block, key) for key in ("variable", "columns", "frame_rate", "nodata")}
        keys["populations"] = bool(case.game.populations)
        if block.kind == "positions":
            keys |= {"anonymous": True, "timeless": block.time is not None or case.time.stationary}
        tracks, unit, members = read_tracks(
            block.file or block.values, domain.dimension, name=name, timing=timing, **keys
        )
    mention(f"Checking {len(tracks.times):,} positions")
    if block.nodata is not None:
        tracks = replace(tracks, points=without_marker(tracks.points, block.nodata))
    tracks = placed(tidy_tracks(tracks), block.scale, block.offset, unit, domain)
    if block.start is not None:
        if not (kept := (times := _since(block.start, tracks.times)) >= 0).any():
            raise InputError(f"{name}.start: all positions lie before it.")
        tracks = replace(tracks, times=times).take(kept)
    return tracks, members or {}


def _since(start: float | str, times: Array) -> Array:
    """Round-off must not put the frame at `start` before it. A date has been subtracted."""
    origin = np.nanmin(times) if start == "first" else 0.0 if isinstance(start, str) else start
    return np.where(np.abs(times - origin) <= 1e-14 * abs(origin), 0.0, times - origin)


def _from_start(name: str, samples: Samples, block: Data) -> Samples:
    """Readings from before the start are left out."""
    if block.start is None:
        return samples
    if samples.times is None:
        raise InputError(f"{name}.start: the readings have no column t or frame to shift.")
    times = _since(block.start, samples.times)
    if (early := times < 0).all():
        raise InputError(f"{name}.start: all readings lie before it.")
    if early.any():
        note(f"{samples.source}: {early.sum():,} readings from before the start are left out.")
    return replace(samples, times=times).take(np.flatnonzero(~early))


def _shaped(samples: Samples, block: Data) -> Samples:
    """In 1D a vector and a number are the same, so either shape will do."""
    is_vector = block.kind == "velocity"
    if samples.points.shape[1] == 1:
        return replace(samples, values=samples.values.reshape((-1, 1) if is_vector else -1))
    if is_vector != (samples.values.ndim == 2):
        wish = "a component for each axis" if is_vector else "one number"
        raise InputError(f'{samples.source}: kind = "{block.kind}" takes {wish} at each point.')
    return samples


def _timed(name: str, samples: Samples, block: Data, time: Time) -> Samples:
    """With their own times, unless the block states one."""
    if block.kind == "terminal_rate":
        return at_one_time(samples, time.horizon)
    if block.time is not None:
        return at_one_time(samples, block.time)
    if samples.times is None:
        if block.kind != "value" and not time.stationary:
            raise InputError(
                f"{name}.time: a{'n' * (block.kind == 'aggregate')} {block.kind} needs a time, or "
                "a column t of times."
            )
        return samples
    samples = within_horizon(samples, time.horizon)
    useless = {"density": 0.0, "value": time.horizon}.get(block.kind)
    if not time.stationary and np.all(samples.times == useless):
        raise InputError(
            f"{samples.source}: all readings are at time {useless:g}, where the {block.kind} does "
            "not depend on b."
        )
    return samples


def _check_sigma(samples: Samples, block: Data) -> None:
    if samples.sigma is None:
        if isinstance(block.sigma, str):
            raise InputError(f'{samples.source}: there is no column "{block.sigma}" for sigma.')
        return
    if block.noise is not None or isinstance(block.sigma, float):
        raise InputError(f"{samples.source}: the readings have their own sigma. Remove the key.")
    present = ~np.isnan(samples.values).reshape(len(samples.sigma), -1).any(axis=1)
    if (wrong := present & ~((samples.sigma > 0) & np.isfinite(samples.sigma))).any():
        first = int(wrong.argmax())
        raise InputError(
            f"{samples.source}, {samples.place(first)}: sigma should be a positive number, "
            f"but is {samples.sigma[first]:g}."
        )


def _check_sign(readings: Readings, block: Data) -> None:
    """Noise may take a small density below zero, but not by much."""
    samples = readings.samples
    noise = stated_noise(block, samples) if samples.sigma is None else samples.sigma
    slack = np.maximum(6 * noise, 0.3 * np.sqrt(np.mean(samples.values**2)))
    if (samples.values < -slack).any():
        lowest = int((samples.values + slack).argmin())
        raise InputError(
            f"{samples.source}, {readings.place(lowest)}: a density cannot be negative, but is "
            f"{samples.values[lowest]:.3g}. If that is noise, state it. If it marks a missing "
            "reading, set nodata."
        )
