"""A solve states its error, and what an agent pays."""

import re

import numpy as np
import pytest

import femfg
from benchmarks.random_games import RandomGame
from femfg import Boundary, Game, Solver, Space, Time
from tests.support import GAME, SMALL, grid, relative, warned

CORRIDOR = Space(cells=50, size=[10.0], periodic=False, degree=1, stabilization="upwind")
WALK = Game(
    diffusion=0.05, coupling=0, obstacle=0.5, initial_density="x < 4", mass=40,
    terminal_cost="distance", boundary=Boundary(kind="exit", where="x > 9.99"),
)  # fmt: skip
EULER = Time(horizon=30, steps=60, scheme="euler")


@pytest.mark.parametrize("seed", range(10))
def test_the_stated_error_is_near_that_against_an_independent_solver(seed):
    for true, stated in RandomGame(seed).solve()[1].values():
        assert true / 3 < stated < 3 * true


def test_a_blurred_time_to_leave_says_so_and_its_remedy_works():
    """Nine in ten of these drifting Brownian particles have left at t = 9.94."""
    coarse = femfg.solve(WALK, CORRIDOR, EULER)
    time, (warning,) = coarse.summary["egress"]["90"], coarse.summary["warnings"]
    assert 0.5 < (time["value"] - 9.94) / time["error"] < 2
    cells, steps = map(int, re.search(r"cells = \[(\d+)\].*steps = (\d+)", warning).groups())
    fine = femfg.solve(WALK, CORRIDOR.replace(cells=cells), EULER.replace(steps=steps)).summary
    assert fine["warnings"] == [] and fine["egress"]["90"]["value"] == pytest.approx(9.94, rel=0.03)


@pytest.mark.parametrize(
    ("space", "time", "wanted", "other"),
    [
        (Space(cells=5, degree=1), SMALL[1], "space.cells", "time.steps"),
        (Space(cells=24), Time(horizon=0.5, steps=4, scheme="euler"), "time.steps", "space.cells"),
    ],
)
def test_the_warning_names_what_is_too_coarse(space, time, wanted, other):
    solution = femfg.solve(GAME, space, time)
    assert warned(solution, wanted) and not warned(solution, other)


def test_an_axis_with_few_cells_counts():
    game = Game(diffusion=0.3, coupling="m", initial_density=1, terminal_cost=0)
    along = femfg.solve(game.replace(obstacle="sin(2*pi*x)"), Space(cells=32), SMALL[1])
    plane = femfg.solve(
        game.replace(obstacle="sin(2*pi*y)"), Space(cells=(16, 5), degree=1), SMALL[1]
    )
    points = grid(3, 40)
    true = relative(plane.sample("value", points, 0), along.sample("value", points[:, 1], 0))
    assert 0.5 < plane.summary["solution_error"]["value"] / true < 2


def test_the_estimate_can_be_turned_off_and_changes_nothing():
    on, off = (
        femfg.solve(GAME, *SMALL, solver=Solver(estimate_error=e)).summary for e in (True, False)
    )
    assert off["solution_error"] is None and 0 < on["solution_error"]["value"] < 0.05
    assert (on["pde_solves"], on["population"]) == (off["pde_solves"], off["population"])


def test_each_population_has_its_own_error_and_cost():
    tables = {"calm": {"obstacle": 1, "terminal_cost": 0, "mass": 3}, "busy": {}}
    summary = femfg.solve(GAME.replace(coupling=0, populations=tables), *SMALL).summary
    calm, busy = summary["populations"].values()
    assert calm["solution_error"]["value"] < 1e-6 < busy["solution_error"]["value"]
    assert calm["mean_cost"] == pytest.approx(0.5)
    assert summary["mean_cost"] == pytest.approx((3 * 0.5 + busy["mean_cost"]) / 4)


def test_the_mean_cost_counts_those_who_come_in_and_the_exit():
    """At the speed 1, a way costs its length."""
    doors = [
        WALK.boundary[0].replace(cost=2),
        Boundary(kind="entrance", where="x < 0.01", flux="8*(t < 5)"),
    ]
    game = WALK.replace(boundary=doors, terminal_cost="2 + distance")
    assert femfg.solve(game, CORRIDOR, EULER).summary["mean_cost"] == pytest.approx(11, rel=0.01)
    steady = Game(
        diffusion=0.05,
        coupling=0,
        obstacle=0.5,
        boundary=[WALK.boundary[0], doors[1].replace(flux=1)],
    )
    summary = femfg.solve(steady, CORRIDOR, Time(stationary=True)).summary
    assert summary["mean_cost"] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("stationary", [False, True])
def test_standing_still_is_exploitable_by_what_the_best_response_saves(stationary):
    """No cost depends on the crowd, so the best response is the solution."""
    game = Game(diffusion=0.1, coupling=0, obstacle="sin(2*pi*x)")
    if not stationary:
        game = game.replace(initial_density=1, terminal_cost=0)
    grids = Space(cells=16), Time(stationary=True) if stationary else Time(horizon=1, steps=20)
    best = femfg.solve(game, *grids).summary
    assert best["exploitability"] < 1e-9 and best["mean_cost"] < -0.1
    assert not stationary or best["mean_cost"] == pytest.approx(best["ergodic_constant"])
    with pytest.raises(femfg.NotConvergedError) as caught:
        femfg.solve(game, *grids, solver=Solver(max_iterations=1))
    first = caught.value.solution.summary
    assert first["exploitability"] > 0.01
    assert first["mean_cost"] - first["exploitability"] == pytest.approx(
        best["mean_cost"], rel=0.01
    )


def test_an_ergodic_density_that_spans_thirteen_decades_converges():
    game = Game(
        diffusion=0.1, hamiltonian="p^2", coupling="-log(m)", obstacle="sin(2*pi*x) + cos(4*pi*x)"
    )
    summary = femfg.solve(game, Space(cells=128), Time(stationary=True)).summary
    assert summary["ergodic_constant"] == pytest.approx(-2.38819, abs=1e-5)
    assert summary["iterations"] < 60 and np.isfinite(summary["solution_error"]["density"])
