"""The one place where the bytes of a file become text."""

import codecs
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from femfg.activity import mention
from femfg.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_PROBE = 65536
_BLOCK = 2**20


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with "\\n" line ends and no byte-order mark.

    Bytes that are not Unicode are taken as Windows-1252. Numbers and keys are ASCII in every
    legacy code page, so a wrong guess garbles only comments and labels.
    """
    return _text(read_bytes(path, limit), path)


def read_blocks(path: Path, limit: int) -> Iterator[str]:
    """The same text in blocks of whole lines, so that a large file is never in memory at once."""
    if b"\0" in read_bytes(path, limit, _PROBE):  # In UTF-16 and UTF-32, no byte ends a line.
        yield read_text(path, limit)
        return
    with path.open("rb") as file:
        while data := file.read(_BLOCK) + file.readline():
            mention(f"Reading {path.name}: {file.tell() / path.stat().st_size:.0%}")
            yield _text(data, path)


def _text(data: bytes, path: Path) -> str:
    try:
        text = _decode_marked(data).lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: the file is binary, or {error.encoding} text that is damaged at byte "
            f"{error.start}. Save it as UTF-8 text."
        ) from None
    if "\0" in text or _CONTROL.search(text, 0, _PROBE):
        raise InputError(f"{path}: the file is binary, not text. Save it as UTF-8 text.")
    # CR CR LF is what Python's csv module writes to a text-mode file on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int, count: int | None = None) -> bytes:
    """The first `count` bytes, by default all, of a regular file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}. Give the name of a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path}: the file has {status.st_size:,} bytes, over the limit of {limit:,}. "
                "Check that it is the right file, or make it smaller."
            )
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and folder.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: the file cannot be read ({reason}). Check its name and permissions."
        ) from None


def _decode_marked(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if encoding := _wide_encoding(data[:_PROBE]):
        return data.decode(encoding)
    return decode(data.removeprefix(codecs.BOM_UTF8))


def decode(data: bytes) -> str:
    """UTF-8, or else Windows-1252."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _wide_encoding(head: bytes) -> str:
    """Recognise unmarked UTF-16 or UTF-32 by where mostly ASCII text has its zero bytes."""
    zero = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zero[0], zero[1], zero[2], zero[3]), "")
