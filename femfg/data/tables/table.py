"""Rows of cells become a rectangle of numbers."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import batched, chain
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from femfg.arrays import Array, Indices
from femfg.case.remarks import doubt
from femfg.data.tables import limits
from femfg.data.tables.cells import COMMENT, RESPELL, identity, meaning, number, role
from femfg.data.tables.header import Row, find_header, is_blank, trimmed
from femfg.data.tables.request import Request
from femfg.data.tables.thousands import DOUBTFUL
from femfg.data.tables.totals import is_labelled_total

_HEAD_ROWS = 500
_BATCH_CELLS = 2_000  # Few enough to stay in the cache and to die before the collector runs.
#: The row and content of a cell, for messages.
type Cell = tuple[int, str]
#: In a table of tracks, each different text stands as a whole number from here on.
FIRST_LABEL = 2.0**52
_PADDED = re.compile(r"[^\d.eE+-]0\d")


class Chunk(NamedTuple):
    """Lines of text that are converted at once if they hold plain numbers, or else as `rows`."""

    first: int
    lines: list[str] | None
    separator: str
    rows: Iterator[Row]


@dataclass(frozen=True)
class Table:
    """Empty cells are NaN, and so is text unless it has a `meaning` or can be an id.

    Text is an error only in a column that is used as numbers.
    """

    numbers: Array
    rows: Indices
    names: list[str] | None = None
    #: The first text of each column that has any, the corner aside.
    texts: dict[int, Cell] = field(default_factory=dict)
    #: The text in the top left cell, which may label the axes of a matrix.
    corner: str = ""
    #: The first row amid the data that may be a spacer or a row of missing readings.
    gap: int | None = None
    #: Whether rows or columns of empty cells were dropped from the edges.
    margin: bool = False
    #: The titles and comments above the data.
    preamble: tuple[str, ...] = ()
    #: For each column of texts or of names, the numbers that stand for its labels.
    labels: dict[int, dict[str, float]] = field(default_factory=dict)

    def columns(self, indices: Iterable[int], request: Request, corner: bool = True) -> Array:
        """The numbers of some columns, which must hold no text."""
        indices = list(indices)
        faults = [(*self.texts[i], i) for i in indices if i in self.texts]
        if corner and self.corner and 0 in indices:
            faults.append((int(self.rows[0]), self.corner, 0))
        if faults:
            row, text, column = min(faults)
            raise request.error(
                f'"{text[:40]}" in column {column + 1} is not a number. Correct it, write NaN '
                "for a missing reading, or start the row with # if it is a remark.",
                row,
            )
        return self.numbers[:, indices]

    def is_text(self, column: int) -> bool:
        """Whether it holds labels or dates, rather than numbers with a typing error."""
        text = self.texts.get(column)
        return bool(
            text and (np.isnan(self.numbers[:, column]).all() or meaning(text[1]) is not None)
        )

    def is_yes_or_no(self, column: int) -> bool:
        """Whether it holds truth values or whole numbers."""
        text, marks = self.texts.get(column), np.nan_to_num(self.numbers[:, column])
        return (not text or meaning(text[1]) in (0, 1)) and bool((marks % 1 == 0).all())


def build_table(rows: Iterable[Row], request: Request, more: Iterable[Chunk] = ()) -> Table:
    """Skip titles, comments and blank rows, and drop empty columns at either side."""
    blanks: list[tuple[int, int]] = []
    content = _not_blank(rows, blanks)
    top = _head(content)
    names, head = find_header(top)
    if not head:
        raise request.error("there are no readings. Give rows of numbers, such as x,y,value.")
    if names:
        least, width = len(trimmed(names)), len(names)
    else:
        width = mode(len(cells) for _, cells in head[1:] or head)
        least = min(width, max(len(trimmed(cells)) for _, cells in head))
    # Between spaces, the empty corner of a matrix with coordinates leaves no trace.
    is_matrix = not (names or request.columns) and request.kind == "field"
    short_start = is_matrix and request.dimension == 2 and len(head[0][1]) == least - 1 > 2
    if short_start:
        head[0] = head[0][0], ["\\", *head[0][1]]

    headings = request.columns or names or ["id"]
    ids = [i for i, name in enumerate(headings[:width]) if role(name) == "id"]
    verbatim = [i for i, name in enumerate(headings[:width]) if request.is_verbatim(name)]
    parser = _Parser(request, width, least, ids * (request.kind == "tracks"), verbatim)
    parser.parse(chain(head, content))
    for chunk in more:
        if not parser.parse_at_once(chunk):
            parser.parse(_not_blank(chunk.rows, blanks))
    numbers, lines = parser.finish()
    if short_start and len(set(np.sign(np.diff(numbers[0, 1:least])))) > 1:
        raise parser.ragged(head[0][0], least - 1)

    used = parser.used | {i for i, name in enumerate(names or []) if name}
    first, end = min(used), max(used) + 1
    corner = head[0][1][first].strip()
    if request.kind == "tracks":  # Text in the corner is an id like any other.
        corner = ""
    texts = {
        column - first: cells[-1] if column == first and number(corner) is None else cells[0]
        for column, cells in parser.texts.items()
        if column != first or number(corner) is not None or len(cells) > 1
    }
    gaps = (row for row, size in blanks if lines[0] < row < lines[-1] and size >= end - first)
    return Table(
        numbers[:, first:end],
        lines,
        names[first:end] if names else None,
        texts,
        corner if number(corner) is None else "",
        next(gaps, None),
        end - first < width or any(size >= width for _, size in blanks),
        tuple(" ".join(cells[:50]).strip()[:500] for row, cells in top if row < head[0][0]),
        dict.fromkeys(texts, parser.labels) | {i - first: parser.words for i in verbatim},
    )


def _plain_id(cell: str) -> float:
    if (value := identity(cell)) is None:
        raise ValueError(cell)
    return value


def _head(rows: Iterator[Row]) -> list[Row]:
    """Take the rows in which to look for the header. Comments, however many, do not count."""
    head, count = [], 0
    for row in rows:
        head.append(row)
        count += not COMMENT.match(row[1][0])
        if count == _HEAD_ROWS:
            break
    return head


def _not_blank(rows: Iterable[Row], blanks: list[tuple[int, int]]) -> Iterator[Row]:
    """Pass on the rows that hold something, and note the number and width of the others."""
    for row in rows:
        if is_blank(row[1]):
            blanks.append((row[0], max(len(row[1]), 1)))
        else:
            yield row


@dataclass
class _Parser:
    """Converts batches of rows of `least` to `width` cells, and notes what it saw."""

    request: Request
    width: int
    least: int
    #: The columns in which the spelling of a number counts.
    ids: list[int]
    #: The columns of names, which stay text whatever they look like, and the number of each name.
    verbatim: list[int]
    words: dict[str, float] = field(default_factory=dict)
    count: int = 0
    #: The columns that are not empty.
    used: set[int] = field(default_factory=set)
    #: The first two texts of each column.
    texts: dict[int, list[Cell]] = field(default_factory=dict)
    #: The first number written with each decimal mark.
    marks: dict[str, Cell] = field(default_factory=dict)

    #: Whether some comma in a number cannot be a thousands separator.
    decimal_commas: bool = False
    #: What each text has been converted to.
    labels: dict[str, float] = field(default_factory=dict)
    batches: list[tuple[Array, Indices]] = field(default_factory=list)

    def parse(self, rows: Iterable[Row]) -> None:
        body = filter(self._holds_readings, rows)
        self.batches += map(self._convert, batched(body, _BATCH_CELLS // self.width + 1))

    def parse_at_once(self, chunk: Chunk) -> bool:
        """Convert lines of plain numbers with NumPy's parser. False if they are not that."""
        if chunk.lines is None or "," in self.marks or not chunk.lines[0].strip():
            return False
        if "." not in self.marks and any("." in line for line in chunk.lines):
            return False
        converters: dict[Any, Any] = dict.fromkeys(self.texts, self._known_text)
        if self.ids and _PADDED.search("\n".join(["", *chunk.lines])):
            converters = dict.fromkeys(self.ids, _plain_id) | converters
        converters |= dict.fromkeys(self.verbatim, self._known_word)
        try:
            numbers = np.loadtxt(
                chunk.lines, delimiter=chunk.separator.strip(" ") or None, comments=None,
                quotechar='"', ndmin=2, converters=converters,
            )  # fmt: skip
        except ValueError:
            return False
        if numbers.shape != (len(chunk.lines), self.width):
            return False
        self.count += numbers.size
        limits.check_size(self.request.source, self.count, limits.MAX_NUMBERS, "cells")
        self.used = set(range(self.width))
        self.batches.append((numbers, chunk.first + np.arange(len(numbers))))
        return True

    def finish(self) -> tuple[Array, Indices]:
        """All rows. Each batch is freed once it is copied, which halves the memory needed."""
        if not self.batches:
            raise self.request.error("there are no readings. Give rows of numbers.")
        rows = np.concatenate([rows for _, rows in self.batches])
        numbers, end = np.empty((len(rows), self.width)), len(rows)
        while self.batches:
            batch = self.batches.pop()[0]
            numbers[end - len(batch) : end] = batch
            end -= len(batch)
        if "," in self.marks and not self.decimal_commas:
            whole = numbers == numbers.round()
            if (
                (whole & (np.abs(numbers) >= 100)).any(axis=0) & (numbers % 1 > 0).any(axis=0)
            ).any():
                row, text = self.marks[","]
                raise self.request.error(
                    f'the comma in "{text}" could be a decimal mark or a thousands separator. '
                    "Save the numbers with decimal points, and without thousands separators.",
                    row,
                )
        return numbers, rows

    def _holds_readings(self, row: Row) -> bool:
        if is_labelled_total(row[1]):
            doubt(f"{self.request.source}, row {row[0]}: this row of totals is left out.")
            return False
        return not COMMENT.match(row[1][0])

    def _known_text(self, cell: str) -> float:
        """A cell in a column that has held text. Comments and totals need the careful path."""
        if cell in self.labels:
            return self.labels[cell]
        if COMMENT.match(cell) or is_labelled_total([cell]):
            raise ValueError(cell)
        return self._label(cell) if (value := identity(cell)) is None else value

    def _known_word(self, cell: str) -> float:
        if cell not in self.words:
            raise ValueError(cell)
        return self.words[cell]

    def _label(self, cell: str) -> float:
        if (value := meaning(cell)) is not None:
            return self.labels.setdefault(cell, value)
        if self.request.kind != "tracks":
            return np.nan
        return self.labels.setdefault(cell.strip(), FIRST_LABEL + len(self.labels))

    def _convert(self, batch: tuple[Row, ...]) -> tuple[Array, Indices]:
        width, rows = self.width, [row for row, _ in batch]
        self.count += width * len(rows)
        limits.check_size(self.request.source, self.count, limits.MAX_NUMBERS, "cells")
        cells = [c for row in batch for c in (row[1] if len(row[1]) == width else self._fit(*row))]
        self.used |= {i for i in set(range(width)) - self.used if not is_blank(cells[i::width])}
        joined = "\0".join(cells)
        self._check_marks(joined, cells, rows)
        # Plain numbers convert at C speed. The loop turns once for each cell that is not one.
        values: list[float] = []
        floats = map(float, joined.translate(RESPELL).split("\0"))
        while len(values) < len(cells):
            try:
                values.extend(floats)
            except ValueError:
                index = len(values)
                value = number(cells[index])
                values.append(self._label(cells[index]) if value is None else value)
                if value is None and len(self.texts.setdefault(index % width, [])) < 2:
                    self.texts[index % width].append((rows[index // width], cells[index].strip()))
        for index in (i for first in self.ids for i in range(first, len(cells), width)):
            values[index] = identity(cells[index]) or values[index]
        for index in (i for first in self.verbatim for i in range(first, len(cells), width)):
            word = cells[index].strip()
            values[index] = self.words.setdefault(word, len(self.words)) if word else np.nan
        return np.array(values, dtype=float).reshape(-1, width), np.array(rows)

    def ragged(self, row: int, size: int) -> Exception:
        return self.request.error(
            f"the row has {size} cells where {self.least} are expected. Give every row the same "
            "columns: write NaN for a missing reading, and start a remark with #.",
            row,
        )

    def _fit(self, row: int, cells: list[str]) -> list[str]:
        if len(cells) < self.least or not is_blank(cells[self.width :]):
            raise self.ragged(row, len(trimmed(cells)))
        return cells[: self.width] + [""] * (self.width - len(cells))

    def _check_marks(self, joined: str, cells: list[str], rows: list[int]) -> None:
        """Beside 0.5, the comma of 1,234 may well group thousands."""
        for mark in ".,":
            if mark in joined and mark not in self.marks:
                found = (i for i, c in enumerate(cells) if mark in c and number(c) is not None)
                if (index := next(found, None)) is not None:
                    self.marks[mark] = rows[index // self.width], cells[index].strip()
        if "," in self.marks and not self.decimal_commas:
            commas = (cell for cell in cells if "," in cell and number(cell) is not None)
            self.decimal_commas = not all(map(DOUBTFUL.fullmatch, commas))
        if len(self.marks) == 2:
            (first_row, first), (row, second) = sorted(self.marks.values())
            raise self.request.error(
                f'"{second}" and "{first}" (row {first_row}) mix commas and points. '
                "Use one decimal mark, and no thousands separators.",
                row,
            )
