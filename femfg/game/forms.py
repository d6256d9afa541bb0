"""The weak forms of the game: the one definition of its equations.

The policy is stored as a value function w, with q = H_p(∇w) and L(q) = q·∇w − H(∇w), so no
Legendre transform is needed. If H depends on the density, a `crowd` is frozen along with w.
With M the mass matrix, A(w) from `generator` and f(w, m) from `source`, the linearised HJB equation
is −M u′ + A u = f + M b. The Fokker–Planck equation is its transpose, M m′ + Aᵀ m = 0. A maps
constants to zero, so mass is conserved, and walls reflect.
"""

from typing import Any

import ufl

from femfg.fem.calculus import Calculus
from femfg.game.coefficients import Coefficients
from femfg.game.hamiltonian import NUDGE, Hamiltonian


class Forms:
    """Builds forms from UFL operands, any of which may be a test or a trial function."""

    def __init__(
        self, calculus: Calculus, coefficients: Coefficients, hamiltonian: Hamiltonian, toll: Any
    ) -> None:
        self._toll = toll
        self._term, self.hamiltonian = coefficients.term, hamiltonian
        self._coefficients, self._dx, self._dx_mass = coefficients, calculus.dx, calculus.dx_mass

    def copies(self, name: str) -> list[Any]:
        """The coefficients that stand for an unknown field, or for one of the surroundings."""
        known = self._coefficients
        return [known.fields[name]] if name in known.fields else known.others.functions(name)

    def policy(self, w: Any, crowd: Any) -> Any:
        """q = H_p(∇w, crowd)."""
        return self.hamiltonian.legendre(ufl.grad(w), crowd)[0]

    def coupling(self, m: Any, **more: Any) -> Any:
        """F(m), with the planner's toll."""
        return self._term("coupling", m=m, **more) + self._toll

    def generator(self, w: Any, crowd: Any, u: Any, v: Any) -> ufl.Form:
        """∫ Σ ∂ᵢu ∂ᵢ(εᵢ v) + (q·∇u) v."""
        each, slopes = self._coefficients.diffusion, ufl.grad(u)
        if each[1:]:
            diffusion = sum(slopes[i] * (epsilon * v).dx(i) for i, epsilon in enumerate(each))
        else:
            diffusion = ufl.dot(slopes, ufl.grad(each[0] * v))
        return diffusion * self._dx + self.transport(w, crowd, u, v)

    def transport(self, w: Any, crowd: Any, u: Any, v: Any) -> ufl.Form:
        """∫ (q·∇u) v."""
        return ufl.dot(self.policy(w, crowd), ufl.grad(u)) * v * self._dx

    def source(self, w: Any, crowd: Any, m: Any, v: Any) -> ufl.Form:
        """∫ (L(q, m) + F(m)) v."""
        _, lagrangian = self.hamiltonian.legendre(ufl.grad(w), crowd, m)
        return lagrangian * v * self._dx + self.coupling(m) * v * self._dx_mass

    def hjb(self, u: Any, m: Any, v: Any) -> ufl.Form:
        """∫ ε ∇u·∇v + (H(∇u, m) − F(m)) v: the frozen terms under the best response."""
        return self.generator(u, m, u, v) - self.source(u, m, m, v)

    def crowd_cost(self, u: Any, m: Any, v: Any) -> ufl.Form:
        """∫ (F(m) − H(∇u, m)) v: all by which the crowd changes what an agent pays."""
        slope = ufl.grad(u) + ufl.as_vector([NUDGE] * len(ufl.grad(u)))
        return self.coupling(m) * v * self._dx_mass - self.hamiltonian(slope, m) * v * self._dx

    def fokker_planck(self, u: Any, m: Any, v: Any) -> ufl.Form:
        """∫ ∇(εm)·∇v + m H_p(∇u, m)·∇v, likewise."""
        return self.generator(u, m, v, m)

    def terminal_cost(self, m0: Any, m: Any, v: Any) -> ufl.Form:
        """∫ u_T v, for a cost that depends on the final density."""
        return self._term("terminal_cost", m0=m0, m=m) * v * self._dx_mass

    def policy_distance(self, u: Any, m: Any, w: Any, crowd: Any) -> ufl.Form:
        """∫ |H_p(∇u, m) − H_p(∇w, crowd)|²."""
        before = self.policy(w, crowd)
        if earlier := self._coefficients.others.earlier:
            before = ufl.replace(before, earlier)
        difference = self.policy(u, m) - before
        return ufl.dot(difference, difference) * self._dx
