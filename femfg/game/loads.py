"""Dual vectors that depend on one population's u and m and on what it sees, with derivatives.

The aggregates and the rates of switching are built from these. A *variable* is "u", "m", or the
name of a field that the population sees or that is unknown.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import ufl

from femfg.fem.assembly import FormKernel, Kernel
from femfg.fem.graph import ZERO, Expr, at, field
from femfg.fem.space import NodalSpace
from femfg.fem.star_kernel import Entries, StarKernel, jacobian
from femfg.fem.stars import Stars

#: Gives the coefficients that stand for a field.
type Copies = Callable[[str], Sequence[Any]]


class Load(ABC):
    """Its kernels take u and m."""

    def __init__(self, copies: Copies) -> None:
        self._copies, self._slopes = copies, dict[str, Kernel | None]()

    @property
    @abstractmethod
    def kernel(self) -> Kernel: ...

    def slope(self, variable: str) -> Kernel | None:
        """The matrix of its derivative, unless that is zero."""
        if variable not in self._slopes:
            self._slopes[variable] = self._slope(variable)
        return self._slopes[variable]

    @abstractmethod
    def gradient(self, variable: str, weight: str) -> "Load | None":
        """The transpose of its `slope`, times the field of another variable."""

    @abstractmethod
    def _slope(self, variable: str) -> Kernel | None: ...


class FormLoad(Load):
    def __init__(self, space: NodalSpace, form: ufl.Form, u: Any, m: Any, copies: Copies) -> None:
        super().__init__(copies)
        self._space, self._form, self._inputs = space, form, {"u": u, "m": m}
        self._test, self._trial = ufl.TestFunction(space.V), ufl.TrialFunction(space.V)

    @cached_property
    def kernel(self) -> Kernel:
        return self._kernel(self._form)

    def gradient(self, variable: str, weight: str) -> Load | None:
        if (slope := self._derivative(variable)) is None:
            return None
        turned = {self._test: self._symbols(weight)[0], self._trial: self._test}
        u, m = self._inputs.values()
        return FormLoad(self._space, ufl.replace(slope, turned), u, m, self._copies)

    def _slope(self, variable: str) -> Kernel | None:
        return None if (slope := self._derivative(variable)) is None else self._kernel(slope)

    def _derivative(self, variable: str) -> ufl.Form | None:
        present = {id(coefficient) for coefficient in self._form.coefficients()}
        used = [symbol for symbol in self._symbols(variable) if id(symbol) in present]
        if not used:
            return None
        slopes = reduce(add, (ufl.derivative(self._form, symbol, self._trial) for symbol in used))
        slope = ufl.algorithms.expand_derivatives(slopes)
        return None if slope.empty() else slope

    def _symbols(self, variable: str) -> Sequence[Any]:
        return [self._inputs[variable]] if variable in self._inputs else self._copies(variable)

    def _kernel(self, form: ufl.Form) -> Kernel:
        return FormKernel(self._space, form, list(self._inputs.values()))


class StarLoad(Load):
    def __init__(self, stars: Stars, entries: Entries, copies: Copies) -> None:
        super().__init__(copies)
        self._stars, self._entries = stars, entries

    @cached_property
    def kernel(self) -> Kernel:
        return StarKernel(self._stars, lambda: self._entries)

    def gradient(self, variable: str, weight: str) -> Load | None:
        sums, factor = dict[tuple[int, ...], Expr](), self._symbols(weight)[0]
        for (row, column), slope in jacobian(self._entries, self._symbols(variable)).items():
            sums[column,] = sums.get((column,), ZERO) + at(factor, row) * slope
        return StarLoad(self._stars, sums, self._copies) if sums else None

    def _slope(self, variable: str) -> Kernel | None:
        entries = jacobian(self._entries, self._symbols(variable))
        return StarKernel(self._stars, lambda: entries) if entries else None

    def _symbols(self, variable: str) -> list[Expr]:
        own = {"u": [0], "m": [1]}
        return list(map(field, own.get(variable) or self._copies(variable)))
