"""The derivatives of one step's equations, which UFL takes from the forms.

With h(u, m) and g(u, m) the terms of `Forms.hjb` and `Forms.fokker_planck`, they are

    A = ∂h/∂u,      B = −∂h/∂m,      C = ∂g/∂u,      E = ∂g/∂m.

B is how the crowd changes the cost, and C how the value changes the flow. E is Aᵀ, and also how the
crowd slows its own flow: the term that carries a queue upstream.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
import ufl
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.case.game import RUNNING
from femfg.fem.assembly import Kernel
from femfg.fem.calculus import Calculus
from femfg.fem.transfer import Evaluator
from femfg.game.coefficients import Coefficients, Point
from femfg.game.forms import Forms
from femfg.game.smoothing import Smoothing


@dataclass(frozen=True)
class StepJacobian:
    """The four blocks of one step, each summed over this rank's cells alone."""

    A: csr_array
    B: csr_array
    #: The part of B that acts on the smoothed density, if the coupling uses that.
    B_smooth: csr_array | None
    C: csr_array
    #: None if it is Aᵀ.
    E: csr_array | None


class Derivatives:
    """Kernels of matrices, as functions of u, m and ms. Each is compiled at its first use."""

    def __init__(
        self, calculus: Calculus, forms: Forms, coefficients: Coefficients, smoothing: Smoothing,
        congested: bool,
    ) -> None:  # fmt: skip
        self._calculus, self._space, self._forms = calculus, calculus.space, forms
        self._coefficients, self._smoothing, self._congested = coefficients, smoothing, congested
        self._test, self._trial = ufl.TestFunction(self._space.V), ufl.TrialFunction(self._space.V)
        self._u, self._m, self._ms = (self._space.function() for _ in range(3))
        #: Whether the policy is optimal for the discrete terms too, so that its change drops out.
        self._optimal = forms.hamiltonian.quadratic or not calculus.lumped
        #: Whether E is Aᵀ, so that one matrix serves both.
        self.adjoint_pair = self._optimal and not congested
        self._by_field: dict[str, tuple[Kernel, Kernel]] = {}

    @cached_property
    def frozen(self) -> Kernel:
        """A for a frozen policy."""
        return self._kernel(self._forms.generator(self._u, self._m, self._trial, self._test))

    @cached_property
    def A(self) -> Kernel:
        if self._optimal:
            return self.frozen
        hjb = self._forms.hjb(self._u, self._m, self._ms, self._test)
        return self._kernel(ufl.derivative(hjb, self._u, self._trial))

    @cached_property
    def B(self) -> Kernel:
        u, m, ms, forms = self._u, self._m, self._ms, self._forms
        if not self._optimal:
            return self._kernel(ufl.derivative(-forms.hjb(u, m, ms, self._test), m, self._trial))
        cost = forms.source(u, crowd := self._space.function(), m, ms, self._test)
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(cost, m, self._trial))
        return self._kernel(ufl.replace(slope, {crowd: m}))

    @cached_property
    def B_smooth(self) -> Kernel:
        cost = self._forms.source(self._u, self._m, self._m, self._ms, self._test)
        return self._kernel(ufl.derivative(cost, self._ms, self._trial))

    @cached_property
    def C(self) -> Kernel:
        flow = self._forms.fokker_planck(self._u, self._m, self._test)
        return self._kernel(ufl.derivative(flow, self._u, self._trial))

    @cached_property
    def E_transposed(self) -> Kernel:
        """A forward sweep solves with the transpose of the matrix that it is given."""
        if not self._congested:
            return self.frozen
        u, m, forms, crowd = self._u, self._m, self._forms, self._space.function()
        slowing = ufl.derivative(forms.transport(u, crowd, self._trial, m), crowd, self._test)
        slowing = ufl.replace(ufl.algorithms.expand_derivatives(slowing), {crowd: m})
        return self._kernel(forms.generator(u, m, self._trial, self._test) + slowing)

    def by_field(self, name: str) -> tuple[Kernel, Kernel]:
        """−∂h/∂c and −∂g/∂c, for an unknown field c or the density of other populations."""
        if name not in self._by_field:
            u, m, v, known = self._u, self._m, self._test, self._coefficients
            copies = known.others.functions(name, *RUNNING) or [known.fields[name]]
            hjb, fokker_planck = (
                self._kernel(reduce(add, (ufl.derivative(-form, c, self._trial) for c in copies)))
                for form in (self._forms.hjb(u, m, self._ms, v), self._forms.fokker_planck(u, m, v))
            )
            self._by_field[name] = hjb, fokker_planck
        return self._by_field[name]

    def field_blocks(self, name: str, u: Array, m: Array, point: Point) -> list[csr_array]:
        """The same, as local matrices."""
        fields = u, m, self._smoothing(m)
        return [kernel.local_matrix(*fields, given=point) for kernel in self.by_field(name)]

    def by_value(self, u: Array, m: Array, point: Point) -> csr_array:
        """A alone."""
        return self.A.local_matrix(u, m, self._smoothing(m), given=point)

    def at(self, u: Array, m: Array, point: Point) -> StepJacobian:
        fields = u, m, self._smoothing(m)

        def matrix(kernel: Kernel) -> csr_array:
            return kernel.local_matrix(*fields, given=point)

        return StepJacobian(
            matrix(self.A),
            matrix(self.B),
            matrix(self.B_smooth) if self._smoothing.active else None,
            matrix(self.C),
            None if self.adjoint_pair else csr_array(matrix(self.E_transposed).T),
        )

    def coupling_slopes(self, m: Array, point: Point) -> tuple[Array, Array]:
        """dF/dm at the nodes for a short wave in m, which ms ignores, and for a long one."""
        self._space.assign(self._m, m)
        short, smoothed = map(self._space.average, np.moveaxis(self._slopes(point), -1, 0))
        return short, short + smoothed

    def mobility(self, u: Array, m: Array, point: Point) -> Array:
        """How strongly the policy follows ∇u at the nodes: the mean eigenvalue of H_pp."""
        self._space.assign(self._u, u)
        self._space.assign(self._m, m)
        return self._space.average(self._mobility(point)[..., 0])

    def _kernel(self, form: ufl.Form) -> Kernel:
        return Kernel(self._space, form, [self._u, self._m, self._ms])

    @cached_property
    def _mobility(self) -> Evaluator:
        p = ufl.variable(ufl.grad(self._u))
        q, _ = self._forms.hamiltonian.legendre(p, self._m)
        return Evaluator(self._space, ufl.tr(ufl.diff(q, p)) / len(p))

    @cached_property
    def _slopes(self) -> Evaluator:
        both = ufl.variable(ufl.as_vector([self._m, self._m]))
        return Evaluator(self._space, ufl.diff(self._forms.coupling(both[0], both[1]), both))
