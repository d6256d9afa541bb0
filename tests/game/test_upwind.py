"""The numerical Hamiltonian is monotone and consistent, and its games need no diffusion."""

from functools import cache

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import femfg
from benchmarks import winds
from femfg import Boundary, Game, InputError, Space, Time
from femfg.case.formula import Formula
from tests.support import GAME, grid, relative, system_of

UPWIND = {"degree": 1, "stabilization": "upwind"}
EULER = Time(horizon=1, steps=2, scheme="euler")
ROOM = Space(polygon=winds.ROOM, cell_size=0.7, **UPWIND)
BOX = Space(cells=(5, 4), periodic=(True, False), **UPWIND)
CUBE = Space(cells=(3, 3, 3), periodic=False, **UPWIND)
CONVEX = {
    "isotropic": ("p^1.5/(1 + m)", ROOM),
    "a drift": ("p^2/2 - (1 - m)*px + x*py", ROOM),
    "a drift, on a box": ("p^2/2 - (1 - m)*px + x*py", BOX),
    "linear along one axis": ("cosh(py - 1) - sin(6*y)*px", BOX),
    "a cross term": ("(px^2 + 1.8*px*py + py^2)/2 + y*px", ROOM),
    "Zermelo's": ("sqrt(1 + p^2) + 0.5*px - 2*py", ROOM),
    "products and kinks": ("max(px, 2*py) + abs(px - py) + (px + 2*py)^4 + exp(px - py)", BOX),
    "in 3D": ("(px + pz)^2 + py^2 + pz^2 - pz", CUBE),
}


@cache
def population(name):
    if name == "walkers":
        door = Boundary(kind="exit", where="x > 1.9")
        game = Game(speed="1.3*(1 - m/5)", initial_density=1, boundary=door)
        return system_of(game, ROOM, EULER).populations[0]
    hamiltonian, space = CONVEX[name]
    game = GAME.replace(diffusion=0, hamiltonian=hamiltonian, coupling=0)
    return system_of(game, space, EULER).populations[0]


def numerical(own, u, m):
    return own.scheme.hjb.vector(u, m, given=own.coefficients.at({})) / own.calculus.weights


@pytest.mark.parametrize("name", [*CONVEX, "walkers"])
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), size=st.floats(1e-3, 2), rise=st.floats(1e-6, 1))
def test_raising_u_at_one_node_never_raises_h_at_another(name, seed, size, rise):
    own, random = population(name), np.random.default_rng(seed)
    u, m = size * random.standard_normal(own.space.size), 6 * random.random(own.space.size)
    raised = np.arange(len(u)) == random.integers(len(u))
    before = numerical(own, u, m)
    change, noise = numerical(own, u + rise * raised, m) - before, 1e-10 * np.abs(before).max()
    assert change[~raised].max() <= noise and change[raised] >= -noise


@pytest.mark.parametrize("name", [name for name in CONVEX if name != "isotropic"])
def test_a_linear_u_has_its_own_h_at_every_inner_node(name):
    own, p = population(name), np.array([0.7, -0.4, 0.2])
    points, m = own.space.points, np.full(own.space.size, 0.3)
    p = p[: points.shape[1]] * ~np.array(own.space.domain.periodic)
    names = dict(zip(("px", "py", "pz"), p, strict=False)) | dict(
        zip("xyz", points.T, strict=False)
    )
    names |= {"p": np.linalg.norm(p), "m": m}
    expected = np.broadcast_to(Formula(CONVEX[name][0], names)(names), len(m))
    inner = np.abs(own.calculus.stiffness(points @ p)) < 1e-12
    inner &= np.abs(points).max(axis=1) < 1.3 if points.min() < 0 else inner
    assert inner.sum() >= 8
    np.testing.assert_allclose(numerical(own, points @ p, m)[inner], expected[inner], atol=1e-9)


@pytest.mark.parametrize("name", list(winds.WINDS)[1:])
def test_the_error_against_riccati_falls_at_first_order(name):
    coarse, fine = (winds.error(name, cell) for cell in (0.2, 0.1))
    assert fine < 0.58 * coarse and fine < 0.25


@pytest.mark.parametrize(("diffusion", "paid"), [(0, 0.5), (1e-4, 0.0)])
def test_a_wall_is_a_state_constraint_only_without_diffusion(diffusion, paid):
    """The wind blows into the wall. Standing against it costs 1/2, unless the wall reflects."""
    game = Game(
        diffusion=diffusion, hamiltonian="p^2/2 - px", coupling=0, obstacle=0, initial_density=1,
        terminal_cost=0,
    )  # fmt: skip
    time = Time(horizon=0.2, steps=40, scheme="euler")
    solution = femfg.solve(game, Space(cells=200, periodic=False, **UPWIND), time)
    assert solution.sample("value", [1.0], 0) == pytest.approx(0.2 * paid, abs=0.004)


def test_traffic_keeps_its_density_within_bounds_and_its_shock_in_place():
    """Lighthill and Whitham's flow m(1 − m) takes a jump from 0.2 to 0.9 back at the speed 0.1."""
    game = Game(
        diffusion=0, hamiltonian="px^2/2 - (1 - m)*px", coupling=0, obstacle=0, terminal_cost=0,
        initial_density="where(x < 0.5, 0.2, 0.9)", mass="as given",
    )  # fmt: skip
    solution = femfg.solve(
        game, Space(cells=100, **UPWIND), Time(horizon=0.3, steps=30, scheme="euler")
    )
    m = solution.sample("density", x := np.linspace(0.35, 0.55, 201))
    assert m.min() > 0.2 - 1e-6 and m.max() < 0.9 + 1e-6
    assert x[np.argmax(m > 0.55)] == pytest.approx(0.47, abs=0.015)


def test_a_logarithmic_game_without_diffusion_keeps_its_density_positive():
    game = Game(
        diffusion=0, coupling="0.1*log(m)", obstacle="0.5*(abs(x - 0.5) < 0.1 and y < 0.6)",
        initial_density="10*exp(-100*((x - 0.2)^2 + (y - 0.2)^2)) + 0.1",
        terminal_cost="log(m/(10*exp(-100*((x - 0.8)^2 + (y - 0.8)^2)) + 0.1))",
    )  # fmt: skip
    summary = femfg.solve(
        game, Space(cells=(16, 16), periodic=False, **UPWIND), EULER.replace(steps=8)
    ).summary
    assert summary["min_density"] > 0.01 and summary["mass_error"] < 1e-10


def test_a_callable_means_what_its_formula_does():
    def hamiltonian(p, x):
        turned = ufl.as_matrix([[1, 0.5], [0, 1]]) * p
        return ufl.dot(turned, turned) / 2 + ufl.conditional(ufl.gt(x[0], 0.5), 1, 0) * p[1]

    values = [
        femfg.solve(GAME.replace(hamiltonian=H), BOX, EULER).sample("value", grid(4, 4))
        for H in (hamiltonian, "((px + 0.5*py)^2 + py^2)/2 + (x > 0.5)*py")
    ]
    assert relative(*values) < 1e-7


def test_no_diffusion_needs_upwinding():
    with pytest.raises(InputError, match=r"game\.diffusion: it may be 0 with upwinding only"):
        femfg.solve(GAME.replace(diffusion=0), Space(cells=8), EULER)
