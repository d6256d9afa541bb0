"""Expressions on the `Stars`, compiled into the same loop as the forms over cells."""

import ctypes
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from femfg.arrays import Array, Indices
from femfg.case.formula import NUMPY
from femfg.fem.assembly import Kernel, Loop
from femfg.fem.given import Given, GivenField
from femfg.fem.graph import Expr, gradients, in_order, leaves
from femfg.fem.kernels import compile_loop
from femfg.fem.scatter import Scatter, Sparsity
from femfg.fem.stars import Stars
from femfg.runtime import clock

#: The entries of a star's tensor, by their slots. A number has none, and a matrix two.
type Entries = Mapping[tuple[int, ...], Expr]

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_IN_C = {
    **{op: f"{{0}} {op} {{1}}" for op in "+-*/"},
    **{op: f"CHOOSE({{0}} {sign} {{1}}, 1.0, 0.0)" for op, sign in _COMPARISONS.items()},
    **{op: f"EACH_PAIR({op}, {{0}}, {{1}})" for op in ("pow", "atan2")},
    "where": "CHOOSE({0} != 0.0, {1}, {2})",
    "min": "LESSER({0}, {1})",
    "max": "GREATER({0}, {1})",
    "abs": "EACH(fabs, {0})",
    "sign": "CHOOSE({0} > 0.0, 1.0, CHOOSE({0} < 0.0, -1.0, 0.0))",
}


def jacobian(vector: Entries, variable: Collection[Expr]) -> Entries:
    rows = zip(vector, gradients(vector.values(), variable), strict=True)
    return {(*row, column): slope for row, slopes in rows for column, slope in slopes.items()}


@lru_cache(256)
def _steps(root: Expr) -> list[Expr]:
    return in_order([root])


_leaves = lru_cache(256)(leaves)


class AtNodes:
    """Evaluates expressions at the owned nodes, in NumPy. A result has only the axes it needs.

    The source of a field is a place in `fields`, a coefficient, or a function of this object.
    """

    def __init__(
        self, stars: Stars, fields: Sequence[Array], given: Given, times: Array | None = None
    ) -> None:
        self._stars, self._fields, self._given, self._times = stars, fields, given, times
        self._known: dict[Expr, Any] = {}

    def __call__(self, root: Expr, values: Mapping[Expr, Any] | None = None) -> Any:
        """With other `values` for some of its leaves."""
        changed = dict(values or {})
        with np.errstate(all="ignore"):
            for node in _steps(root):
                if node in changed:
                    continue
                if changed and any(operand in changed for operand in node.operands):
                    operands = (changed[x] if x in changed else self._known[x] for x in node.args)
                    changed[node] = NUMPY[node.op](*operands)
                elif node not in self._known:
                    self._known[node] = self._evaluate(node)
        return changed[root] if root in changed else self._known[root]

    def recall(self, root: Expr) -> Any:
        """Its value, which is shared. All kernels at one point need the same speed law."""
        if not root.operands:
            return self(root)
        inputs = [(x.shape, x.tobytes()) for x in map(np.asarray, map(self, _leaves(root)))]
        if (last := self._stars.last_values.get(root)) is None or last[0] != inputs:
            last = self._stars.last_values[root] = inputs, self(root)
        return last[1]

    def _evaluate(self, node: Expr) -> Any:
        first = node.args[0]
        match node.op:
            case "value":
                return np.float64(first)
            case "geometry":
                return self._stars.values(node)
            case "at":
                space, values = self._stars.space, self(first)
                values = np.broadcast_to(values, (*np.shape(values)[:-1], space.size))
                return space.with_ghosts(values)[..., self._stars.nodes[:, node.args[1]]]
            case "number":
                return self._given.read(first, self._times)[..., node.args[1], None]
            case "field" if isinstance(first, int):
                return self._fields[first]
            case "field" if isinstance(first, GivenField):
                return self._given.read(first, self._times)
            case "field":
                return (
                    first.x.array[: self._stars.space.size] if hasattr(first, "x") else first(self)
                )
            case "where" if not self._known[first].any():  # As for the spare pieces of a curve.
                return self._known[node.args[2]]
        return NUMPY[node.op](*(self._known[operand] for operand in node.args))


class StarKernel(Kernel):
    """It is built and compiled at its first use."""

    def __init__(self, stars: Stars, build: Callable[[], Entries]) -> None:
        super().__init__(stars.space)
        self._stars, self._build = stars, build

    @cached_property
    def positions(self) -> tuple[Indices, Indices]:
        rows, columns = self._slots.T
        return self._stars.nodes[:, rows], self._stars.nodes[:, columns]

    @cached_property
    def wide(self) -> bool:
        return any(0 not in slots and slots[0] != slots[1] for slots in self._entries)

    @cached_property
    def sparsity(self) -> Sparsity:
        return Sparsity(*self.positions, self._space.local_size)

    @cached_property
    def _into_number(self) -> Scatter:
        return Scatter(np.zeros((self._space.size, 1), int), 1)

    @cached_property
    def _into_nodes(self) -> Scatter:
        return Scatter(self._stars.nodes[:, self._slots[:, 0]], self._space.local_size)

    def _inputs(self, fields: Sequence[Array], given: Given, times: Array | None) -> list[Array]:
        evaluate, size = AtNodes(self._stars, fields, given, times), self._space.size
        rows = [given.packed(self._layout[0], times)]
        for nodal in self._layout[1]:
            values = evaluate.recall(nodal)
            rows += self._parts(np.broadcast_to(values, (*np.shape(values)[:-1], size)))
        return rows

    @cached_property
    def _entries(self) -> Entries:
        return self._build() or {(0, 0): Expr("value", 0.0)}

    @property
    def _slots(self) -> Indices:
        return np.array(list(self._entries))

    @cached_property
    def _layout(self) -> tuple[list[Any], list[Expr], list[Expr], list[Expr]]:
        """The constants, the nodal fields, their values in slots, and the columns of geometry."""
        nodes = in_order(self._entries.values())
        read = [node for node in nodes if node.op in ("field", "at")]
        constants = {id(node.args[0]): node.args[0] for node in nodes if node.op == "number"}
        nodal = dict.fromkeys(node if node.op == "field" else node.args[0] for node in read)
        return [*constants.values()], [*nodal], read, [n for n in nodes if n.op == "geometry"]

    @cached_property
    @clock.paused()
    def _loop(self) -> Loop:
        stars, space, (_, nodal, read, columns) = self._stars, self._space, self._layout
        gather = np.empty((space.size, len(read)), np.int32)
        for i, node in enumerate(read):
            source, slot = (node, 0) if node.op == "field" else node.args
            gather[:, i] = nodal.index(source) * space.local_size + stars.nodes[:, slot]
        geometry = np.column_stack([*map(stars.values, columns), space.zeros()])
        library: ctypes.PyDLL = compile_loop(
            space.comm, len(read), len(self._entries), self._code()
        )
        return Loop(library, gather, geometry)

    def _code(self) -> str:
        constants, _, read, columns = self._layout
        sizes = [constant.value.size for constant in constants]
        starts = dict(zip(map(id, constants), np.cumsum([0, *sizes]), strict=False))
        places, lines = {x: i for own in (read, columns) for i, x in enumerate(own)}, []
        names: dict[Expr, str] = {}
        for node in in_order(self._entries.values()):
            first = node.args[0]
            if node.op == "value":
                text = repr(first).replace("inf", "INFINITY").replace("nan", "NAN")
            elif node.op == "number":
                text = f"c[{starts[id(first)] + node.args[1]}]"
            elif not node.operands:
                text = f"{'coordinate_dofs' if node.op == 'geometry' else 'w'}[{places[node]}]"
            else:
                text = _IN_C.get(node.op, f"EACH({node.op}, {{0}})").format(
                    *map(names.get, node.args)
                )
            names[node] = f"t{len(names)}"
            lines.append(f"  const lanes {names[node]} = {'ZERO + ' * (not node.operands)}{text};")
        lines += [f"  A[{i}] = {names[entry]};" for i, entry in enumerate(self._entries.values())]
        return "\n".join(["{", *lines, "}"])
