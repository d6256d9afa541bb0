"""The polygons of a floor plan, from WKT, GeoJSON, or a file of tracks that holds its room."""

import json
import re
from typing import Any

import numpy as np
import shapely

from femfg.case.data import File
from femfg.case.remarks import doubt
from femfg.errors import InputError
from femfg.files.recordings import read_recording
from femfg.files.text import read_text

MAX_BYTES = 20_000_000
EXAMPLE = "POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0), (1 1, 2 1, 2 2, 1 1))"
#: No room spans this many degrees, which are some kilometres.
_DEGREES = 0.05
_WKT_SYSTEM = re.compile(r"(?im)^[\s\"']*SRID=(\d+);")
_JSON_SYSTEM = re.compile(
    r'(?i)"crs"\s*:\s*\{[^}]{0,200}?"(?:name|code|href)"\s*:\s*(?:"[^"]{0,200}?)?'
    r'((?:CRS:?)?\d+)(?:"|\s*[,}])'
)
_GEOGRAPHIC = re.compile(r"4\d{3}|CRS:?\d+")
_MERCATOR = re.compile(r"3857|3785|3395|4087|32662|54004|900913|102100|102113")
#: None, and the zones of UTM.
_TRUE_TO_SCALE = re.compile(r"0?|(?:32[67]|258|269)\d\d")
_PROJECT = "Project it to metres, as by ogr2ogr -t_srs with the EPSG code of your UTM zone."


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
    is_json = text.lstrip().startswith("{")
    plan = _geojson(text) if is_json else _wkt(text)
    stated = (_JSON_SYSTEM if is_json else _WKT_SYSTEM).search(text)
    if not plan.is_empty and (is_json or stated):
        _check_system(stated[1].upper() if stated else "", np.reshape(plan.bounds, (2, 2)))
    return plan


def _check_system(code: str, bounds: np.ndarray) -> None:
    """A plan must be in lengths on the ground. `code` is EPSG's for its coordinate system."""
    extent, reach = np.ptp(bounds, axis=0).max(), np.abs(bounds).max()
    if _MERCATOR.fullmatch(code):
        raise InputError(
            f"its coordinate system {code} is a map of the world, such as Web Mercator, which "
            f"stretches lengths away from the equator. {_PROJECT}"
        )
    if _GEOGRAPHIC.fullmatch(code) and reach <= 360:
        raise InputError(
            f"its coordinate system {code} has longitudes and latitudes. {_PROJECT} If they are "
            "lengths already, remove the system."
        )
    if extent < _DEGREES and 100 * extent < reach <= 180:
        raise InputError(f"its coordinates seem to be longitudes and latitudes. {_PROJECT}")
    if not _TRUE_TO_SCALE.fullmatch(code):
        doubt(f"The polygon's coordinate system {code} is not applied. The case is in its unit.")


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
    return parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)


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
