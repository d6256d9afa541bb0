"""Games whose Hamiltonian depends on the density, and whose terms depend on time."""

import numpy as np
import pytest

import femfg
from benchmarks.games import REFERENCE, invert, solve, table
from femfg import Data, Game, Inverse, Space, Time
from tests.support import GAME, SMALL, relative, warned

CORRIDOR, TIDE = (REFERENCE / name / "case.toml" for name in ("corridor1d", "tide2d"))


def test_the_congested_corridor_is_met():
    solution = solve(femfg.read_case(CORRIDOR, ["game.obstacle={file='obstacle.csv'}"]))
    for field, time in [("value", 0), ("density", 1), ("density", 2)]:
        points, values = table("corridor1d", f"{field}_t{time}")
        assert relative(solution.sample(field, points, time), values) < 1e-3
    assert solution.summary["mass_error"] < 1e-8


def test_the_obstacle_of_the_congested_corridor_is_recovered():
    points, values = table("corridor1d", "obstacle")
    assert relative(invert(femfg.read_case(CORRIDOR)).sample("obstacle", points), values) < 0.01


def test_a_crowd_splits_evenly_between_two_targets():
    """The congestion test of Laurière, Song and Tang, with the default solver."""
    game = Game(
        diffusion=0.05,
        hamiltonian="p^2/(2*(1 + 4*m)^1.5)",
        coupling="m",
        initial_density="4*(0.375 <= x <= 0.625)",
        terminal_cost="10*min((x - 0.3)^2, (x - 0.7)^2)",
        obstacle=0,
    )
    solution = femfg.solve(game, Space(cells=200), Time(horizon=1, steps=200))
    assert np.abs(np.subtract(solution.summary["population"], 1)).max() < 1e-8
    x = np.linspace(0, 1, 101)
    m = solution.sample("density", x)
    assert np.abs(m - m[::-1]).max() < 1e-6
    assert x[m[:51].argmax()] == pytest.approx(0.3, abs=0.05)


def wave_errors(space, time):
    """m is a wave that drifts with the speed 0.4, and u = −ε(m + log m)/(1 + t) holds its shape."""

    def density(t):
        return f"(1 + 0.5*sin(2*pi*(x - 0.4*{t}) + 0.3))"

    m, mx = density("t"), "(pi*cos(2*pi*(x - 0.4*t) + 0.3))"
    ux = f"(-0.2*(1 + 1/{m})*{mx}/(1 + t))"
    uxx = f"(0.2*((1 + 1/{m})*4*pi^2*({m} - 1) + ({mx}/{m})^2)/(1 + t))"
    end = density(time.horizon)
    game = Game(
        diffusion=0.2,
        hamiltonian="(1 + t)*p^2/(2*(1 + m)) - 0.4*px",
        coupling="(1 + t)*m",
        obstacle=f"-0.2*({m} + log({m}))/(1 + t)^2 - 0.2*{uxx}"
        f" + (1 + t)*{ux}^2/(2*(1 + {m})) - (1 + t)*{m}",
        initial_density=density(0),
        terminal_cost=f"-0.2*({end} + log({end}))/(1 + {time.horizon})",
    )
    solution = femfg.solve(game, space, time, solver=femfg.Solver(tolerance=1e-10))
    x = np.random.default_rng(0).random(2000)
    first, last = (1 + 0.5 * np.sin(2 * np.pi * (x - 0.4 * t) + 0.3) for t in (0, time.horizon))
    fields = {"value": -0.2 * (first + np.log(first)), "density": last}
    return np.array([relative(solution.sample(name, x), fields[name]) for name in fields])


@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (2, 16), (3, 12)])
def test_congestion_keeps_the_order_in_space(degree, cells):
    time = Time(horizon=0.02, steps=40)
    coarse, fine = (wave_errors(Space(cells=n, degree=degree), time) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine).min() > degree + 0.75


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("second-order", 2)])
def test_terms_that_depend_on_time_keep_the_order_in_time(scheme, order):
    coarse, fine = (
        wave_errors(Space(cells=48, degree=4), Time(horizon=0.5, steps=steps, scheme=scheme))
        for steps in (40, 80)
    )
    assert np.log2(coarse / fine) == pytest.approx([order, order], abs=0.15)


def test_the_game_with_a_rising_obstacle_is_met():
    solution = solve(femfg.read_case(TIDE))
    for field, time in [("value", 0), ("density", 1)]:
        points, values = table("tide2d", f"{field}_t{time}")
        assert relative(solution.sample(field, points, time), values) < 1e-3


def test_a_rising_obstacle_is_recovered_at_each_knot():
    case = femfg.read_case(TIDE)
    game = case.game.replace(obstacle=None)
    solution = femfg.invert(game, case.space, case.time, case.data, inverse=case.inverse)
    for knot in (0, 0.5, 1):
        points, values = table("tide2d", f"obstacle_t{knot}")
        assert relative(solution.sample("obstacle", points, knot), values) < 0.01
    assert not warned(solution, "knot")


def test_a_knot_that_the_data_say_nothing_of_is_named():
    """Without coupling, u at a time depends only on b at later times."""
    data = [Data(kind="value", time=time, noise=1e-3) for time in (0.25, 0.35, 0.45)]
    inverse = Inverse(knots=[0, 0.25, 0.5])
    solution = femfg.invert(GAME.replace(coupling=0), *SMALL, data, inverse=inverse)
    assert warned(solution, "next to nothing about b at the knot t = 0,")
    assert not warned(solution, "knot t = 0.25")
    assert not warned(solution, "knot t = 0.5")
