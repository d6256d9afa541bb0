"""A scheme: the terms of one step's equations, and their derivatives.

With h(u, m) the terms in space of the HJB equation and g(u, m) those of the Fokker–Planck equation,

    A = ∂h/∂u,      B = −∂h/∂m,      C = ∂g/∂u,      E = ∂g/∂m,      and g = Aᵀ m.

B is how the crowd changes the cost, and C how the value changes the flow. E is Aᵀ, and also how the
crowd slows its own flow: the term that carries a queue upstream.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from femfg.arrays import Array, Indices
from femfg.fem.assembly import Kernel
from femfg.fem.evaluator import Evaluator
from femfg.fem.space import NodalSpace
from femfg.game.coefficients import Point
from femfg.game.forms import Forms
from femfg.game.hamiltonian import NUDGE
from femfg.game.loads import Load

#: Gives a UFL expression, from those of u, m and the velocity.
type Integrand = Callable[[Any, Any, Any], Any]
#: Gives the sign with which each way between two local nodes crosses a line.
type Signs = Callable[[Indices, Indices], Array]


class Scheme(ABC):
    """Its kernels take u and m, unless they say otherwise."""

    def __init__(self, space: NodalSpace, forms: Forms, congested: bool) -> None:
        """It is `congested` if H depends on a density. If not, E is Aᵀ."""
        self._space, self._forms = space, forms
        self.congested, self._by_field = congested, dict[str, tuple[Kernel, Kernel]]()
        self._u, self._m = space.function(), space.function()

    @property
    @abstractmethod
    def hjb(self) -> Kernel:
        """h."""

    @property
    @abstractmethod
    def fokker_planck(self) -> Kernel:
        """g."""

    @property
    @abstractmethod
    def source(self) -> Kernel:
        """L(q, m) + F(m), from the w and the crowd of a policy, and from m."""

    @property
    @abstractmethod
    def policy_distance(self) -> Kernel:
        """∫|q − q′|², from the w and the crowd of two policies."""

    @property
    @abstractmethod
    def A(self) -> Kernel:
        """It is also the generator of a frozen policy, from its w and its crowd."""

    @property
    @abstractmethod
    def B(self) -> Kernel: ...

    @property
    @abstractmethod
    def C(self) -> Kernel: ...

    @property
    @abstractmethod
    def E_transposed(self) -> Kernel:
        """A forward sweep solves with the transpose of the matrix that it is given."""

    @property
    @abstractmethod
    def crowd_cost(self) -> Load:
        """F − H."""

    @abstractmethod
    def load(self, integrand: Integrand) -> Load:
        """Its integral against each basis function."""

    @abstractmethod
    def flow_across(self, signs: Signs, ways_out: Mapping[Any, Array]) -> Load:
        """−Σⱼ sᵢⱼ Aᵢⱼ mᵢ: the flow that crosses a line. Walkers also leave by the `ways_out`."""

    def by_field(self, name: str) -> tuple[Kernel, Kernel]:
        """−∂h/∂c and −∂g/∂c, for an unknown field c or for one of the surroundings."""
        if name not in self._by_field:
            self._by_field[name] = self._slopes_by(self._forms.copies(name))
        return self._by_field[name]

    def coupling_slopes(self, m: Array, point: Point) -> tuple[Array, Array]:
        """∂(F − H(0))/∂m at the nodes: for a short wave in m, which ms ignores, and a long one."""
        self._space.assign(self._m, m)
        short, smoothed = map(self._space.average, np.moveaxis(self._slopes(point), -1, 0))
        return short, short + smoothed

    def mobility(self, u: Array, m: Array, point: Point) -> Array:
        """How strongly the policy follows ∇u at the nodes: the mean eigenvalue of H_pp."""
        self._space.assign(self._u, u)
        self._space.assign(self._m, m)
        return self._space.average(self._mobility(point)[..., 0])

    @abstractmethod
    def _slopes_by(self, copies: list[ufl.Coefficient]) -> tuple[Kernel, Kernel]:
        """`by_field`, for the coefficients that stand for the field."""

    @cached_property
    def _mobility(self) -> Evaluator:
        p = ufl.variable(ufl.grad(self._u))
        q, _ = self._forms.hamiltonian.legendre(p, self._m)
        return Evaluator(self._space, ufl.tr(ufl.diff(q, p)) / len(p))

    @cached_property
    def _slopes(self) -> Evaluator:
        both = ufl.variable(ufl.as_vector([self._m, self._m]))
        at_rest = ufl.as_vector([NUDGE] * self._space.domain.dimension)
        cost = self._forms.coupling(both[0], ms=both[1])
        cost -= self._forms.hamiltonian(at_rest, both[0]) if self.congested else 0.0
        return Evaluator(self._space, ufl.diff(cost, both))
