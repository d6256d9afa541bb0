"""Arrays with named dimensions, as NetCDF and xarray hold them. Coordinates are matched by name."""

import math
from dataclasses import replace

import numpy as np

from femfg.case.samples import Samples
from femfg.data.tables import limits
from femfg.data.tables.cells import find, flag, listing, role, unit_of
from femfg.data.tables.columns import column_table
from femfg.data.tables.conventions import Variable, Variables, by_component, unragged
from femfg.data.tables.grids import array_in_order
from femfg.data.tables.request import Request
from femfg.data.tables.status import applies, bad_by_status, is_status
from femfg.data.tables.table import Table

_PLACES = ("x", "y", "z", "t", "frame")
_COMPONENTS = ("vx", "vy", "vz")


def flattened(contents: Variables, request: Request) -> tuple[Table | Samples, Request]:
    """A long table of the chosen arrays and their coordinates, or the samples of a bare array."""
    whole = unragged(contents, request)
    if (contents := by_component(whole, request)) is not whole:
        request = replace(request, variable=None)
    roles = {name: _role(name, variable) for name, variable in contents.items()}
    chosen = _chosen(contents, roles, request)
    sizes = {dim: size for name in chosen for dim, size in contents[name].sizes.items()}
    limits.check_size(request.source, math.prod(sizes.values()), request.most_rows, "readings")
    places = {}
    # Of two names for one role, such as a time step and a date, the last to be entered is used.
    for name in sorted(contents, key=lambda name: name.lower() == roles[name]):
        dims = contents[name].sizes.keys()
        fits = dims <= sizes.keys() and name not in chosen
        is_level = not dims and roles[name] in tuple("xyz"[request.dimension :])
        if fits and not is_level and roles[name] in (*_PLACES, "id"):
            places[str(roles[name])] = name
    if request.kind != "tracks":
        places.pop("id", None)

    def column(name: str) -> np.ndarray:
        dims = list(contents[name].sizes)
        array = contents[name].load().transpose([dims.index(d) for d in sizes if d in dims])
        array = array.reshape([size if dim in dims else 1 for dim, size in sizes.items()])
        return np.broadcast_to(array, tuple(sizes.values()))

    named = {place: column(name) for place, name in places.items()}
    named |= {heading: column(name) for name, heading in chosen.items()}
    statuses = [name for name in contents if is_status(contents[name]) and name not in chosen]
    for name in (name for name in statuses if contents[name].sizes.keys() <= sizes.keys()):
        if applies(name, chosen, contents):
            bad = bad_by_status(name, contents[name].attributes, column(name), request)
            named |= {heading: np.where(bad, np.nan, named[heading]) for heading in chosen.values()}
    if request.kind == "field" and not places.keys() & set("xyz"):
        return _bare(named["value"], sizes, request), request
    flags = [n for n in contents if flag(n) is not None and n not in (*chosen, *statuses)]
    flags += [name for name in contents if request.populations and name.lower() == "population"]
    named |= {name: column(name) for name in flags if contents[name].sizes.keys() <= sizes.keys()}
    unlabelled = [d for d in sizes if not any(d in contents[n].sizes for n in places.values())]
    if request.kind == "tracks":
        for dim in (dim for dim in unlabelled if role(dim) in ("id", "frame")):
            ticks = np.indices(tuple(sizes.values()), sparse=True)[list(sizes).index(dim)]
            named.setdefault(str(role(dim)), np.broadcast_to(ticks, tuple(sizes.values())))
    elif request.kind != "points" and (spare := [dim for dim in unlabelled if sizes[dim] > 1]):
        named = _in_order(named, spare, dict(sizes), request)
    units = {place: _unit(name, contents) for place, name in places.items()}
    units |= {heading: _unit(name, contents) for name, heading in chosen.items()}
    units = dict.fromkeys(_COMPONENTS, units.get("value")) | units
    headings = [f"{name} ({units[name]})" if units.get(name) else name for name in named]
    table = column_table(headings, [array.ravel() for array in named.values()], request)
    return table, replace(request, variable=None, axes=None)


def _unit(name: str, contents: Variables) -> object:
    attributes = contents[name].attributes
    unit = attributes.get("units") or unit_of(name)
    return (
        f"{unit}, calendar {attributes['calendar']}" if unit and "calendar" in attributes else unit
    )


def _role(name: str, variable: Variable) -> str | None:
    """By its name, or by the attributes `axis` and `cf_role` of the CF conventions."""
    axis = str(variable.attributes.get("axis", "")).lower()
    is_id = variable.attributes.get("cf_role") == "trajectory_id"
    return role(name) or (axis if axis in _PLACES else "id" if is_id else None)


def _chosen(contents: Variables, roles: dict[str, str | None], request: Request) -> dict[str, str]:
    """The arrays that hold the readings, each with the heading of its column."""
    names = [name for name, variable in contents.items() if variable.sizes]
    if request.kind in ("tracks", "points"):
        axes = tuple(request.coordinates)
        if chosen := {name: str(roles[name]) for name in names if roles[name] in axes}:
            return chosen
        raise request.error(f"none of the arrays {listing(names)} is named x. Rename them.")

    def named(key: str, wanted: str) -> str:
        if (index := find(wanted, names)) is None:
            raise request.error(
                f'{key} = "{wanted}" does not name one array. Choose from {listing(names)}.'
            )
        return names[index]

    sigma = {named("sigma", request.sigma): request.sigma} if request.sigma else {}
    if request.variable is not None:
        return {named("variable", request.variable): "value"} | sigma
    fields = [name for name in names if not contents[name].auxiliary and name not in sigma]
    if request.kind == "velocity":
        parts = {name: name for name in fields if roles[name] in _COMPONENTS}
        if parts := parts or {name: name for name in fields if name.lower() in ("u", "v", "w")}:
            return parts | sigma
    # GMT and GDAL call the values of a raster z.
    candidates = [name for name in fields if roles[name] not in (*_PLACES, "id")]
    readings = [name for name in candidates if flag(name) is None and not is_status(contents[name])]
    candidates = readings or candidates
    candidates = candidates or [name for name in fields if name == "z"]
    if len(candidates) != 1:
        raise request.error(
            f"the values could be any of the arrays {listing(candidates or names)}. "
            'Choose one with variable = "name".'
        )
    return {candidates[0]: "value"} | sigma


def _bare(values: np.ndarray, sizes: dict[str, int], request: Request) -> Samples:
    dims = [dim for dim, size in sizes.items() if size > 1]
    letters = "".join(role(dim) or "?" for dim in dims)
    if sorted(letters) != list(request.coordinates):
        if len(dims) != request.dimension or not all(dim.startswith("dim_") for dim in dims):
            raise request.error(
                f"the dimensions {listing(dims)} have no coordinates named "
                f"{', '.join(request.coordinates)}. Rename them, in the unit of the case."
            )
        letters = request.axes or request.coordinates
    axes = request.orientation(letters)
    return array_in_order(values.squeeze(), replace(request, axes=axes))


def _in_order(
    named: dict[str, np.ndarray], spare: list[str], sizes: dict[str, int], request: Request
) -> dict[str, np.ndarray]:
    """The one dimension that may lack a coordinate runs over the components of a velocity."""
    fits = request.kind == "velocity" and "value" in named and not role(spare[0])
    if not fits or [sizes[dim] for dim in spare] != [request.dimension]:
        raise request.error(
            f'the dimension "{spare[0]}" has no coordinate named x, y, z or t. '
            "Give it one, or select one of its entries."
        )
    axis = list(sizes).index(spare[0])
    parts = dict(zip(_COMPONENTS, np.moveaxis(named.pop("value"), axis, 0), strict=False))
    return {name: array.take(0, axis) for name, array in named.items()} | parts
