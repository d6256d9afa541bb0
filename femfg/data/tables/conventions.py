"""Arrays with named dimensions, and the CF conventions and labels that say how they belong."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femfg.data.tables import limits
from femfg.data.tables.cells import plain, role
from femfg.data.tables.request import Request

#: The axis that each label of a component stands for.
_AXES = dict(zip("uvw", "xyz", strict=True)) | {p + a: a for a in "xyz" for p in ("", "v")}


@dataclass(frozen=True)
class Variable:
    """An array that is loaded only once it is chosen, and its size has been checked."""

    #: The name and length of each dimension, in the array's order.
    sizes: Mapping[str, int]
    load: Callable[[], np.ndarray]
    attributes: Mapping[str, object]
    #: Whether it labels or annotates other arrays, rather than holds readings.
    auxiliary: bool = False


type Variables = Mapping[str, Variable]


def unragged(contents: Variables, request: Request) -> Variables:
    """CF's ragged arrays, with what belongs to a trajectory repeated for each of its rows."""
    for name, variable in contents.items():
        rows, owners = (variable.attributes.get(f"{k}_dimension") for k in ("sample", "instance"))
        if len(variable.sizes) != 1 or not (rows or owners):
            continue
        lengths = {dim: size for each in contents.values() for dim, size in each.sizes.items()}
        rows, owners = (str(dim or next(iter(variable.sizes))) for dim in (rows, owners))
        count, agents = lengths.get(rows, 0), lengths.get(owners, 0)
        limits.check_size(request.source, max(count, agents), request.most_rows, "rows")
        owner = _owners(variable.load(), owners in variable.sizes, count, agents)
        if owner is None:
            raise request.error(f'the array "{name}" does not say whose each of the rows is.')
        found = {
            key: replace(each, sizes={rows: count}, load=partial(_taken, each.load, owner, 0))
            if list(each.sizes) == [owners] else each
            for key, each in contents.items()
            if key != name and role(key) != "id" and "cf_role" not in each.attributes
        }  # fmt: skip
        return found | {"id": Variable({rows: count}, owner.copy, {}, auxiliary=True)}
    return contents


def by_component(contents: Variables, request: Request) -> Variables:
    """An array along an axis with labels such as "y" and "x" becomes one array for each."""
    if request.kind not in ("velocity", "tracks"):
        return contents
    for dim, labels in contents.items():
        if list(labels.sizes) != [dim] or labels.sizes[dim] > 3:
            continue
        words = labels.load().astype(str).tolist()
        axes = [_AXES.get(role(word) or plain(word)) for word in words]
        names = [n for n, each in contents.items() if dim in each.sizes and not each.auxiliary]
        names = [name for name in names if request.variable in (None, name)]
        if None in axes or len(set(axes)) < len(axes) or len(names) != 1:
            continue
        whole, prefix = contents[names[0]], "v" * (request.kind == "velocity")
        sizes = {other: size for other, size in whole.sizes.items() if other != dim}
        place = list(whole.sizes).index(dim)
        return {name: each for name, each in contents.items() if dim not in each.sizes} | {
            f"{prefix}{axis}": replace(
                whole, sizes=sizes, load=partial(_taken, whole.load, i, place)
            )
            for i, axis in enumerate(axes)
        }
    return contents


def _owners(numbers: np.ndarray, counts: bool, rows: int, agents: int) -> np.ndarray | None:
    """The trajectory of each row, from these `counts` of rows, or else indices."""
    if not (numbers >= 0).all() or (numbers.sum() != rows if counts else numbers.max() >= agents):
        return None
    return np.arange(agents).repeat(numbers.astype(int)) if counts else numbers.astype(int)


def _taken(load: Callable[[], np.ndarray], indices: np.ndarray | int, axis: int) -> np.ndarray:
    return load().take(indices, axis)
