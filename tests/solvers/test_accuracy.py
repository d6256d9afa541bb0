import numpy as np
import pytest
from scipy.special import i0

import femfg
from benchmarks import fourier
from benchmarks.games import reference, solve, table
from femfg import Game, Solver, Space, Time
from tests.support import GAME, MESHES, grid, relative


@pytest.mark.parametrize(("name", "bound"), [("paper1d", 5e-3), ("hills2d", 2e-4)])
def test_the_reference_solutions_are_met(name, bound):
    solution = solve(reference(name))
    for field, file, time in [
        ("value", "value_t0", 0),
        ("density", "density_t1", 1),
        ("value", "value_t0.2", 0.2),
    ]:
        points, values = table(name, file)
        assert relative(solution.sample(field, points, time), values) < bound
    assert solution.summary["mass_error"] < 1e-8


def closed_form_errors(cells, degree):
    """A sum of the stationary solution over the axes, each with its own phase."""
    shifts = [0.13, 0.41, 0.77][: len(cells)]
    angles = [f"2*pi*({axis}-{shift})" for axis, shift in zip("xyz", shifts, strict=False)]
    waves = "+".join(f"sin({a})" for a in angles)
    game = Game(
        diffusion=0.5,
        coupling="log(m)",
        initial_density=f"exp(2*({waves}))",
        terminal_cost=f"-({waves})",
        obstacle="+".join(f"(-2*pi^2*sin({a}) + 2*pi^2*cos({a})^2 - 2*sin({a}))" for a in angles),
    )
    solution = femfg.solve(game, Space(cells=cells, degree=degree), Time(horizon=0.1, steps=4))
    points = np.random.default_rng(0).random((4000, len(cells)))
    wave = np.sin(2 * np.pi * (points - shifts)).sum(axis=1)
    value, density = (
        -wave - 0.1 * len(cells) * np.log(i0(2)),
        np.exp(2 * wave) / i0(2) ** len(cells),
    )
    return np.array(
        [
            relative(solution.sample("value", points), value),
            relative(solution.sample("density", points), density),
        ]
    )


@pytest.mark.parametrize(
    ("dimension", "degree", "cells"),
    [
        (1, 1, 64),
        (1, 2, 32),
        (1, 3, 24),
        (1, 4, 16),
        (2, 1, 48),
        (2, 2, 24),
        (2, 3, 16),
        (2, 4, 12),
    ],
)
def test_the_order_in_space_is_the_degree_plus_one(dimension, degree, cells):
    coarse, fine = (closed_form_errors((n,) * dimension, degree) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine).min() > degree + 0.75


def hopf_cole(x, t, eps=0.2):
    """With no coupling, u = −2ε log φ for a φ that solves the backward heat equation."""
    return (
        -2
        * eps
        * np.log(1 + 0.6 * np.exp(-4 * np.pi**2 * eps * (0.3 - t)) * np.sin(2 * np.pi * x + 1))
    )


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("second-order", 2)])
def test_the_order_in_time_is_that_of_the_scheme(scheme, order):
    game = GAME.replace(
        diffusion=0.2, coupling=0, obstacle=0, terminal_cost="-0.4*log(1 + 0.6*sin(2*pi*x+1))"
    )
    x, errors = grid(50)[:, 0], []
    for steps in (60, 120):
        solution = femfg.solve(
            game, Space(cells=40, degree=4), Time(horizon=0.3, steps=steps, scheme=scheme)
        )
        errors.append(relative(solution.sample("value", x), hopf_cole(x, 0)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("degree", "cells"), [(1, 8), (2, 5), (3, 4), (4, 3)])
def test_three_dimensions_converge_at_every_degree(degree, cells):
    terminal = "-0.4*log(1 + 0.3*sin(2*pi*x+1)*sin(2*pi*y+2)*sin(2*pi*z+3))"
    game = GAME.replace(diffusion=0.2, coupling=0, obstacle=0, terminal_cost=terminal)
    points, errors = np.random.default_rng(0).random((3000, 3)), []
    wave = np.sin(2 * np.pi * points + [1, 2, 3]).prod(axis=1)
    exact = -0.4 * np.log(1 + 0.3 * np.exp(-12 * np.pi**2 * 0.2 * 0.002) * wave)
    for n in (cells, 2 * cells):
        space, time = Space(cells=(n,) * 3, degree=degree), Time(horizon=0.002, steps=4)
        solution = femfg.solve(game, space, time, solver=Solver(tolerance=1e-5))
        errors.append(relative(solution.sample("value", points), exact))
    assert np.log2(errors[0] / errors[1]) > degree + 0.4


def test_a_walled_box_is_half_of_the_mirrored_torus():
    game = GAME.replace(
        initial_density="exp(cos(pi*x/1.5) + sin(2*pi*y))",
        terminal_cost="0.3*cos(2*pi*x/1.5)",
        obstacle="cos(pi*x/1.5)*sin(2*pi*y+1)",
    )
    time, points = Time(horizon=0.3, steps=12), grid(7, 5) * [1.5, 1]
    walled = femfg.solve(game, Space(cells=(12, 8), size=(1.5, 1), periodic=(False, True)), time)
    # The mirrored crowd is spread over twice the area.
    torus = femfg.solve(game.replace(coupling="(2*m)^2"), Space(cells=(24, 8), size=(3, 1)), time)
    assert relative(walled.sample("value", points), torus.sample("value", points)) < 3e-4
    assert relative(walled.sample("density", points), 2 * torus.sample("density", points)) < 3e-4


def test_mass_crosses_the_corner_of_an_unstructured_torus():
    """H = |p|²/2 + p·c drifts a crowd that has no reason to move."""
    game = GAME.replace(
        diffusion=0.05, hamiltonian="p^2/2 - px - py", coupling=0, obstacle=0, terminal_cost=0,
        initial_density="1 + 0.9*cos(2*pi*(x-0.8))*cos(2*pi*(y-0.85))",
    )  # fmt: skip
    solution = femfg.solve(game, Space(mesh=MESHES / "torus.msh"), Time(horizon=0.35, steps=60))
    points = grid(9, 8)
    wave = np.cos(2 * np.pi * (points - [0.15, 0.2])).prod(axis=1)
    assert (
        relative(solution.sample("density", points), 1 + 0.9 * np.exp(-0.14 * np.pi**2) * wave)
        < 2e-3
    )


def speed(p):
    return np.sqrt((p**2).sum(axis=0))


def weight(x):
    return 1 + 0.5 * np.sin(2 * np.pi * x[0])


def capped(x, p):
    a, s = weight(x), speed(p)
    return np.where(a * s < 0.8, a * s**2 / 2, 0.8 * s - 0.32 / a)


GENERAL = {
    "cubic": (
        {"hamiltonian": "p^3/3"},
        {"hamiltonian": lambda x, p: speed(p) ** 3 / 3, "policy": lambda x, p: speed(p) * p},
    ),
    "spelt out": (
        {"hamiltonian": "sqrt(px^2)^3/3"},
        {"hamiltonian": lambda x, p: speed(p) ** 3 / 3, "policy": lambda x, p: speed(p) * p},
    ),
    "bounded": (
        {"hamiltonian": "(1 + 0.5*sin(2*pi*x))*p^2/2", "max_speed": 0.8},
        {"hamiltonian": capped, "policy": lambda x, p: np.clip(weight(x) * p, -0.8, 0.8)},
    ),
    "logarithmic": (
        {"coupling": "(1 + 0.5*sin(2*pi*x))*log(m)"},
        {"coupling": lambda x, m, ms: weight(x) * np.log(m)},
    ),
    "nonlocal": (
        {"coupling": "3*ms^2", "smoothing": 0.15},
        {"coupling": lambda x, m, ms: 3 * ms**2, "smoothing": 0.15},
    ),
    "crowded exit": (
        {"terminal_cost": "0.2*m - 0.3*m0"},
        {"terminal_cost": lambda x, m0, m: 0.2 * m - 0.3 * m0},
    ),
}


def independent(shape, **terms):
    standard = {
        "initial_density": lambda x: np.exp(np.cos(2 * np.pi * (x[0] - 0.2))),
        "terminal_cost": lambda x, m0, m: 0.5 * np.sin(2 * np.pi * x[0] + 1),
        "obstacle": lambda x: np.sin(2 * np.pi * x[0] + 0.3) + 0.4 * np.cos(4 * np.pi * x[0]),
        "coupling": lambda x, m, ms: m**2,
    }
    return fourier.solve(shape, diffusion=0.3, horizon=0.5, steps=60, **standard | terms)


def check_against(other, game, space, bound):
    time = Time(horizon=0.5, steps=80)
    solution = femfg.solve(game, space, time)
    assert relative(solution.sample("value", other.points), other.value(0)) < bound / 5
    assert relative(solution.sample("density", other.points), other.density(0.5)) < bound / 5
    data = femfg.Data(kind="value", values=femfg.Samples(other.points, other.value(0)))
    found = femfg.invert(
        game.replace(obstacle=None), space, time, data, inverse=femfg.Inverse(estimate_error=False)
    )
    assert relative(found.sample("obstacle", other.points), other.obstacle) < bound


@pytest.mark.parametrize("name", GENERAL)
def test_general_games_match_an_independent_solver_both_ways(name):
    ours, theirs = GENERAL[name]
    check_against(independent((256,), **theirs), GAME.replace(**ours), Space(cells=48), 5e-3)


def test_an_anisotropic_hamiltonian_matches_an_independent_solver_both_ways():
    matrix = np.array([[1.0, 0.4], [0.4, 2.0]])
    other = independent(
        (24, 24),
        hamiltonian=lambda x, p: (p * (matrix @ p)).sum(axis=0) / 2,
        policy=lambda x, p: matrix @ p,
        obstacle=lambda x: np.sin(2 * np.pi * (x[0] + x[1])) + np.cos(2 * np.pi * x[1]),
    )
    game = GAME.replace(
        hamiltonian="px^2/2 + 0.4*px*py + py^2", obstacle="sin(2*pi*(x+y)) + cos(2*pi*y)"
    )
    check_against(other, game, Space(cells=(14, 14)), 5e-3)
