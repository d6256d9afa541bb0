"""What one cell says: a number, a missing reading, a comment or the name of a coordinate."""

import math
import re

from femfg.case.units import metres, moment, seconds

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
    r"(?:[ _][kcmuμn]?m|, ?\w+| ?/ ?(?![xyz]$)\w+| in \w+)?"
)
_AGENT = r"(?:track|traj|trajectory|agent|ped|pedestrian|pers|person|particle|object|individual)"
#: What a heading may call each column that is neither a coordinate nor the value.
_ROLES = {
    "t": re.compile(
        r"(?:t|position_t|times?|time[ _]?stamp|date[ _]?time|zeit)"
        r"(?:[ _](?:[muμn]?s|m?secs?|(?:milli)?seconds|min|minutes|h|hours|days))?"
        r"(?: ?/ ?\w+| in \w+)?"
    ),
    "frame": re.compile(r"fr|frames?(?:[ _.-]?(?:id|no\.?|nr\.?|num|number|index|idx))?"),
    "id": re.compile(rf"ids?|{_AGENT}s?(?:[ _.-]?(?:id|no\.?|nr\.?|number))?"),
    **{
        f"v{axis}": re.compile(rf"(?:[uv]|vel|velocity)[ _.-]?{axis}(?: ?/.*| in .*)?")
        for axis in "xyz"
    },
}
#: Columns that mark good rows, and ones that mark bad rows, by a number other than 0.
_GOOD = re.compile(r"(?:is[ _]?)?(?:valid|visible|tracked|detected)|visibility")
#: PIVlab's column has 0 for a masked vector, and 2 for one that was rejected and filled in.
VECTOR_TYPE = re.compile(r"vector[ _]?type|type[ _]?vector")
_BAD = re.compile(
    r"(?:is[ _]?)?(?:lost|masked|invalid|outlier|occluded|interpolated|generated)|mask|flags?"
)
#: The punctuation of East Asian keyboards.
_NARROW = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011\uff0f\uff0c", "()[][]/,")
_UNIT = re.compile(r"[^(\[]*[(\[](.*)[)\]]|[^/]*?(?:,| in )(.*)|.*?_([^_/]*/[^/]*)|[^/]*/(.*)")


def number(cell: str) -> float | None:
    """The cell's value: NaN for a missing reading, None for text."""
    if "_" in cell:
        return None
    try:
        return float(cell)
    except ValueError:
        cell = cell.strip().strip("'")
    if cell.lower() in _MISSING or cell == "NaT":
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


def meaning(text: str) -> float | None:
    """The number that a text stands for: the seconds of a date or a duration, or a truth value."""
    if (word := text.strip().lower()) in ("true", "false"):
        return float(word == "true")
    return found.seconds if (found := moment(text)) else None


def identity(cell: str) -> float | None:
    """As `number`, for an id. Its spelling moves it a little, as "01" is not "1"."""
    value, digits = number(cell), cell.strip()
    padded = re.fullmatch(r"0\d+|\d+\.\d*[1-9]0+", digits)
    return value + len(digits) * 2.0**-26 if padded and value is not None else value


def census(cells: list[str]) -> tuple[int, int]:
    """How many cells hold a number, and how many hold text."""
    values = [number(cell) for cell in cells]
    return sum(v is not None and not math.isnan(v) for v in values), values.count(None)


def plain(name: str) -> str:
    """A name without its letter case, quotes and bracketed unit."""
    bare = re.split(r"[(\[]", name.replace("\u200b", "").translate(_NARROW), maxsplit=1)[0]
    return " ".join(bare.casefold().split()).strip("'\"")


def coordinate(name: str) -> str | None:
    """The coordinate that a heading such as "X (m)" or "pos_y" names, if any."""
    match = _COORDINATE.fullmatch(plain(name))
    return match[1] if match else None


def role(name: str) -> str | None:
    """What a heading names: a coordinate, "t", "frame", "id", or a component such as "vx"."""
    bare = plain(name)
    return coordinate(name) or next((r for r, rule in _ROLES.items() if rule.fullmatch(bare)), None)


def flag(name: str) -> bool | None:
    """Whether the column marks good rows or bad ones, if it is such a column."""
    bare = plain(name)
    good = _GOOD.fullmatch(bare) or VECTOR_TYPE.fullmatch(bare)
    return True if good else False if _BAD.fullmatch(bare) else None


def unit_of(name: str) -> str:
    """What a heading such as "t (ms)", "x/cm" or "time_min" gives as its unit, if anything."""
    if match := _UNIT.fullmatch(name.strip()[:200].translate(_NARROW)):
        return next(filter(None, match.groups()), "").strip()
    *stem, last = re.split(r"[ _]", name.strip())
    return last if stem and (metres(last) or seconds(last)) else ""


def find(wanted: str, names: list[str]) -> int | None:
    """The position of the one name that is `wanted`: exactly, or else up to case and unit."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    found = exact or [i for i, name in enumerate(names) if plain(name) == plain(wanted)]
    return found[0] if len(found) == 1 else None


def listing(names: list[str]) -> str:
    """Names for a message, cut short."""
    return ", ".join(f'"{name[:40]}"' for name in names[:8]) + ", ..." * (len(names) > 8)
