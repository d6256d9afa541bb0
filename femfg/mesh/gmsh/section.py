"""The numbers in one section of a mesh file, read in order."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from femfg.arrays import Array, Indices
from femfg.errors import InputError

#: The C types in which the format is specified.
type Kind = Literal["int", "size_t", "double"]


class Section(ABC):
    """A cursor that never reads, or allocates for, more numbers than the section holds."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.position = 0

    @abstractmethod
    def _take(self, count: int, kind: Kind) -> NDArray: ...

    @abstractmethod
    def finish(self) -> None:
        """Raise if numbers are left over, which means that some count was wrong."""

    def reals(self, count: int) -> Array:
        return self._take(count, "double").astype(np.float64, copy=False)

    def integers(self, count: int, kind: Kind = "size_t") -> Indices:
        return self.whole(self._take(count, kind))

    def count(self) -> int:
        return int(self.integers(1)[0])

    def whole(self, numbers: NDArray) -> Indices:
        """`numbers` as integers, which they must be."""
        with np.errstate(invalid="ignore"):
            integers = numbers.astype(np.int64, copy=False)
        if (wrong := integers != numbers).any():
            raise self.corrupt(f"{numbers[wrong][0]} stands where a count or a tag belongs")
        return integers

    def corrupt(self, reason: str = "its length disagrees with its counts") -> InputError:
        return InputError(f"the ${self.name} section is corrupt: {reason}. Export the mesh again.")


class TextSection(Section):
    """Numbers separated by any white space."""

    def __init__(self, name: str, body: bytes) -> None:
        super().__init__(name)
        try:
            # Elements are most of a file, and integers parse several times faster.
            dtype = np.int64 if name == "Elements" else np.float64
            self._numbers = np.fromstring(body.strip(), dtype, sep=" ")
        except ValueError:
            raise self.corrupt(_first_misfit(body, dtype)) from None

    def _take(self, count: int, kind: Kind) -> NDArray:
        if not 0 <= count <= len(self._numbers) - self.position:
            raise self.corrupt()
        self.position += count
        return self._numbers[self.position - count : self.position]

    def rest(self) -> NDArray:
        """All the numbers not yet read."""
        return self._take(len(self._numbers) - self.position, "int")

    def finish(self) -> None:
        if self.position != len(self._numbers):
            raise self.corrupt()


class BinarySection(Section):
    """Packed numbers, in the byte order ("<" or ">") and size_t width of the file's header."""

    def __init__(self, name: str, body: bytes, order: str, width: int) -> None:
        super().__init__(name)
        self._body = body
        self.types = {"int": f"{order}i4", "size_t": f"{order}i{width}", "double": f"{order}f8"}

    def records(self, count: int, dtype: np.dtype) -> NDArray:
        start, length = self.position, count * dtype.itemsize
        if not 0 <= length <= len(self._body) - start:
            raise self.corrupt()
        self.position += length
        return np.frombuffer(self._body, dtype, count, start)

    def _take(self, count: int, kind: Kind) -> NDArray:
        return self.records(count, np.dtype(self.types[kind]))

    def count_in_text(self) -> int:
        """The count on the first line, which MSH 2.2 writes as text even in a binary file."""
        self.position = self._body.find(b"\n", 0, 32) + 1
        line = self._body[: self.position].strip()
        if not line.isdigit():
            raise self.corrupt("it does not start with a count")
        return int(line)

    def rest(self) -> Indices:
        """All that is not yet read, as ints."""
        return self.integers((len(self._body) - self.position) // 4, "int")

    def finish(self) -> None:
        if self._body[self.position :].strip():
            raise self.corrupt()


def _first_misfit(body: bytes, dtype: type) -> str:
    """Where text stops being numbers, by bisection over its lines."""
    lines = body.splitlines()
    good, bad = 0, len(lines)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            np.fromstring(b" ".join(lines[good:middle]), dtype, sep=" ")
            good = middle
        except ValueError:
            bad = middle
    return f"cannot read its line {bad}, {lines[good][:80].decode(errors='replace')!r}"
