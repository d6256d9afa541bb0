"""What one cell says: a number, a missing reading, a comment or the name of a coordinate."""

import math
import re

_MISSING = frozenset(["", "na", "n/a", "#n/a", "#na", "<na>", "null", "none", "missing"])
#: Decimal commas, Fortran's D exponents and the typographic minus, as Python spells them.
#: Python alone takes 1_0 for ten, so the underscore is spoilt.
RESPELL = str.maketrans(",dD−－．_", ".ee--.?")
# Fortran drops the E to make room for a three-digit exponent.
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
COMMENT = re.compile(r"\s*(?:#(?!(?i:N/?A)\b|[A-Z/0]+[!?]|##+$)|[%!]|//|```)[#%!]*")
_COORDINATE = re.compile(
    r"(?:(?:pos|position|coord|coordinate)[ _.-]?)?([xyz])"
    r"(?:[ _.-]?(?:pos|position|coord|coordinate)s?)?"
    r"(?:[ _][kcmuµn]?m|, ?\w+| ?/ ?(?![xyz]$)\w+| in \w+)?"
)
_AGENT = r"(?:track|traj|trajectory|agent|ped|pedestrian|pers|person|particle|object|individual)"
#: What a heading may call each column that is neither a coordinate nor the value.
_ROLES = {
    "t": re.compile(
        r"(?:t|times?|time[ _]?stamp|zeit)(?:[ _](?:s|secs?|seconds))?(?: ?/ ?\w+| in \w+)?"
    ),
    "frame": re.compile(r"fr|frames?(?:[ _.-]?(?:id|no\.?|nr\.?|num|number|index|idx))?"),
    "id": re.compile(rf"ids?|{_AGENT}s?(?:[ _.-]?(?:id|no\.?|nr\.?|number))?"),
    **{
        f"v{axis}": re.compile(rf"(?:[uv]|vel|velocity)[ _.-]?{axis}(?: ?/.*| in .*)?")
        for axis in "xyz"
    },
}


def number(cell: str) -> float | None:
    """The cell's value: NaN for a missing reading, None for text."""
    if "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip().strip("'")
    if cell.lower() in _MISSING:
        return math.nan
    if cell.startswith(",") or cell.endswith(","):
        return None
    cell = cell.translate(RESPELL)
    if match := _BARE_EXPONENT.fullmatch(cell):
        cell = "e".join(match.groups())
    try:
        return float(cell)
    except ValueError:
        return None


def census(cells: list[str]) -> tuple[int, int]:
    """How many cells hold a number, and how many hold text."""
    values = [number(cell) for cell in cells]
    return sum(v is not None and not math.isnan(v) for v in values), values.count(None)


def plain(name: str) -> str:
    """A name without its letter case, quotes and bracketed unit."""
    bare = re.split(r"[(\[]", name.replace("\u200b", ""), maxsplit=1)[0]
    return " ".join(bare.casefold().split()).strip("'\"")


def coordinate(name: str) -> str | None:
    """The coordinate that a heading such as "X (m)" or "pos_y" names, if any."""
    match = _COORDINATE.fullmatch(plain(name))
    return match[1] if match else None


def role(name: str) -> str | None:
    """What a heading names: a coordinate, "t", "frame", "id", or a component such as "vx"."""
    bare = plain(name)
    return coordinate(name) or next((r for r, rule in _ROLES.items() if rule.fullmatch(bare)), None)


def find(wanted: str, names: list[str]) -> int | None:
    """The position of the one name that is `wanted`: exactly, or else up to case and unit."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    found = exact or [i for i, name in enumerate(names) if plain(name) == plain(wanted)]
    return found[0] if len(found) == 1 else None


def listing(names: list[str]) -> str:
    """Names for a message, cut short."""
    return ", ".join(f'"{name[:40]}"' for name in names[:8]) + ", ..." * (len(names) > 8)
