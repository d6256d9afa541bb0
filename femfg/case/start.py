"""`solver.start`: where the iteration begins."""

import os
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from femfg.case.data import File, is_field_data
from femfg.case.description import unknown_key
from femfg.case.foreign import is_instance

KEYS = ("density", "value")


def checked_start(start: Any) -> Any:
    """A result or its folder; or fields, each for all populations or in a table by their names."""
    if start is None or is_instance(start, "femfg", "Solution"):
        return start
    if isinstance(start, str | os.PathLike):
        return Path(start)
    if not isinstance(start, Mapping) or not start:
        raise ValueError('should be a result, or { density = "...", value = "..." } with either')
    for key in sorted(map(str, start.keys() - {*KEYS})):
        raise ValueError(f"{key}: {unknown_key(key, KEYS)}")
    return {
        key: {str(name): _field(f"{key}.{name}", own) for name, own in entry.items()}
        if isinstance(entry, Mapping) and "file" not in entry
        else _field(key, entry)
        for key, entry in start.items()
    }


def has_value(start: Any) -> bool:
    return start is not None and (not isinstance(start, dict) or "value" in start)


def start_fields(start: Any, population: str) -> Iterator[tuple[str, Any]]:
    """Those that it states for one population."""
    for key, entry in start.items() if isinstance(start, dict) else ():
        if (own := entry.get(population) if isinstance(entry, dict) else entry) is not None:
            yield key, own


def _field(place: str, value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(float(value))
    if isinstance(value, Mapping):
        return File(**value)
    if not (isinstance(value, str) or is_field_data(value)):
        raise ValueError(f'{place} should be a formula or {{ file = "..." }}, not {value!r:.80}')
    return value
