"""The polygons of a floor plan, from WKT, GeoJSON, or a file of tracks that holds its room."""

import json
import re
from typing import Any

import numpy as np
import shapely

from femfg.case.data import File
from femfg.errors import InputError
from femfg.files.recordings import read_recording
from femfg.files.text import read_text

MAX_BYTES = 20_000_000
EXAMPLE = "POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0), (1 1, 2 1, 2 2, 1 1))"
#: No room spans this many degrees, which are some kilometres.
_DEGREES = 0.05


def plan_text(polygon: str | File) -> str:
    if isinstance(polygon, str):
        return polygon
    if (recorded := read_recording(polygon.file, tracks=False)) is None:
        return read_text(polygon.file, MAX_BYTES)
    if len(recorded.rooms) != 1:
        raise InputError(
            f"{polygon.file}: it holds {len(recorded.rooms)} rooms, and a game needs one. Give its "
            "polygon as WKT."
        )
    return recorded.rooms[0]


def parse(text: str) -> shapely.Geometry:
    if len(text) > MAX_BYTES:
        raise InputError(f"it is longer than the limit of {MAX_BYTES:,} characters. Simplify it.")
    return _geojson(text) if text.lstrip().startswith("{") else _wkt(text)


def _wkt(text: str) -> shapely.Geometry:
    # Comments, the quotes of a CSV cell and PostGIS's prefix are no part of WKT itself.
    text = re.sub(r"(?m)#.*$", "", text).replace("−", "-").strip().strip("\"'")
    text = " ".join(re.sub(r"(?i)^SRID=\d+;", "", text).split())
    if re.search(r"(?i)\.(wkt|txt|(geo)?json|h5|sqlite)$", text):
        raise InputError(f'to read a file, write polygon = {{ file = "{text:.200}" }}.')
    if text.upper().count("COLLECTION") > 100:  # GEOS parses them by recursion.
        raise InputError("there are too many collections. Give one polygon.")
    try:
        return shapely.from_wkt(text)
    except (shapely.errors.ShapelyError, NotImplementedError, ValueError) as error:
        reason = str(error).partition("Exception: ")[2].strip() or error
        raise InputError(
            f"this is not the WKT of a polygon ({reason!s:.120}). End each ring at its first "
            f"point, and list holes after the outer wall, as in {EXAMPLE}."
        ) from None


def _geojson(text: str) -> shapely.Geometry:
    try:
        parts = _geometries(json.loads(text))
    except (
        ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError,
        shapely.errors.ShapelyError,
    ) as error:  # fmt: skip
        raise InputError(
            f"this is not the GeoJSON of a polygon ({error!s:.120}). Give a Polygon, or a Feature "
            "or a FeatureCollection of polygons."
        ) from None
    plan = parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)
    bounds = np.reshape(plan.bounds, (2, 2))
    extent = np.ptp(bounds, axis=0).max()
    if extent < _DEGREES and 100 * extent < np.abs(bounds).max() <= 180:
        raise InputError(
            "its coordinates seem to be longitudes and latitudes. Project them to metres, as by "
            "ogr2ogr -t_srs with the EPSG code of your UTM zone."
        )
    return plan


def _geometries(entry: Any) -> list[shapely.Geometry]:
    if entry is None:
        return []
    if entry["type"] == "Feature":
        return _geometries(entry["geometry"])
    if key := {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(
        entry["type"]
    ):
        return [part for member in entry[key] for part in _geometries(member)]
    return [shapely.geometry.shape(entry)]
