"""The weak forms of the game: the one definition of its equations.

The policy is stored as a value function w, with q = H_p(∇w) and L(q) = q·∇w − H(∇w), so no
Legendre transform is needed. If H depends on the density, a `crowd` is frozen along with w.
With M the mass matrix, A(w) from `generator` and f(w, m) from `source`, the linearised HJB equation
is −M u′ + A u = f + M b. The Fokker–Planck equation is its transpose, M m′ + Aᵀ m = 0. A maps
constants to zero, so mass is conserved, and walls reflect.
"""

from typing import Any

import ufl

from femfg.case.game import RUNNING
from femfg.fem.calculus import Calculus
from femfg.game.coefficients import Coefficients
from femfg.game.hamiltonian import Hamiltonian


class Forms:
    """Builds forms from UFL operands, any of which may be a test or a trial function."""

    def __init__(
        self, calculus: Calculus, coefficients: Coefficients, hamiltonian: Hamiltonian
    ) -> None:
        self._term, self.hamiltonian = coefficients.term, hamiltonian
        self._coefficients, self._dx, self._dx_mass = coefficients, calculus.dx, calculus.dx_mass

    def copies(self, name: str) -> list[Any]:
        """The coefficients that stand for an unknown field, or for the density of others."""
        known = self._coefficients
        return known.others.functions(name, *RUNNING) or [known.fields[name]]

    def policy(self, w: Any, crowd: Any) -> Any:
        """q = H_p(∇w, crowd)."""
        return self.hamiltonian.legendre(ufl.grad(w), crowd)[0]

    def coupling(self, m: Any, ms: Any) -> Any:
        """F(m)."""
        return self._term("coupling", m=m, ms=ms)

    def generator(self, w: Any, crowd: Any, u: Any, v: Any) -> ufl.Form:
        """∫ ε ∇u·∇v + (q·∇u) v."""
        diffusion = self._coefficients.diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * self._dx
        return diffusion + self.transport(w, crowd, u, v)

    def transport(self, w: Any, crowd: Any, u: Any, v: Any) -> ufl.Form:
        """∫ (q·∇u) v."""
        return ufl.dot(self.policy(w, crowd), ufl.grad(u)) * v * self._dx

    def source(self, w: Any, crowd: Any, m: Any, ms: Any, v: Any) -> ufl.Form:
        """∫ (L(q, m) + F(m)) v."""
        _, lagrangian = self.hamiltonian.legendre(ufl.grad(w), crowd, m)
        return lagrangian * v * self._dx + self.coupling(m, ms) * v * self._dx_mass

    def hjb(self, u: Any, m: Any, ms: Any, v: Any) -> ufl.Form:
        """∫ ε ∇u·∇v + (H(∇u, m) − F(m)) v: the frozen terms under the best response."""
        return self.generator(u, m, u, v) - self.source(u, m, m, ms, v)

    def fokker_planck(self, u: Any, m: Any, v: Any) -> ufl.Form:
        """∫ ε ∇m·∇v + m H_p(∇u, m)·∇v, likewise."""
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
