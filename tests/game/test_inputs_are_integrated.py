"""What lies between two nodes or two steps is counted, or named."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erf

import femfg
from femfg import Boundary, Game, InputError, Parameter, Solver, Space, Time
from femfg.case.switches import switches
from tests.accuracy.test_solution_error import CORRIDOR, EULER, WALK
from tests.support import GAME, SMALL, grid, relative, warned

QUICK = Solver(estimate_error=False)
STILL = Game(diffusion=0.3, coupling=0, initial_density=1, terminal_cost=0)


@pytest.mark.parametrize(
    ("formula", "times"),
    [
        ("(0.2 < t < 0.21)*x", [0.2, 0.21]),
        ("abs(t - c) < 1e-5", [0.29999, 0.30001]),
        ("sign(sin(8*t))", [np.pi / 8, np.pi / 4]),
        ("(t > 0) + (x < t) + (t > 7)", []),
    ],
)
def test_the_switches_of_conditions_in_t_are_found(formula, times):
    game = STILL.replace(parameters={"c": 0.3}, obstacle=formula)
    assert switches(game, 1.0) == pytest.approx(times, abs=1e-12)


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
@pytest.mark.parametrize(
    ("term", "toll", "paid"),
    [
        ("obstacle", "20*(0.51 < t < 0.52)", 0.2),
        ("coupling", "20*m*(0.51 < t < 0.52)", 0.2),
        ("obstacle", "exp(-((t - 0.513)/0.004)^2)", 0.004 * np.sqrt(np.pi)),
        ("obstacle", "sin(300*t) > 0.5", 1 / 3),
    ],
)
def test_a_toll_that_is_shorter_than_a_step_is_paid(term, toll, paid, scheme):
    game = STILL.replace(**{"obstacle": 0, term: toll})
    solution = femfg.solve(game, SMALL[0], Time(horizon=1, steps=10, scheme=scheme), solver=QUICK)
    assert solution.sample("value", [0.3]) == pytest.approx(paid, rel=0.02)
    assert solution.summary["steps"] == 10


@pytest.mark.parametrize(
    ("flux", "come"),
    [("30*((10 < t < 10.3) + (15 < t < 15.3))/0.3", 60), ("100*exp(-((t - 9.2)/0.05)^2)", 8.862)],
)
def test_all_who_come_in_a_short_pulse_are_counted(flux, come):
    doors = [*WALK.boundary, Boundary(kind="entrance", where="x < 0.01", flux=flux)]
    solution = femfg.solve(WALK.replace(boundary=doors), CORRIDOR, EULER, solver=QUICK)
    summary, (_, entrance) = solution.summary, solution._contents.doors
    assert summary["outflow"][0][-1] + summary["population"][-1] == pytest.approx(
        40 + come, rel=1e-3
    )
    assert np.trapezoid(entrance.inflow[:, 0], solution.times) == pytest.approx(come, rel=1e-3)


@pytest.mark.parametrize(
    "space",
    [
        Space(cells=10),
        Space(cells=10, degree=1, stabilization="upwind"),
        Space(cells=(10, 6), degree=2),
    ],
)
@pytest.mark.parametrize(
    ("obstacle", "integral"),
    [
        ("20*(0.4 < x < 0.5)", 2),
        ("20*(0.505 < x < 0.52)", 0.3),
        ("exp(-((x - 0.513)/0.004)^2)", 0.004 * np.sqrt(np.pi) * erf(100)),
    ],
)
def test_b_keeps_its_integral(space, obstacle, integral):
    time = Time(horizon=1, steps=2, scheme="euler")
    solution = femfg.solve(STILL.replace(obstacle=obstacle), space, time, solver=QUICK)
    points = grid(*(400, 60)[: len(space.cells)])
    assert solution.sample("obstacle", points).mean() == pytest.approx(integral, rel=0.01)


def test_a_barrier_between_two_nodes_turns_the_crowd_back():
    doors = [Boundary(kind="exit", where="x < 0.01"), *WALK.boundary]
    game = WALK.replace(
        obstacle="0.5 + 2000*(abs(x - 7.1) < 0.05)", initial_density="5.5 < x < 6.5", boundary=doors
    )
    assert femfg.solve(game, CORRIDOR, EULER, solver=QUICK).summary["outflow"][0][-1] > 39


def test_a_crowd_between_two_nodes_has_its_mass():
    game = WALK.replace(initial_density="100*(4.03 < x < 4.13)", mass="as given")
    summary = femfg.solve(game, CORRIDOR, EULER, solver=QUICK).summary
    assert summary["population"][0] == pytest.approx(10, rel=0.005)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"coupling": "m*(abs(x - 7.1) < 0.05)"},
            "game.coupling changes between the nodes near (7.1)",
        ),
        ({"hamiltonian": "p^2/(2 + 50*exp(-((t - 3.25)/0.03)^2))"}, "within the step after t = 3,"),
        ({"coupling": "0.01*m*(x < 7.1)*(t < 3.25)"}, None),
    ],
)
def test_what_cannot_be_integrated_is_named(terms, message):
    solution = femfg.solve(WALK.replace(**terms), CORRIDOR, EULER, solver=QUICK)
    assert warned(solution, message or "not see that") == bool(message)


def test_a_whole_exponent_may_have_a_name_or_be_large():
    def value(coupling, **parameters):
        game = GAME.replace(coupling=coupling, parameters=parameters, obstacle=0)
        return femfg.solve(game, *SMALL, solver=QUICK).sample("value", grid(8))

    assert relative(value("(m - 1)^a", a=2), value("(m - 1)^2")) < 1e-9
    assert relative(value("(0.8*m - 1)^(2*a)", a=5), value("((0.8*m - 1)^5)^2")) < 1e-7
    assert relative(value("m^a", a=Parameter(guess=2)), value("m^2")) < 1e-7


@pytest.mark.parametrize(
    ("terms", "key"),
    [
        ({"hamiltonian": lambda p: ufl.dot(p, p) / 2 - 0.06 * ufl.div(p)}, "game.diffusion"),
        ({"coupling": lambda m: -0.01 * ufl.div(ufl.grad(m))}, "game.smoothing"),
        ({"coupling": lambda m: fem.assemble_scalar(fem.form(m * ufl.dx)) * m}, "game.smoothing"),
    ],
)
def test_a_callable_that_is_not_pointwise_is_refused(terms, key):
    with pytest.raises(InputError, match=key):
        femfg.solve(GAME.replace(**terms), *SMALL)


def test_a_callable_may_hold_a_function_of_another_solve():
    earlier = femfg.solve(GAME, Space(cells=30), SMALL[1], solver=QUICK).function("obstacle")
    couplings = lambda m: (2 + earlier) * m, f"(2 + {GAME.obstacle})*m"
    found, true = (
        femfg.solve(GAME.replace(coupling=F), *SMALL).sample("value", grid(9)) for F in couplings
    )
    assert relative(found, true) < 1e-3
