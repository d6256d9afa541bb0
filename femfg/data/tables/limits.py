"""How much a data file may hold, and the refusal of one that holds more or is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from zipfile import ZipFile

from femfg.errors import InputError

#: Of a file, and of its contents once unpacked.
MAX_BYTES = 2_000_000_000
MAX_READINGS = 50_000_000
MAX_POSITIONS = 20_000_000
#: Three coordinates and a value for each reading.
MAX_NUMBERS = 4 * MAX_READINGS


def check_size(source: str, count: int, limit: int, what: str) -> None:
    """Refuse a size before the memory for it is taken."""
    if count > limit:
        raise InputError(
            f"{source}: {count:,} {what} are over the limit of {limit:,}. "
            "Save only the field that is needed, or thin it out."
        )


def check_archive(source: str, archive: ZipFile) -> None:
    """The declared sizes can be trusted: zipfile never unpacks more than they say."""
    size = sum(member.file_size for member in archive.infolist())
    check_size(source, size, MAX_BYTES, "unpacked bytes")


@contextmanager
def parsing(source: str, kind: str) -> Iterator[None]:
    """Blame the file for a library's failure: on damaged input they raise almost any type."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{source}: the file is damaged or is not {kind} ({str(error)[:120]}). "
            "Save it again, or export it as CSV."
        ) from error
