"""Recognising the objects of other libraries, without importing those libraries."""

from typing import Any


def is_instance(value: Any, library: str, *classes: str) -> bool:
    return any(
        kind.__module__.partition(".")[0] == library and kind.__name__ in classes
        for kind in type(value).__mro__
    )


def is_labelled(value: Any) -> bool:
    """Whether this is a table of pandas or an array of xarray."""
    return is_instance(value, "pandas", "DataFrame", "Series") or is_instance(
        value, "xarray", "DataArray", "Dataset"
    )
