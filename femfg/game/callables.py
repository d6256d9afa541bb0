"""Users' callables and Functions: what femfg can honour, and what it must refuse.

A callable is called once, with symbols. So it must be a function of its arguments at one point.
"""

import functools
from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel

_SMOOTHED = (
    "For an integral or a kernel, use game.aggregates; for the crowd nearby, ms with "
    "game.smoothing."
)


def checked_callable(
    space: NodalSpace, term: str, function: Callable[..., Any]
) -> Callable[..., Any]:
    """It is called with bare symbols for all that varies, which no form can be assembled with.

    Functions of other meshes that it holds are interpolated on this one.
    """
    mesh, moved = space.mesh.dolfinx.ufl_domain(), dict[Any, Any]()

    def symbol(shape: tuple[int, ...]) -> ufl.Coefficient:
        element = basix.ufl.element("Lagrange", mesh.ufl_cell().cellname, 3, shape=shape or None)
        return _Argument(ufl.FunctionSpace(mesh, element))

    @functools.wraps(function)
    def checked(*arguments: Any) -> Any:
        symbols = [symbol(x.ufl_shape) if _varies(x) else x for x in arguments]
        try:
            result = ufl.as_ufl(function(*symbols))
        except AttributeError as error:
            if "_Argument" not in str(error):
                raise
            raise InputError(
                f"game.{term}: the callable assembles a form or reads an array, but it is called "
                f"once, with symbols, before any density is known. {_SMOOTHED}"
            ) from None
        _check_pointwise(term, result)
        for found in ufl.algorithms.extract_coefficients(result):
            if isinstance(found, dolfinx.fem.Function) and found not in moved:
                own = found.function_space.mesh.ufl_domain() is mesh
                moved[found] = (
                    found if own else space.function(from_function(space, f"game.{term}", found))
                )
        given = {s: x for s, x in zip(symbols, arguments, strict=True) if s is not x}
        return ufl.replace(result, given | moved)

    return checked


class _Argument(ufl.Coefficient):
    """Stands for p, a density, or a field."""


def _varies(argument: Any) -> bool:
    is_symbolic = isinstance(argument, ufl.core.expr.Expr)
    return is_symbolic and bool(ufl.algorithms.extract_coefficients(argument))


def _check_pointwise(term: str, result: Any) -> None:
    """The fields are continuous, so they have one derivative. p is that of u."""
    for node in ufl.corealg.traversal.unique_pre_traversal(
        ufl.algorithms.expand_derivatives(result)
    ):
        field, order = node, 0
        while isinstance(field, ufl.classes.Grad):
            field, order = field.ufl_operands[0], order + 1
        if isinstance(field, _Argument) and order + len(field.ufl_shape) > 1:
            what, remedy = (
                ("a derivative of p", "Second derivatives of u belong to game.diffusion.")
                if field.ufl_shape
                else ("second derivatives of a density", _SMOOTHED)
            )
            raise InputError(
                f"game.{term}: the callable takes {what}, which the elements lack. {remedy}"
            )


def from_function(space: NodalSpace, key: str, source: dolfinx.fem.Function) -> Array:
    mesh, target = source.function_space.mesh, space.function()
    if source.ufl_shape or mesh.geometry.dim != space.domain.dimension:
        raise InputError(f"{key}: the Function must be a scalar in {space.domain.dimension}D.")
    if mesh is space.mesh.dolfinx:
        target.interpolate(source)
        return target.x.array[: space.size].copy()
    # The padding lets the polygonal holes of two meshes differ.
    cells = np.arange(len(space.cell_nodes), dtype=np.int32)
    padding = 0.25 * space.domain.size.max() / space.domain.simplices ** (1 / mesh.geometry.dim)
    owners = dolfinx.fem.create_interpolation_data(space.V, source.function_space, cells, padding)
    if parallel.anywhere(space.comm, np.asarray(owners.src_owner) < 0):
        raise InputError(f"{key}: the Function's mesh does not cover the domain.")
    target.interpolate_nonmatching(source, cells, owners)
    return target.x.array[: space.size].copy()
