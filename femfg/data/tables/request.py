"""What the case file says about a data file."""

from dataclasses import dataclass, field
from typing import Literal

from femfg.data.tables import limits
from femfg.data.tables.cells import plain
from femfg.data.tables.timing import Timing
from femfg.errors import InputError

type Ends = Literal["periodic", "reflecting", "any"]


@dataclass(frozen=True)
class Request:
    """The file's name for messages, the dimension of the case, and the keys beside `file`."""

    source: str
    dimension: int
    #: The coordinate along each axis of a matrix: "yx" if its rows are y.
    axes: str | None = None
    #: Picks an array, a sheet or a column.
    variable: str | None = None
    centered: bool = False
    endpoint: tuple[bool, ...] | None = None
    columns: tuple[str, ...] | None = None
    nodata: float | None = None
    #: The column of standard deviations.
    sigma: str | None = None
    frame_rate: float | None = None
    #: Whether the case says when the readings were taken, so that the file need not.
    timeless: bool = False
    kind: Literal["field", "velocity", "tracks", "points", "series"] = "field"
    #: What the field does at the ends of each axis. At a "reflecting" wall it has no slope.
    ends: tuple[Ends, ...] | None = None
    timing: Timing = field(default_factory=Timing)
    #: The longest side of the domain's bounding box.
    extent: float | None = None
    #: Whether a column "population" of tracks counts.
    populations: bool = False
    #: Whether tracks need no ids, as each row is a sighting of its own.
    anonymous: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", self.axes and self.axes.lower())
        if self.endpoint is not None and len(self.endpoint) not in (1, self.dimension):
            raise self.error(f"endpoint needs one entry, or {self.dimension}: one for each axis.")
        if self.axes is not None and sorted(self.axes) != list(self.coordinates):
            raise self.error(
                f'axes = "{self.axes}" does not fit a {self.dimension}D case. '
                f'Use each letter of "{self.coordinates}" once, in the order of the array\'s axes.'
            )

    @property
    def coordinates(self) -> str:
        return "xyz"[: self.dimension]

    @property
    def most_rows(self) -> int:
        return limits.MAX_POSITIONS if self.kind == "tracks" else limits.MAX_READINGS

    def is_verbatim(self, heading: str) -> bool:
        """Whether the column holds names, among which "01" is not "1", and "NA" is one."""
        return self.populations and plain(heading) == "population"

    def error(self, message: str, row: int | None = None) -> InputError:
        place = self.source if row is None else f"{self.source}, row {row}"
        return InputError(f"{place}: {message}")

    def orientation(self, evident: str | None = None) -> str:
        """The coordinate along each array axis, as the file makes `evident` or `axes` states."""
        if evident and self.axes and evident != self.axes:
            raise self.error(
                f'axes = "{self.axes}", but the coordinates in the file say "{evident}". '
                "Remove `axes`, or correct the file."
            )
        if self.dimension == 1:
            return "x"
        if axes := evident or self.axes:
            return axes
        order = self.coordinates
        raise self.error(
            f'the orientation of the matrix is not stated. Beside `file`, set axes = "{order}" if '
            f'x changes from row to row, or axes = "yx{order[2:]}" if y does, as with meshgrid.'
        )
