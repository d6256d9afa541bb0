"""Bringing formulas, readings and foreign Functions into a space."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array, Indices
from femfg.case import game as model
from femfg.case.data import is_function
from femfg.case.formula import Formula
from femfg.case.spelling import spell
from femfg.data.readings import Readings
from femfg.errors import InputError
from femfg.fem.assembly import FormKernel
from femfg.fem.calculus import Calculus
from femfg.fem.distance import WalkingDistance
from femfg.fem.evaluator import Evaluator
from femfg.fem.linear.algebra import LinearSolver, combine
from femfg.fem.quadrature import CellQuadrature, InCells
from femfg.fem.space import NodalSpace
from femfg.fem.symbolic import to_ufl
from femfg.game.callables import checked_callable, from_function
from femfg.runtime import clock, parallel

#: The values of a rough formula that its integrals over the cells may take.
EFFORT = 2e6


class Transfer:
    """Interpolates fields, or projects them by way of a richer space."""

    def __init__(
        self,
        calculus: Calculus,
        parameters: Mapping[str, float],
        fields: Mapping[str, Any],
    ) -> None:
        """Formulas take the known `fields`, and these `parameters` unless they get others."""
        self._fields, self._known = fields, dict[NodalSpace, dict[str, Array]]()
        self._names = {"parameters": {**parameters, **fields}}
        self._calculus, self._space, self._parameters = calculus, calculus.space, parameters
        self._jumps: dict[str, float] = {}
        #: Whether any of them was a formula that the nodes do not resolve.
        self.rough = False

    @property
    def warnings(self) -> list[str]:
        """About the fields met so far."""
        return [
            f"{_key(name)} jumps by {jump:.2g} across a periodic side, where its mean is used. "
            "Make it periodic, or set space.periodic to false for walls."
            for name, jump in self._jumps.items()
        ]

    @cached_property
    def rich(self) -> NodalSpace:
        """A space whose interpolation error is negligible beside that of the working space."""
        degree = self._space.degree
        extra = 2 if degree == 1 or self._space.domain.dimension == 3 else 3
        return NodalSpace(self._space.mesh, degree + extra)

    def interpolate(
        self,
        name: str,
        source: Any,
        space: NodalSpace | None = None,
        time: float = 0.0,
        parameters: Mapping[str, Any] | None = None,
        **fields: Array,
    ) -> Array:
        """The nodal values of `source`, which may depend on other `fields` of the same space.

        Some of the `parameters` may be such fields too.
        """
        space = space or self._space
        if isinstance(source, Readings):
            values = _from_readings(space, source, non_negative=name.endswith("density"))
        elif is_function(source):
            values = from_function(space, _key(name), source)
        else:
            numbers: dict[str, Any] = {**self._parameters, **(parameters or {})}
            known = self.known(space) | {
                n: numbers.pop(n) for n in [*numbers] if np.ndim(numbers[n])
            }
            at_cells = _from_term(space, _term(name), source, known, fields, numbers, time)
            values = space.average(at_cells)
            self._check_seam(space, name, at_cells, values)
        bad = space.comm.allgather(space.points[~np.isfinite(values)][:1])
        if len(places := np.concatenate(bad)):
            raise InputError(f"{_key(name)}: the value at {spell(places[0])} is not finite.")
        return values

    def integrated(
        self, name: str, source: Any, times: Sequence[float] = (0.0,), monotone: bool = False
    ) -> Callable[..., Array] | None:
        """What stands in for `interpolate`, if this is a formula that is rough at any of the times.

        Its field has the formula's integrals. It takes the time, the parameters and an effort.
        """
        cells, monotone = self.quadrature, monotone or self._calculus.lumped
        if not isinstance(source, str):
            return None
        if not model.formula(_term(name), source, self._names).variables & {*model.AXES}:
            return None
        if not any(cells.is_rough(self.in_cells(name, source, {"t": time})) for time in times):
            return None
        self.rough = True

        def integrate(time: float, parameters: Mapping[str, float], effort: float) -> Array:
            nodal = self.interpolate(name, source, time=time, parameters=parameters)
            f = self.in_cells(name, source, {**parameters, "t": time})
            field = cells.project(f, nodal, effort, monotone)
            return np.where(np.isfinite(field), field, nodal)

        return integrate

    @cached_property
    def quadrature(self) -> CellQuadrature:
        return CellQuadrature(self._calculus)

    def in_cells(self, name: str, source: str | Formula, numbers: Mapping[str, Any]) -> InCells:
        """A formula with these numbers for its other variables."""
        space, known = self._space, {**self._parameters, **numbers}
        formula = model.formula(name, source, self._names) if isinstance(source, str) else source
        used = {
            n: space.with_ghosts(x) for n, x in self.known(space).items() if n in formula.variables
        }

        def evaluate(cells: Indices, points: Array) -> Array:
            corners = space.mesh.corners[cells, :, : space.domain.dimension]
            barycentric = np.column_stack([1 - points.sum(axis=1), points])
            values = dict(zip(model.AXES, np.moveaxis(corners, 2, 0) @ barycentric.T, strict=False))
            for name, field in used.items():
                values[name] = (
                    field[space.cell_nodes[cells]] @ space.element.tabulate(0, points)[0, :, :, 0].T
                )
            return np.broadcast_to(formula(known | values), (len(cells), len(points)))

        return evaluate

    def known(self, space: NodalSpace) -> dict[str, Array]:
        """The known fields at the nodes. One may be the walking distance to the nearest exit."""
        if space not in self._known:
            self._known[space] = {name: self._nodal(name, space) for name in self._fields}
        return self._known[space]

    def _nodal(self, name: str, space: NodalSpace) -> Array:
        if not isinstance(source := self._fields[name], WalkingDistance):
            return self.interpolate(f"parameters.{name}", source, space)
        if parallel.anywhere(space.comm, np.isinf(lengths := source(space.points))):
            raise InputError("distance: a part of the room has no way to an exit.")
        return lengths

    def project(self, rich_values: Array, norm: Literal["L2", "H1"]) -> Array:
        """The best approximation of a field of the rich space.

        The discrete Laplacian of an H¹ projection is the projection of the true Laplacian,
        whereas that of an interpolant oscillates from node to node.
        """
        f, values, slopes = self._loads
        self.rich.assign(f, rich_values)
        if norm == "L2":
            return self._calculus.inverse_mass(values.vector())
        length = self._space.domain.size.max()
        return self._inverse_h1(slopes.vector() + values.vector() / length**2)

    def represent(self, name: str, source: Any, norm: Literal["L2", "H1"]) -> Array:
        """Data as a field of the space. Data that already are one stay as they are."""
        if _holds_the_nodes(self._space, source):
            return self.interpolate(name, source)
        return self.project(self.interpolate(name, source, self.rich), norm)

    @cached_property
    def _loads(self) -> tuple[dolfinx.fem.Function, FormKernel, FormKernel]:
        f, v = self.rich.function(), ufl.TestFunction(self._space.V)
        forms = f * v * ufl.dx, ufl.inner(ufl.grad(f), ufl.grad(v)) * ufl.dx
        return f, FormKernel(self._space, forms[0]), FormKernel(self._space, forms[1])

    @cached_property
    def _inverse_h1(self) -> LinearSolver:
        mass, stiffness = self._calculus.mass.matrix, self._calculus.stiffness.matrix
        matrix = combine((1.0, stiffness), (self._space.domain.size.max() ** -2, mass))
        return self._calculus.inverse(matrix, "projection_")

    def _check_seam(self, space: NodalSpace, name: str, at_cells: Array, values: Array) -> None:
        domain, comm = space.domain, space.comm
        if not any(domain.periodic):
            return

        def on_seam(points: Array) -> np.ndarray:
            fractions = (points - domain.lower) / domain.size
            return ((np.abs(fractions - 0.5) > 0.5 - 1e-9) & domain.periodic).any(axis=-1)

        cells = on_seam(space.mesh.corners[..., : domain.dimension]).any(axis=1)
        gaps = np.abs(at_cells[cells] - space.with_ghosts(values)[space.cell_nodes[cells]])
        jump = 2 * parallel.largest(comm, gaps[on_seam(space.cell_points()[cells])])
        spread = parallel.largest(comm, values) + parallel.largest(comm, -values)
        if jump > max(1e-3 * spread, 1e-9 * parallel.largest(comm, np.abs(values))):
            self._jumps[name] = max(jump, self._jumps.get(name, 0.0))


def _key(name: str) -> str:
    return f"game.{name}" if name in model.ARGUMENTS else name


def _term(name: str) -> str:
    """A start has the variables of b."""
    return name if name in model.ARGUMENTS else "obstacle"


def _from_term(
    space: NodalSpace,
    term: str,
    definition: Any,
    known: dict[str, Array],
    fields: dict[str, Array],
    parameters: Mapping[str, float],
    time: float,
) -> Array:
    """Values at each cell's nodes. Formulas go through NumPy, so a new one compiles nothing."""
    if isinstance(definition, str):
        # Rounding makes neighbouring cells agree on a node that lies on a jump.
        scale = space.domain.size.max()
        x = np.moveaxis(scale * (space.cell_points() / scale).round(14), -1, 0)
        names = {
            key: space.with_ghosts(field)[space.cell_nodes]
            for key, field in (known | fields).items()
        }
        everything: dict[str, Any] = {
            **parameters,
            **names,
            **dict(zip(model.AXES, x, strict=False)),
            "t": time,
        }
        values = model.formula(term, definition, {"parameters": {**parameters, **known}})(
            everything
        )
        return np.broadcast_to(values, space.cell_nodes.shape)
    definition = checked_callable(space, term, definition)
    functions = {key: space.function(field) for key, field in fields.items()}
    mesh = space.mesh.dolfinx
    x, t = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, float(time))
    constants = {name: dolfinx.fem.Constant(mesh, value) for name, value in parameters.items()}
    constants |= {name: space.function(field) for name, field in known.items()}
    return Evaluator(space, to_ufl(term, definition, constants, x=x, t=t, **functions))()[..., 0]


def _from_readings(space: NodalSpace, readings: Readings, non_negative: bool) -> Array:
    with clock.paused():  # SciPy's splines are slow to import, and many runs need none.
        from femfg.data.interpolants import interpolant

    values = interpolant(readings, space.domain)(space.points)
    if non_negative and parallel.anywhere(space.comm, values < 0):
        values = interpolant(readings, space.domain, monotone=True)(space.points)
    return values


def _holds_the_nodes(space: NodalSpace, source: Any) -> bool:
    """Whether the source is a Function of the space, or has a reading at each node of degree 1."""
    if is_function(source):
        return bool(source.function_space == space.V)
    if space.degree > 1 or not isinstance(source, Readings) or source.axes is None:
        return False
    misses = False
    for column, axis in zip(space.points.T, source.axes, strict=True):
        slack = 1e-9 * np.ptp(axis)
        nearest = axis[np.searchsorted(axis, column - slack).clip(max=len(axis) - 1)]
        misses |= bool((np.abs(nearest - column) > slack).any())
    return not parallel.anywhere(space.comm, misses)
