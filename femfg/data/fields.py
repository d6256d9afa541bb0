"""The fields of a game that are given by their values."""

from dataclasses import replace
from typing import Any

import numpy as np

from femfg.case.data import is_field_data, is_function
from femfg.case.domain import Domain
from femfg.case.spelling import spell
from femfg.data.coverage import check_covered
from femfg.data.frames import at_one_time
from femfg.data.geometry import distinct_rows
from femfg.data.outliers import check_markers
from femfg.data.readings import Readings, tidy
from femfg.data.sources import load_samples
from femfg.errors import InputError


def load_field(term: str, source: Any, domain: Domain) -> Any:
    """`Readings` that cover the domain. Formulas, callables and Functions stay as they are."""
    if not is_field_data(source) or is_function(source):
        return source
    name = f"game.{term}"
    given = at_one_time(load_samples(name, source, domain, reflecting=False, timeless=True), None)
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
    if term == "initial_density" and samples.values.min() < -1e-10 * samples.values.max():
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
    return replace(merged, missing=field.missing, place=lambda i: field.place(first[i]))
