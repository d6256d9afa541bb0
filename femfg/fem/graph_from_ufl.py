"""A pointwise UFL expression as a `graph` of scalars."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import ufl
from ufl import classes

from femfg.errors import InputError
from femfg.fem.graph import Expr, apply, expr, field, total
from femfg.fem.stars import Stars

_BY_NAME = {
    "Sum": "+", "Product": "*", "Division": "/", "Power": "pow", "Ln": "log",
    "Conditional": "where", "MinValue": "min", "MaxValue": "max",
    "AndCondition": "min", "OrCondition": "max",
}  # fmt: skip
_SAME_NAME = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("exp", "sqrt", "abs", "erf", "lt", "le", "gt", "ge", "eq", "ne"),
)
type _Indices = tuple[tuple[Any, int], ...]


def from_ufl(stars: Stars, expression: Any, symbols: Mapping[Any, Expr]) -> Expr:
    """`symbols` says what some coefficients stand for. Any other is the source of its own field."""

    @cache
    def scalar(node: Any, component: tuple[int, ...], indices: _Indices) -> Expr:
        def part(operand: Any, component: tuple[int, ...] = component, *more: Any) -> Expr:
            bound = dict([*indices, *more])
            return scalar(
                operand, component, tuple((i, bound[i]) for i in operand.ufl_free_indices)
            )

        operands, name = node.ufl_operands, type(node).__name__
        match node:
            case classes.Zero() | classes.ScalarValue():
                return expr(0.0 if isinstance(node, classes.Zero) else node.value())
            case classes.Identity():
                return expr(component[0] == component[1])
            case classes.Constant():
                return Expr("number", node, component[0] if component else 0)
            case classes.Coefficient():
                return symbols.get(node, field(node))
            case classes.SpatialCoordinate():
                return stars.position[component[0]]
            case classes.Grad() if isinstance(operands[0], classes.Coefficient):
                return stars.slope(part(operands[0], ()), component[0])
            case classes.Variable() | classes.Conj() | classes.Real():
                return part(operands[0])
            case classes.Indexed():
                bound = dict(indices)
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else bound[i.count()]
                    for i in operands[1]
                )
                return part(operands[0], tuple(fixed))
            case classes.ListTensor():
                return part(operands[component[0]], component[1:])
            case classes.ComponentTensor():
                counts = (index.count() for index in operands[1])
                return part(operands[0], (), *zip(counts, component, strict=True))
            case classes.IndexSum():
                count, values = operands[1][0].count(), range(node.dimension())
                return total(part(operands[0], component, (count, i)) for i in values)
            case classes.NotCondition():
                return 1 - part(operands[0])
        if (op := _BY_NAME.get(name, name.lower())) not in (*_BY_NAME.values(), *_SAME_NAME):
            raise InputError(f"game: under upwinding, a term cannot use UFL's {name}.")
        return apply(op, *(part(x, component if x.ufl_shape else ()) for x in operands))

    lowered = ufl.algorithms.apply_algebra_lowering.apply_algebra_lowering(ufl.as_ufl(expression))
    if ufl.algorithms.extract_type(lowered, classes.Derivative):
        lowered = ufl.algorithms.expand_derivatives(lowered)
    return scalar(lowered, (), ())
