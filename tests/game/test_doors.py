"""Exits and entrances, against an independent solver and against closed forms."""

import numpy as np
import pytest

import femfg
from benchmarks.games import REFERENCE, invert, solve, table
from femfg import Boundary, Game, Space, Time
from tests.support import GAME, SMALL, relative

CASE = REFERENCE / "doors1d" / "case.toml"
ENTRANCE = Boundary(kind="entrance", where="x < 1e-6", flux=0.7)
EXIT = Boundary(kind="exit", where="x > 1 - 1e-6")


def test_the_reference_solution_is_met():
    solution = solve(femfg.read_case(CASE, ["game.obstacle={file='obstacle.csv'}"]))
    for field, time in [("value", 0), ("density", 1), ("density", 2)]:
        points, values = table("doors1d", f"{field}_t{time}")
        assert relative(solution.sample(field, points, time), values) < 1e-3


def test_the_obstacle_is_recovered_from_the_initial_value():
    points, values = table("doors1d", "obstacle")
    assert relative(invert(femfg.read_case(CASE)).sample("obstacle", points), values) < 0.01


@pytest.mark.parametrize(
    ("scheme", "elements"),
    [
        ("second-order", {"degree": 2}),
        ("euler", {"degree": 2}),
        ("euler", {"degree": 1, "stabilization": "upwind"}),
    ],
)
class TestMassBalance:
    def solve(self, doors, scheme, elements):
        space = Space(cells=(8, 5), size=(1, 2), periodic=(False, False), **elements)
        game = GAME.replace(boundary=doors, mass=3, coupling="0.2*m", terminal_cost="1 - x")
        return femfg.solve(game, space, Time(horizon=0.5, steps=12, scheme=scheme))

    def test_an_entrance_adds_its_flux_times_its_length(self, scheme, elements):
        solution = self.solve([ENTRANCE], scheme, elements)
        expected = 3 + 0.7 * 2 * solution.times
        assert np.abs(solution.summary["population"] - expected).max() < 1e-8

    def test_the_doors_account_for_every_agent(self, scheme, elements):
        solution = self.solve([ENTRANCE, EXIT], scheme, elements)
        assert solution.summary["mass_error"] < 1e-8
        assert solution.summary["population"][-1] < 3
        assert np.abs(solution.sample("density", [[1, 0.3], [1, 1.7]])).max() < 1e-12


@pytest.mark.parametrize(
    ("doors", "periodic", "message"),
    [
        ([ENTRANCE, EXIT.replace(where="x > 1.5")], False, r"boundary\[2\]: it claims no facet"),
        ([EXIT.replace(where="0.4 < x < 0.6")], False, r"boundary\[1\]: it claims no facet"),
        ([EXIT], True, "periodic"),
        ([ENTRANCE, EXIT.replace(where="x < 2")], False, "both claim the facet"),
    ],
)
def test_a_block_needs_facets_of_its_own(doors, periodic, message):
    with pytest.raises(femfg.InputError, match=message):
        femfg.solve(GAME.replace(boundary=doors), SMALL[0].replace(periodic=periodic), SMALL[1])


def manufactured_errors(cells, degree, time):
    """Where b + F = 0, u = −2ε log φ and m = φψ, for a backward and a forward heat flow.

    φ is level at the entrance and the walls, and ψ at the walls.
    """
    across, rate = ("cos(pi*y)", 0.2 * (4 + np.pi**2)) if len(cells) == 2 else ("1", 0.2 * 4)

    def phi(t):
        return f"(1 + 0.5*exp({rate}*({t} - {time.horizon}))*cos(2*x)*{across})"

    def density(t):
        return f"{phi(t)}*(2 - x + 0.4*exp(-{rate}*{t})*sin(2*x + 1)*{across})"

    flux = f"0.2*{phi('t')}*(1 - 0.8*exp(-{rate}*t)*cos(1)*{across})"
    game = Game(
        diffusion=0.2,
        coupling="m",
        obstacle=f"-{density('t')}",
        initial_density=density(0),
        mass="as given",
        terminal_cost=f"-0.4*log({phi(time.horizon)})",
        boundary=[
            ENTRANCE.replace(flux=flux),
            EXIT.replace(cost=f"-0.4*log({phi('t')})", density=density("t")),
        ],
    )
    space = Space(cells=cells, degree=degree, periodic=[False] * len(cells))
    solution = femfg.solve(game, space, time, solver=femfg.Solver(tolerance=1e-10))
    points = np.random.default_rng(0).random((2000, len(cells)))
    x, wave = points[:, 0], np.cos(np.pi * points[:, 1:]).prod(axis=1)
    faded = np.exp(-rate * time.horizon) * wave
    u = -0.4 * np.log(1 + 0.5 * faded * np.cos(2 * x))
    m = (1 + 0.5 * wave * np.cos(2 * x)) * (2 - x + 0.4 * faded * np.sin(2 * x + 1))
    fields = {"value": u, "density": m}
    return np.array([relative(solution.sample(name, points), fields[name]) for name in fields])


@pytest.mark.parametrize(
    ("dimension", "degree", "cells"), [(1, 1, 16), (1, 2, 8), (1, 3, 5), (2, 1, 12), (2, 2, 6)]
)
def test_doors_keep_the_order_in_space(dimension, degree, cells):
    time = Time(horizon=0.05, steps=60 if degree == 3 else 20)
    coarse, fine = (manufactured_errors((n,) * dimension, degree, time) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine).min() > degree + 0.75


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("second-order", 2)])
def test_doors_keep_the_order_in_time(scheme, order):
    coarse, fine = (
        manufactured_errors((24,), 4, Time(horizon=1, steps=steps, scheme=scheme))
        for steps in (40, 80)
    )
    assert np.log2(coarse / fine) == pytest.approx([order, order], abs=0.15)
