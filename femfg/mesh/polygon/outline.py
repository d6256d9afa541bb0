"""A room's outline, read from WKT and checked."""

import re

import numpy as np
import shapely

from femfg.arrays import Array
from femfg.case.data import File
from femfg.case.spelling import spell
from femfg.errors import InputError
from femfg.files.text import read_text

MAX_BYTES = 20_000_000
#: Details below this fraction of the room's extent are taken for rounding errors.
_FINEST = 1e-6
_EXAMPLE = "POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0), (1 1, 2 1, 2 2, 1 1))"


def read_outline(polygon: str | File) -> shapely.Polygon:
    """One valid polygon, whose holes touch neither its walls nor each other."""
    name = "space.polygon" if isinstance(polygon, str) else str(polygon.file)
    text = polygon if isinstance(polygon, str) else read_text(polygon.file, MAX_BYTES)
    try:
        with np.errstate(all="ignore"):
            return _separated(_one_piece(_parse(text)))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def rings(room: shapely.Polygon) -> list[Array]:
    """The vertices of the outer wall and of each hole, the first repeated at the end."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(room)]


def segments(room: shapely.Polygon) -> Array:
    """The two ends of every side, of shape (sides, 2, 2)."""
    return np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings(room)])


def _parse(text: str) -> shapely.Geometry:
    # Comments, the quotes of a CSV cell and PostGIS's prefix are no part of WKT itself.
    text = re.sub(r"(?m)#.*$", "", text).replace("−", "-").strip().strip("\"'")
    text = " ".join(re.sub(r"(?i)^SRID=\d+;", "", text).split())
    if re.search(r"(?i)\.(wkt|txt)$", text):
        raise InputError(f'to read a file, write polygon = {{ file = "{text:.200}" }}.')
    if text.upper().count("COLLECTION") > 100:  # GEOS parses them by recursion.
        raise InputError("there are too many collections. Give one polygon.")
    try:
        return shapely.force_2d(shapely.from_wkt(text))
    except (shapely.errors.ShapelyError, NotImplementedError, ValueError) as error:
        reason = str(error).partition("Exception: ")[2].strip() or error
        raise InputError(
            f"this is not the WKT of a polygon ({reason!s:.120}). End each ring at its first "
            f"point, and list holes after the outer wall, as in {_EXAMPLE}."
        ) from None


def _one_piece(geometry: shapely.Geometry) -> shapely.Polygon:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    if not len(parts) or any(part.geom_type != "Polygon" or part.is_empty for part in parts):
        found = "empty" if geometry.is_empty else f"a {geometry.geom_type}"
        raise InputError(f"this should be a polygon, as in {_EXAMPLE}, but is {found}.")
    if not (np.abs(shapely.get_coordinates(geometry)) < 1e100).all():
        raise InputError("a coordinate is not a finite number. Correct it.")
    for part in parts:
        if not part.is_valid:
            raise InputError(
                f"the polygon is not valid: {shapely.is_valid_reason(part)}. List the vertices in "
                "their order along the wall, and keep holes inside it and apart. Draw an obstacle "
                "that touches the wall as part of the wall."
            )
    room = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    if room.geom_type != "Polygon":
        raise InputError(f"the room has {len(room.geoms)} separate pieces. Join them, or keep one.")
    return room


def _separated(room: shapely.Polygon) -> shapely.Polygon:
    """The room without repeated vertices, given that its walls keep clear of each other."""
    finest = _FINEST * np.ptp(np.reshape(room.bounds, (2, 2)), axis=0).max()
    corners = []
    for ring in rings(room):
        apart = ring[:-1][np.linalg.norm(np.diff(ring, axis=0), axis=1) > finest]
        corners.append(apart if len(apart) >= 3 else ring)
    room = shapely.Polygon(corners[0], corners[1:])
    sides = segments(room)
    tree = shapely.STRtree(shapely.linestrings(sides))
    near, _ = tree.query(shapely.points(sides[:, 0]), "dwithin", 0.5 * finest)
    if (crowded := np.bincount(near) > 2).any():
        raise InputError(
            f"two walls touch at {spell(sides[crowded.argmax(), 0])}, or all but touch. "
            "Leave a gap between them, or draw them as one wall."
        )
    return room
