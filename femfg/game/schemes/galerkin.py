"""Galerkin's method: the weak `Forms` as they stand, and the derivatives that UFL takes of them."""

from collections.abc import Mapping
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.fem.assembly import FormKernel, Kernel
from femfg.fem.calculus import Calculus
from femfg.game.forms import Forms
from femfg.game.loads import FormLoad, Load
from femfg.game.schemes.base import Integrand, Scheme, Signs


class Galerkin(Scheme):
    """The policy is optimal for the discrete terms too, so its change drops out of A and B."""

    def __init__(self, calculus: Calculus, forms: Forms, congested: bool) -> None:
        super().__init__(space := calculus.space, forms, congested)
        self._test, self._trial = ufl.TestFunction(space.V), ufl.TrialFunction(space.V)
        self._w, self._crowd, self._dx = space.function(), space.function(), calculus.dx_mass

    @cached_property
    def hjb(self) -> Kernel:
        return self._kernel(self._forms.hjb(self._u, self._m, self._test))

    @cached_property
    def fokker_planck(self) -> Kernel:
        return self._kernel(self._forms.fokker_planck(self._u, self._m, self._test))

    @cached_property
    def source(self) -> Kernel:
        fields = self._w, self._crowd, self._m
        return FormKernel(self._space, self._forms.source(*fields, self._test), fields)

    @cached_property
    def policy_distance(self) -> Kernel:
        fields = self._u, self._m, self._w, self._crowd
        return FormKernel(self._space, self._forms.policy_distance(*fields), fields)

    @cached_property
    def A(self) -> Kernel:
        return self._kernel(self._forms.generator(self._u, self._m, self._trial, self._test))

    @cached_property
    def B(self) -> Kernel:
        cost = self._forms.source(self._u, self._crowd, self._m, self._test)
        return self._kernel(self._in_own_crowd(ufl.derivative(cost, self._m, self._trial)))

    @cached_property
    def C(self) -> Kernel:
        flow = self._forms.transport(self._u, self._m, self._test, self._m)
        return self._kernel(ufl.derivative(flow, self._u, self._trial))

    @cached_property
    def E_transposed(self) -> Kernel:
        u, m, forms = self._u, self._m, self._forms
        flow = forms.transport(u, self._crowd, self._trial, m)
        slowing = self._in_own_crowd(ufl.derivative(flow, self._crowd, self._test))
        return self._kernel(forms.generator(u, m, self._trial, self._test) + slowing)

    @cached_property
    def crowd_cost(self) -> Load:
        return self._load(self._forms.crowd_cost(self._u, self._m, self._test))

    def load(self, integrand: Integrand) -> Load:
        velocity = -self._forms.policy(self._u, self._m)
        return self._load(integrand(self._u, self._m, velocity) * self._test * self._dx)

    def flow_across(self, signs: Signs, ways_out: Mapping[Any, Array]) -> Load:
        """Within a cell, the signs are the differences of a field that jumps at the line."""
        space, nodes = self._space, self._space.cell_nodes
        starts, ends = map(np.ravel, np.broadcast_arrays(nodes[:, :, None], nodes[:, None]))
        sides = signs(starts, ends).reshape(len(nodes), *(space.element.dim,) * 2).mean(axis=1)
        side = space.broken_function(sides)
        return self._load(-self._forms.generator(self._u, self._m, side, self._m * self._test))

    def _load(self, form: ufl.Form) -> Load:
        return FormLoad(self._space, form, self._u, self._m, self._forms.copies)

    def _slopes_by(self, copies: list[ufl.Coefficient]) -> tuple[Kernel, Kernel]:
        u, m, v = self._u, self._m, self._test
        hjb, fokker_planck = (
            self._kernel(reduce(add, (ufl.derivative(-form, c, self._trial) for c in copies)))
            for form in (self._forms.hjb(u, m, v), self._forms.fokker_planck(u, m, v))
        )
        return hjb, fokker_planck

    def _in_own_crowd(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(ufl.algorithms.expand_derivatives(form), {self._crowd: self._m})

    def _kernel(self, form: ufl.Form) -> Kernel:
        return FormKernel(self._space, form, [self._u, self._m])
