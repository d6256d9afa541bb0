"""Derivatives of the discrete equations, taken by UFL, for the adjoint and tangent of the game."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.calculus import Calculus
from femfg.fem.transfer import Evaluator
from femfg.game.coefficients import Coefficients
from femfg.game.forms import Forms
from femfg.game.smoothing import Smoothing


@dataclass(frozen=True)
class Coupling:
    """How the two equations of one step respond to each other, as local matrices."""

    #: ∂/∂m and ∂/∂ms of the source L + F. The second is None without smoothing.
    cost: csr_array
    smooth_cost: csr_array | None
    #: ∂/∂w and ∂/∂crowd of C(w)ᵀ m. The second is None without congestion.
    drift: csr_array
    congestion: csr_array | None


class Linearization:
    """All derivatives are taken at a solution, where w = u and the crowd is m.

    A method that returns a dual vector pairs a term with multipliers: λ (`lam`) is that of the
    HJB equation, and μ (`mu`) that of the Fokker–Planck one. With `times`, each field has a row
    for each of them.
    """

    def __init__(
        self, calculus: Calculus, forms: Forms, coefficients: Coefficients, smoothing: Smoothing
    ) -> None:
        self._calculus, self._space, self._forms = calculus, calculus.space, forms
        self._smoothing, self._set_time = smoothing, coefficients.set_time
        self._test = ufl.TestFunction(self._space.V)
        self._w, self._crowd, self._u, self._m, self._ms, self._lam, self._mu = self._inputs = [
            self._space.function() for _ in range(7)
        ]
        self._kernels: dict[str, Kernel] = {}

    def both_wrt_policy(
        self, u: Array, m: Array, lam: Array, mu: Array, times: Array, part: str
    ) -> Array:
        """∂/∂w, or ∂/∂crowd, of λ·(C(w) u − L(w)) + μ·C(w)ᵀ m.

        The first part vanishes by optimality of the policy, unless there is upwinding.
        """
        return self._kernel("both", part).vector(u, m, u, m, m, lam, mu, times=times)

    def cost_wrt_density(self, u: Array, m: Array, lam: Array, times: Array) -> Array:
        """∂/∂m of λ·(L(q, m) + F(m, ms(m)))."""
        fields = u, m, u, m, self._smoothing(m), lam, lam
        result = self._kernel("cost", "m").vector(*fields, times=times)
        if self._smoothing.active:
            result += self._smoothing.transpose(
                self._kernel("cost", "ms").vector(*fields, times=times)
            )
        return result

    def hjb_wrt_fields(self, u: Array, m: Array, lam: Array, time: float) -> tuple[Array, Array]:
        """∂/∂u and ∂/∂m of λ·(H(∇u, m) − F(m))."""
        self._set_time(time)
        fields = u, m, u, m, self._smoothing(m), lam, lam
        by_u, by_w, by_crowd = (self._kernel("hjb", p).vector(*fields) for p in ("u", "w", "crowd"))
        return by_u + by_w, by_crowd - self.cost_wrt_density(u, m, lam, np.array([time]))[0]

    def cost_change(self, u: Array, m: Array, changes: Array, time: float) -> Array:
        """The change of L + F with m, for changes along the last axis."""
        space, smoothing = self._space, self._smoothing
        self._set_time(time)
        fields = u, m, u, m, smoothing(m), u, u
        local = space.with_ghosts(changes) @ self._kernel("source", "m").local_matrix(*fields).T
        if smoothing.active:
            smoothed = space.with_ghosts(smoothing(changes))
            local += smoothed @ self._kernel("source", "ms").local_matrix(*fields).T
        return space.accumulate(local)

    def coupling(self, u: Array, m: Array, time: float, congested: bool) -> Coupling:
        self._set_time(time)
        fields = u, m, u, m, self._smoothing(m), u, u

        def matrix(term: str, part: str) -> csr_array:
            return self._kernel(term, part).local_matrix(*fields)

        return Coupling(
            matrix("source", "m"),
            matrix("source", "ms") if self._smoothing.active else None,
            matrix("drift", "w"),
            matrix("drift", "crowd") if congested else None,
        )

    def coupling_slopes(self, m: Array) -> tuple[Array, Array]:
        """dF/dm at the nodes for a short wave in m, which ms ignores, and for a long one."""
        self._space.assign(self._m, m)
        short, smoothed = (self._space.average(part) for part in np.moveaxis(self._slopes(), -1, 0))
        return short, short + smoothed

    def mobility(self, u: Array, m: Array) -> Array:
        """How strongly the policy follows ∇u at the nodes: the mean eigenvalue of H_pp."""
        self._space.assign(self._u, u)
        self._space.assign(self._m, m)
        return self._space.average(self._mobility()[..., 0])

    def _kernel(self, term: str, part: str) -> Kernel:
        if (key := f"{term} {part}") not in self._kernels:
            form, variable = self._form(term), getattr(self, f"_{part}")
            direction = ufl.TrialFunction(self._space.V) if form.arguments() else self._test
            derivative = ufl.derivative(form, variable, direction)
            self._kernels[key] = Kernel(self._space, derivative, self._inputs)
        return self._kernels[key]

    def _form(self, term: str) -> Any:
        forms, (w, crowd, u, m, ms, lam, mu) = self._forms, self._inputs
        match term:
            case "source":
                return forms.source(w, crowd, m, ms, self._test)
            case "drift":
                return forms.transport(w, crowd, self._test, m)
            case "cost":
                return forms.source(w, crowd, m, ms, lam)
        hjb = forms.transport(w, crowd, u, lam) - forms.source(w, crowd, m, ms, lam)
        if term == "hjb":
            return hjb
        fokker_planck = forms.transport(w, crowd, mu, m)
        return fokker_planck + hjb if self._calculus.lumped else fokker_planck

    @cached_property
    def _mobility(self) -> Evaluator:
        p = ufl.variable(ufl.grad(self._u))
        q, _ = self._forms.hamiltonian.legendre(p, self._m)
        return Evaluator(self._space, ufl.tr(ufl.diff(q, p)) / len(p))

    @cached_property
    def _slopes(self) -> Evaluator:
        both = ufl.variable(ufl.as_vector([self._m, self._m]))
        return Evaluator(self._space, ufl.diff(self._forms.coupling(both[0], both[1]), both))
