"""The fields of a game that are given by their values."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femfg.case.data import is_field_data, is_function
from femfg.case.domain import Domain
from femfg.case.samples import Samples
from femfg.case.spelling import spell
from femfg.data.coverage import check_covered
from femfg.data.frames import at_one_time
from femfg.data.geometry import distinct_rows
from femfg.data.outliers import check_markers
from femfg.data.readings import Readings, renamed, tidy
from femfg.data.sources import load_samples
from femfg.errors import InputError

#: Frames may miss an end of the horizon by this share of it.
_SLACK = 1e-5


def load_field(name: str, source: Any, domain: Domain) -> Any:
    """`Readings` that cover the domain. Formulas, callables and Functions stay as they are."""
    if not is_field_data(source) or is_function(source):
        return source
    samples = load_samples(name, source, domain, reflecting=False, timeless=True)
    return _covering(name, at_one_time(samples, None), domain)


def load_obstacle(source: Any, horizon: float | None, domain: Domain) -> Any:
    """The same for b. If it has several frames, it is a dictionary of their times and fields.

    An array with one axis too many has the time first, in equal steps from 0 to the horizon.
    """
    name = "game.obstacle"
    if (
        horizon is None
        or is_function(source)
        or not (is_field_data(source) or isinstance(source, dict))
    ):
        return load_field(name, source, domain)
    if (
        isinstance(source, np.ndarray)
        and source.ndim == domain.dimension + 1
        and min(source.shape) > 2
    ):
        source = dict(zip(np.linspace(0, horizon, len(source)).tolist(), source, strict=True))
    if isinstance(source, dict):
        frames = {time: load_field(name, frame, domain) for time, frame in source.items()}
    else:
        samples = load_samples(name, source, domain, reflecting=False, timeless=True)
        times = np.unique(samples.times if samples.times is not None else [])
        if len(times) < 2 or len(distinct_rows(samples.points)[0]) == len(samples.points):
            return _covering(name, at_one_time(samples, None), domain)
        each = {
            float(time): samples.take(np.flatnonzero(samples.times == time))
            for time in times
            if np.isfinite(time)
        }
        if len(each) < len(times):
            raise InputError(f"{samples.source}: a time is missing or infinite. Fill it in.")
        frames = {
            time: _covering(name, replace(own, times=None), domain) for time, own in each.items()
        }
    if min(frames) > _SLACK * horizon or max(frames) < (1 - _SLACK) * horizon:
        raise InputError(
            f"{name}: its frames run from t = {min(frames):g} to {max(frames):g}, but b must be "
            f"known from 0 to the horizon, {horizon:g}."
        )
    return frames


def _covering(name: str, given: Samples, domain: Domain) -> Readings:
    if given.values.size != len(given.values):
        raise InputError(f"{given.source}: {name} takes one number at each point, not a vector.")
    given = replace(given, values=given.values.ravel(), sigma=None)
    field = tidy(given, domain, noise=np.inf)
    check_markers(field, may_jump=True)
    field = _single_valued(field, domain)
    samples = field.samples
    # Along the walls of a mesh, a picture has gaps of its own.
    if field.missing and (
        isinstance(domain.cells, tuple) or field.missing > len(samples.values) / 4
    ):
        raise InputError(
            f"{samples.source}: {field.missing} value(s) are empty or NaN, but {name} "
            "must be known everywhere. Fill them in."
        )
    points = domain.lower + domain.size * given.points if given.relative else given.points
    check_covered(name, field, points[~np.isnan(given.values)], domain)
    if name.endswith("density") and samples.values.min() < -1e-10 * samples.values.max():
        lowest = int(samples.values.argmin())
        raise InputError(
            f"{samples.source}, {field.place(lowest)}: {name} cannot be "
            f"negative, but is {samples.values[lowest]:.3g}."
        )
    return field


def _single_valued(field: Readings, domain: Domain) -> Readings:
    """The mean of the values at each point, which may differ by noise but no more."""
    samples = field.samples
    points, site = distinct_rows(samples.points)
    if len(points) == len(site):
        return field
    means = np.bincount(site, samples.values) / np.bincount(site)
    deviations = np.abs(samples.values - means[site])
    if deviations.max() > 0.1 * samples.values.std():
        twins = np.flatnonzero(site == site[deviations.argmax()])[[0, -1]]
        raise InputError(
            f"{samples.source}, {field.place(twins[0])} and {field.place(twins[1])}: two values, "
            f"{samples.values[twins[0]]:.9g} and {samples.values[twins[1]]:.9g}, at "
            f"{spell(samples.points[twins[0]])} or its periodic image. Keep one."
        )
    first = np.unique(site, return_index=True)[1]
    merged = tidy(replace(samples, points=points, values=means), domain)
    return replace(merged, missing=field.missing, place=partial(renamed, field.place, first))
