"""Split text into rows of cells, whatever separates them."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from femfg.data.tables import davis, limits
from femfg.data.tables.cells import COMMENT, census
from femfg.data.tables.header import Row
from femfg.data.tables.request import Request
from femfg.data.tables.table import Chunk, Table, build_table
from femfg.data.tables.thousands import grouping_mark, spare_mark, ungrouped
from femfg.files.text import read_blocks

#: The header, the separator and the spelling of numbers are judged on so many lines of content.
_HEAD_LINES = 2000
# A tie goes to the first. Tabs precede spaces because only they can mark an empty cell.
_SEPARATORS = (";", "\t", ",", "|", " ")
_REMARK = re.compile(r"(?<=[\w.,;\"])[ \t]+[#%!] [^\"]*$")
_DECIMAL_COMMA = re.compile(r"\s*([-+]?\d+)(,\d+)?([eEdD][-+]?\d+)?\s*|[^,]*")


def text_table(path: Path, request: Request) -> Table:
    """The table in a text file. Its first lines are read with care, and the rest in bulk."""
    _check_length(path, request)
    blocks = (text.removesuffix("\n").split("\n") for text in read_blocks(path, limits.MAX_BYTES))
    head, rest = _first_lines(blocks)
    separator = _separator(head, request.dimension)
    rows = list(_rows(head, 1, separator, None, request))
    content = (cells for _, cells in rows if cells and not COMMENT.match(cells[0]))
    cells = list(islice(chain.from_iterable(content), 100_000))
    mark = grouping_mark(cells)
    if mark is None and request.kind == "tracks":  # Ids and frames have no decimals to show it.
        mark = spare_mark(cells)

    def chunks() -> Iterator[Chunk]:
        first = len(head) + 1
        for lines in filter(None, chain([rest], blocks)):
            careful = _rows(lines, first, separator, mark, request)
            yield Chunk(first, None if mark == "." else lines, separator, careful)
            first += len(lines)

    table = build_table(((row, ungrouped(cells, mark)) for row, cells in rows), request, chunks())
    return davis.with_header(table, line, request) if (line := davis.first_line(head)) else table


def _check_length(path: Path, request: Request) -> None:
    """Counting lines is many times faster than reading them, and stops at the limit."""
    if path.stat().st_size <= request.most_rows:
        return
    count = 0
    with path.open("rb") as file:
        while data := file.read(2**22):
            count += data.count(b"\n") or data.count(b"\r")
            if count > 1.001 * request.most_rows + 1:
                raise request.error(
                    f"the file is over the limit of {request.most_rows:,} lines. "
                    "Save only what is needed, or thin it out."
                )


def _first_lines(blocks: Iterator[list[str]]) -> tuple[list[str], list[str]]:
    """The head of the text, and what is left of the block in which it ends."""
    head: list[str] = []
    count = 0
    for lines in blocks:
        for index, line in enumerate(lines):
            count += bool(line.strip()) and not COMMENT.match(line)
            if count == _HEAD_LINES:
                return head + lines[:index], lines[index:]
        head += lines
    return head, []


def _rows(
    lines: list[str], first: int, separator: str, mark: str | None, request: Request
) -> Iterator[Row]:
    """Each line's number and cells."""
    if separator != " ":
        count = sum(line.count(separator) for line in lines)
        limits.check_size(request.source, count, limits.MAX_NUMBERS, "cells")
    for index, line in enumerate(lines):
        if '"' in line and line.count('"') % 2 and not COMMENT.match(line):
            line = _join_quoted(lines, index)
        try:
            yield first + index, ungrouped(_split(line, separator), mark)
        except csv.Error:
            message = "a quoted cell is too long. Check its quotes."
            raise request.error(message, first + index) from None


def _split(line: str, separator: str) -> list[str]:
    if ("#" in line or "%" in line or "!" in line) and not COMMENT.match(line):
        line = _REMARK.sub("", line)
    if '"' in line:
        line = " ".join(line.split()) if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split() if separator == " " else line.split(separator)


def _join_quoted(lines: list[str], start: int) -> str:
    """Take in the next few lines if they close a quoted cell, leaving them blank."""
    for end in range(start + 1, min(start + 5, len(lines))):
        if lines[end].count('"') % 2:
            joined = " ".join(lines[start : end + 1])
            lines[start + 1 : end + 1] = [""] * (end - start)
            return joined
    return lines[start]


def _separator(lines: list[str], dimension: int) -> str:
    """The separator that cuts the most of the first lines into numbers."""
    content = (line[:1000] for line in lines if line.strip() and not COMMENT.match(line))
    sample = list(islice(content, 200))
    if dimension == 1 and _is_column_with_decimal_commas(sample):
        return ";"

    def score(separator: str) -> tuple[int, int]:
        rows = (_split(line, separator) for line in sample)
        if separator != ",":  # Cut at its commas, "0,5 123,5" would hold the number 5 123.
            rows = (ungrouped(cells, grouping_mark(cells)) for cells in rows)
        else:
            rows = (
                ungrouped(cells, "," if grouping_mark(cells) == "," else None) for cells in rows
            )
        counts = [census(cells) for cells in rows if len(cells) > 1]
        texts = [texts for numbers, texts in counts if numbers]
        # Lines count, not numbers: cutting "0,5;1,5" at its commas leaves as many numbers.
        return texts.count(0), len(texts)

    return max(_SEPARATORS, key=score)


def _is_column_with_decimal_commas(sample: list[str]) -> bool:
    """In 1D, "0,5" could be x and a value, but not if the same whole x keeps coming back."""
    matches = [_DECIMAL_COMMA.fullmatch(line) for line in sample]
    wholes = [match[1] for match in matches if match and match[2]]
    return all(matches) and len(set(wholes)) < len(wholes)
