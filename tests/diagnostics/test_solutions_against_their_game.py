"""A solution is held against its own law, and a failure names a cause that the case has."""

import pytest

import femfg
from femfg import Boundary, Game, Solver, Space, Time
from tests.accuracy.test_solution_error import CORRIDOR, EULER, WALK
from tests.support import GAME, SMALL, warned

QUICK, STEADY = Solver(estimate_error=False), Time(stationary=True)
#: Greenshields' law, with a capacity of 1.62.
LAW = "max(1.2*(1 - m/5.4), 0.02)^2*p^2/2"
UPWIND = {"degree": 1, "stabilization": "upwind"}


def remarks(game, space=CORRIDOR, time=EULER, **solver):
    try:
        summary = femfg.solve(game, space, time, solver=QUICK.replace(**solver)).summary
    except femfg.NotConvergedError as error:
        summary = error.solution.summary
    return " ".join(summary["warnings"])


def stream(flux):
    doors = [Boundary(kind="entrance", where="x < 0.01", flux=flux), *WALK.boundary]
    return Game(diffusion=0.05, hamiltonian=LAW, coupling=0, obstacle=0.5, boundary=doors)


def test_an_exit_that_swallows_more_than_its_capacity_is_named():
    door = Boundary(kind="exit", where="x > 7.99 and abs(y - 3) < 0.5")
    room = Space(polygon="POLYGON ((0 0, 8 0, 8 6, 0 6, 0 0))", cell_size=1.0, **UPWIND)
    game = WALK.replace(hamiltonian=LAW, initial_density="x < 6", mass=100, boundary=door)
    text = remarks(game, room, EULER.replace(steps=20))
    assert (
        "capacity under the speed law in game.hamiltonian is 1.62" in text and "game.speed" in text
    )


def test_agents_who_run_are_named():
    game = WALK.replace(hamiltonian=LAW, mass=2, terminal_cost="5*distance")
    assert "free speed of the law in game.hamiltonian is 1.2." in remarks(
        game, time=EULER.replace(horizon=4)
    )
    assert remarks(game.replace(terminal_cost="distance/1.2")) == ""


def test_a_speed_that_turns_is_named():
    game = WALK.replace(hamiltonian="(1.2*(1 - m/5.4))^2*p^2/2", mass=48)
    assert "turns at a density of 5.4" in remarks(game, max_iterations=30)


def test_a_stream_converges_below_the_capacity_and_names_it_above():
    solution = femfg.solve(stream(1.2), CORRIDOR, STEADY, solver=QUICK)
    assert solution.sample("density", [5.0]) == pytest.approx(1.325, rel=0.01)
    assert not solution.summary["warnings"]
    assert "capacity of the speed law in game.hamiltonian is 1.62" in remarks(
        stream(2.5), time=STEADY
    )


def test_those_who_wait_for_the_horizon_are_told_from_those_who_lack_the_time():
    slow = WALK.replace(hamiltonian="0.3^2*p^2/2", terminal_cost="0.5*distance")
    text = remarks(slow, time=EULER.replace(horizon=40))
    assert "terminal cost makes them stay" in text and "about 6." in text
    mended = slow.replace(terminal_cost="3.35*distance")
    assert remarks(mended, time=EULER.replace(horizon=60)) == ""
    assert "horizon is too short" in remarks(mended, time=EULER.replace(horizon=20))


def test_exits_that_touch_share_their_node():
    doors = [
        Boundary(kind="exit", where=f"x > 5.99 and {y}") for y in ("1.4 < y < 2", "2 < y < 2.6")
    ]
    room = Space(polygon="POLYGON ((0 0, 6 0, 6 4, 0 4, 0 0))", cell_size=0.3, **UPWIND)
    summary = femfg.solve(
        WALK.replace(boundary=doors), room, EULER.replace(steps=15), solver=QUICK
    ).summary
    assert [left[-1] for left in summary["outflow"]] == pytest.approx([20, 20], abs=1)


@pytest.mark.parametrize(
    ("terms", "attracts"),
    [
        ({"coupling": "-0.5*m"}, True),
        ({"hamiltonian": "p^2/2 + 0.5*m"}, True),
        ({"hamiltonian": "p^2*(1 + 0.3*m)/2"}, True),
        ({"terminal_cost": "-0.1*m"}, True),
        ({"coupling": "-0.5*m", "hamiltonian": "p^2/2 - m"}, False),
        ({"hamiltonian": "p^2/(2*(1 + m))", "terminal_cost": "0.1*m"}, False),
    ],
)
def test_attraction_is_seen_in_every_term(terms, attracts):
    solution = femfg.solve(GAME.replace(**{"coupling": 0} | terms), *SMALL, solver=QUICK)
    assert warned(solution, "may not be unique") == attracts


def test_a_coupling_of_zero_is_never_blamed():
    game = WALK.replace(hamiltonian=LAW, mass=18)
    texts = [remarks(game, max_iterations=limit) for limit in (2, 10)]
    assert all("Not converged" in text and "coupling" not in text for text in texts)
    assert not any("still converging" in text for text in texts)
    assert "still converging" in remarks(GAME, *SMALL, max_iterations=8)
