"""Upwinding: the game as a Markov chain on the nodes, whose agents choose the rates of its edges.

With the lumped mass Mᵢ, the weights wᵢⱼ of the stiffness matrix and a numerical Hamiltonian Ĥ,

    hᵢ = ε Σ wᵢⱼ (uᵢ − uⱼ) + Mᵢ (Ĥᵢ(u, m) − F(mᵢ)).

Ĥᵢ is monotone: it never falls as uᵢ − uⱼ grows. The rate from i to j is that slope, so it is never
negative, and every Euler step is an M-matrix, with or without diffusion. A wall is a missing edge.
All other terms are derivatives of h.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Protocol

import ufl

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.graph import Expr, at, field, gradients, square, substitute, total
from femfg.fem.graph_from_ufl import from_ufl
from femfg.fem.star_kernel import Entries, StarKernel, jacobian
from femfg.fem.stars import Stars
from femfg.game.coefficients import Coefficients
from femfg.game.forms import Forms
from femfg.game.loads import Load, StarLoad
from femfg.game.schemes.base import Integrand, Scheme, Signs
from femfg.game.schemes.walkers import Walkers

_U, _M, _THIRD, _FOURTH = map(field, range(4))


class NumericalHamiltonian(Protocol):
    def __call__(self, u: Expr, m: Expr, others: Mapping[Expr, Expr]) -> Expr:
        """Ĥ, with these stand-ins for the densities of other populations."""


class Upwind(Scheme):
    def __init__(
        self, stars: Stars, forms: Forms, coefficients: Coefficients, congested: bool,
        hamiltonian: NumericalHamiltonian,
    ) -> None:  # fmt: skip
        super().__init__(stars.space, forms, congested)
        self._stars, self._coefficients, self._hamiltonian = stars, coefficients, hamiltonian
        m, each = ufl.Coefficient(stars.space.V), coefficients.diffusion
        self._coupling = stars.volume * from_ufl(stars, forms.coupling(m), {m: _M})
        self._transport = stars.volume * hamiltonian(_U, _M, {})
        self._generator = self._transport
        for epsilon, weights in zip(
            each, stars.weights_by_axis if each[1:] else [stars.weights], strict=True
        ):
            spreading = total(w * drop for w, drop in zip(weights, stars.drops(_U), strict=True))
            self._generator = from_ufl(stars, epsilon, {}) * spreading + self._generator
        self._hjb: Entries = {(0,): self._generator - self._coupling}

    @cached_property
    def hjb(self) -> Kernel:
        return self._kernel(lambda: self._hjb)

    @cached_property
    def fokker_planck(self) -> Kernel:
        return self._kernel(lambda: self._flows)

    @cached_property
    def source(self) -> Kernel:
        """L is q·∇w − H(∇w), in the differences of the scheme."""

        def entries() -> Entries:
            stars, (slopes,) = self._stars, gradients([self._transport], [_U])
            along = total(slope * at(_U, slot) for slot, slope in slopes.items())
            coupling = substitute(self._coupling, {_M: _THIRD})
            return {(0,): along - stars.volume * self._hamiltonian(_U, _THIRD, {}) + coupling}

        return self._kernel(entries)

    @cached_property
    def policy_distance(self) -> Kernel:
        """q is the mean velocity of the chain."""

        def entries() -> Entries:
            others, now = self._coefficients.others, self._hamiltonian(_U, _M, {})
            earlier = {field(f): field(twin) for f, twin in others.earlier.items()}
            both = (
                self._policy(now, _U),
                self._policy(self._hamiltonian(_THIRD, _FOURTH, earlier), _THIRD),
            )
            return {
                (): self._stars.volume * total(square(a - b) for a, b in zip(*both, strict=True))
            }

        return self._kernel(entries)

    @cached_property
    def A(self) -> Kernel:
        return self._kernel(lambda: jacobian({(0,): self._generator}, [_U]))

    @cached_property
    def B(self) -> Kernel:
        return self._kernel(lambda: _negated(jacobian(self._hjb, [_M])))

    @cached_property
    def C(self) -> Kernel:
        return self._kernel(lambda: jacobian(self._flows, [_U]))

    @cached_property
    def E_transposed(self) -> Kernel:
        return self._kernel(lambda: {s[::-1]: e for s, e in jacobian(self._flows, [_M]).items()})

    @cached_property
    def crowd_cost(self) -> Load:
        return StarLoad(self._stars, {(0,): self._coupling - self._transport}, self._forms.copies)

    def load(self, integrand: Integrand) -> Load:
        """The velocity is the mean of the chain's."""
        stars = self._stars
        u, m, *velocity = (ufl.Coefficient(stars.space.V) for _ in range(2 + len(stars.position)))
        expression, symbols = ufl.as_ufl(integrand(u, m, velocity)), {u: _U, m: _M}
        if {*velocity} & {*ufl.algorithms.extract_coefficients(expression)}:
            policy = self._policy(self._hamiltonian(_U, _M, {}), _U)
            symbols |= {symbol: -q for symbol, q in zip(velocity, policy, strict=True)}
        entries: Entries = {(0,): stars.volume * from_ufl(stars, expression, symbols)}
        return StarLoad(stars, entries, self._forms.copies)

    def flow_across(self, signs: Signs, ways_out: Mapping[Any, Array]) -> Load:
        stars, own = self._stars, self._stars.nodes[:, 0]
        flow = -total(
            stars.column(signs(own, stars.nodes[:, slot]) - signs(own, own)) * part
            for (slot,), part in self._flows.items()
        )
        if isinstance(self._hamiltonian, Walkers):
            flow = flow + _M * self._hamiltonian.leaving_by(ways_out)
        return StarLoad(stars, {(0,): flow}, self._forms.copies)

    def _slopes_by(self, copies: list[ufl.Coefficient]) -> tuple[Kernel, Kernel]:
        variable = list(map(field, copies))
        return (
            self._kernel(lambda: _negated(jacobian(self._hjb, variable))),
            self._kernel(lambda: _negated(jacobian(self._flows, variable))),
        )

    @cached_property
    def _flows(self) -> Entries:
        """Aᵀ m: what leaves the node, and what that adds to its neighbours."""
        (rates,) = gradients([self._generator], [_U])
        return {(slot,): _M * rate for slot, rate in rates.items()}

    def _policy(self, hamiltonian: Expr, u: Expr) -> list[Expr]:
        (slopes,) = gradients([hamiltonian], [u])
        return [
            total(slope * axis[slot - 1] for slot, slope in slopes.items() if slot)
            for axis in self._stars.vectors
        ]

    def _kernel(self, entries: Callable[[], Entries]) -> Kernel:
        return StarKernel(self._stars, entries)


def _negated(entries: Entries) -> Entries:
    return {slots: -entry for slots, entry in entries.items()}
