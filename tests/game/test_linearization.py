"""The residual, its tangent and its adjoint, for every kind of game."""

from dataclasses import replace

import numpy as np
import pytest

from femfg import Boundary, Parameter, Solver, Space, Time
from femfg.errors import Stop
from femfg.game.fields import Sensitivity
from femfg.game.linearization import Equations
from femfg.game.obstacle import Obstacle
from femfg.game.residual import Sources
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History
from femfg.solvers.start import first_state
from femfg.solvers.stopping import Goal
from tests.support import GAME, SMALL, relative, system_of

EXACT, STEP = 1e-11, 1e-5
DOORS = (
    Boundary(kind="entrance", where="x < 0.01", flux=1),
    Boundary(kind="exit", where="x > 0.99", cost=0.2, density=0.3),
)
CONGESTED = {"parameters": {"a": Parameter(guess=0.5)}, "hamiltonian": "p^2/(2*(1 + m)^a)"}
WALLED, STEADY = Space(cells=12, degree=2, periodic=False), Time(stationary=True)
UPWIND = Space(cells=(6, 5), periodic=[False, False], degree=1, stabilization="upwind")
EULER, SLOPE = Time(horizon=0.5, steps=8, scheme="euler"), "sin(2*pi*(x+y)+1) + 0.3*y"
TRAFFIC = {"parameters": CONGESTED["parameters"], "hamiltonian": "p^2/2 - a*(1 - m/8)*px"}
WALKERS = {
    "parameters": CONGESTED["parameters"], "speed": "exp(-a*m)", "diffusion": 0, "coupling": 0,
    "boundary": (DOORS[0].replace(flux=0.3), DOORS[1].replace(density=None)),
    "terminal_cost": "2 - x + 0.2*y^2",
}  # fmt: skip
UNKNOWN = {"parameters": CONGESTED["parameters"]}
AHEAD = {"kernel": "exp(-(rx - 0.1*a)^2/0.05)", "of": "m^2"}
AGGREGATES = UNKNOWN | {
    "aggregates": {"felt": AHEAD, "flow": "a*vx*m", "mean": "x*m + 0.1*felt*flow"},
    "hamiltonian": "p^2/2 + 0.3*(flow + mean)*px", "coupling": "0.5*felt + x*flow",
    "terminal_cost": "(x - mean)^2 + 0.2*x*flow", "diffusion": "0.3 + 0.2*a*x",
}  # fmt: skip
PLANNER = CONGESTED | {
    "aggregates": {"felt": AHEAD, "mean": "x*felt"}, "cooperative": True,
    "coupling": "0.2*felt + 0.1*x*mean", "terminal_cost": "(x - 0.3*mean)^2 + 0.05*m",
}  # fmt: skip
SWITCHING = UNKNOWN | {
    "coupling": "0.3*m_all",
    "populations": {
        "well": {"switch": {"ill": "a*m_ill + 0.5"}},
        "ill": {"switch": {"well": "1 + x"}, "coupling": "0.3*m_all + 1"},
    },
}
TOLLED = {
    "aggregates": {"heads": "m_all", "flows": "vx_well*m_well + vx_ill*m_ill"},
    "boundary": (DOORS[0], DOORS[1].replace(cost="0.2*heads + 0.1*flows", population="well")),
}
MARKET = UNKNOWN | {
    "aggregates": {"price": {"such_that": "vx*m", "equals": "a*sin(3*t)"}},
    "hamiltonian": "(px + price)^2/2", "terminal_cost": "x^2 - 0.3*price*x",
}  # fmt: skip
SAVERS = UNKNOWN | {
    "aggregates": {"rate": {"such_that": "x*m", "equals": "0.9*a"}},
    "coupling": "m - rate*x", "discount": 0.5,
}  # fmt: skip
PLANNING = CONGESTED | {"terminal_cost": None, "final_density": "1 + 0.3*cos(pi*x)"}
GAMES = {
    "second-order": ({}, *SMALL),
    "euler": ({}, SMALL[0], EULER),
    "smoothed": ({"coupling": "ms^2 + m", "smoothing": 0.1}, *SMALL),
    "final density": ({"terminal_cost": "0.3*m^2 + sin(2*pi*x)"}, *SMALL),
    "doors, congestion": ({"boundary": DOORS, **CONGESTED}, WALLED, SMALL[1]),
    "upwind": ({"boundary": DOORS, "terminal_cost": SLOPE}, UPWIND, EULER),
    "upwind, congestion": ({"boundary": DOORS, "terminal_cost": SLOPE, **CONGESTED}, UPWIND, EULER),
    "degree 1, congestion": (CONGESTED, Space(cells=12, degree=1), EULER),
    "upwind, drift": ({"hamiltonian": "p^2/2 + 0.4*px", "terminal_cost": SLOPE}, UPWIND, EULER),
    "no diffusion": (
        {"diffusion": 0, "coupling": "0.2*m", **TRAFFIC, "terminal_cost": SLOPE},
        UPWIND,
        EULER,
    ),
    "walkers": (WALKERS, UPWIND, EULER),
    "ergodic": (CONGESTED, WALLED, STEADY),
    "stationary, doors": ({"boundary": DOORS, **CONGESTED}, WALLED, STEADY),
    "aggregates": (AGGREGATES, WALLED, SMALL[1]),
    "aggregates, upwind": (AGGREGATES | {"discount": "a"}, UPWIND, EULER),
    "planner": (PLANNER, WALLED, SMALL[1]),
    "planner, flow": (
        AGGREGATES | {"cooperative": True, "terminal_cost": "(x - 0.3)^2"},
        WALLED,
        SMALL[1],
    ),
    "planner, upwind": (PLANNER | {"boundary": DOORS}, UPWIND, EULER),
    "switching": (SWITCHING | {"cooperative": True}, WALLED, SMALL[1]),
    "switching, doors": (SWITCHING | TOLLED | {"discount": 0.4}, WALLED, SMALL[1]),
    "switching, ergodic": (SWITCHING, WALLED, STEADY),
    "market": (MARKET, WALLED, SMALL[1]),
    "market, stationary": (SAVERS, WALLED, STEADY),
    "planning": (PLANNING, WALLED, SMALL[1]),
}
#: Those that policy iteration cannot solve.
CONSTRAINED = ("market", "market, stationary", "planning")


def prepared(name):
    terms, space, time = GAMES[name]
    system = system_of(GAME.replace(**terms), space, time)
    points = system.space.points @ [1.0, 0.37][: system.space.points.shape[1]]
    return Equations(system), np.sin(2 * np.pi * points + 0.3), np.cos(4 * np.pi * points + 1)


def solved(equations, obstacle, method="newton", **parameters):
    state = first_state(equations.system, Obstacle(obstacle[None]), parameters)
    stop = solve_game(equations, Solver(method=method), state, History(100), Goal(EXACT))
    assert stop is Stop.CONVERGED
    return state.fields


@pytest.mark.parametrize("name", [name for name in GAMES if name not in CONSTRAINED])
def test_the_residual_vanishes_where_policy_iteration_ends(name):
    equations, b, other = prepared(name)
    fields = solved(equations, b, "policy")
    away = equations.residual(replace(fields, obstacle=Obstacle(other[None])))
    assert np.abs(equations.residual(fields)).max() < 1e-8 * np.abs(away).max()
    assert relative(solved(equations, b).density.stages, fields.density.stages) < 1e-9


@pytest.mark.parametrize("name", GAMES)
def test_the_tangent_is_the_difference_of_two_solutions(name):
    equations, b, change = prepared(name)
    system, linear = equations.system, equations.linearize(solved(equations, b))
    above, below = (solved(equations, b + step * change) for step in (STEP, -STEP))
    sources = Sources(system.load(Obstacle(change[None])), system.blank(), system.zeros())
    for found, field in zip(linear.tangent(sources, EXACT), ("value", "density"), strict=True):
        for node in (0, 1, -1):
            difference = (getattr(above, field)[node] - getattr(below, field)[node]) / (2 * STEP)
            assert np.abs(found[node] - difference).max() < 1e-5 * np.abs(found.stages).max()


@pytest.mark.parametrize("name", [name for name in GAMES if "parameters" in GAMES[name][0]])
def test_the_tangent_in_a_parameter_is_the_difference_of_two_solutions(name):
    equations, b, _ = prepared(name)
    linear = equations.linearize(solved(equations, b, a=0.5))
    above, below = (solved(equations, b, a=0.5 + step) for step in (STEP, -STEP))
    _, density = linear.tangent(linear.by_parameter("a"), EXACT)
    difference = (above.density.stages - below.density.stages) / (2 * STEP)
    assert relative(density.stages, difference) < 1e-5
    dual = np.random.default_rng(0).standard_normal(difference.shape[1])
    sensitivity = Sensitivity(b, True, {}, {1: dual})
    slope = linear.slope("a", sensitivity, linear.adjoint(sensitivity, EXACT))
    assert slope == pytest.approx(dual @ density[1], rel=1e-7)


@pytest.mark.parametrize("name", GAMES)
def test_the_adjoint_is_the_transpose_of_the_tangent(name):
    equations, b, _ = prepared(name)
    system, random = equations.system, np.random.default_rng(0)
    linear, grid = equations.linearize(solved(equations, b)), system.grid
    f, g, *duals = random.standard_normal((4, *system.blank().shape))
    sources = Sources(f, g, random.standard_normal(f.shape[1]) * (not grid.stationary))
    nodes = [0] if grid.stationary else [0, 3, len(grid)]
    of_value, of_density = (dict(zip(nodes, dual, strict=False)) for dual in duals)
    value, density = linear.tangent(sources, EXACT)
    found = linear.adjoint(Sensitivity(b, True, of_value, of_density), EXACT)
    pairs = grid.dt @ (found.hjb * f + found.fokker_planck * g).sum(axis=1)
    assert pairs + found.terminal @ sources.terminal == pytest.approx(
        sum(of_value[n] @ value[n] + of_density[n] @ density[n] for n in nodes), rel=1e-8
    )


def test_a_linearisation_does_not_depend_on_what_was_solved_since():
    equations, b, other = prepared("doors, congestion")
    linear = equations.linearize(solved(equations, b, a=0.5))
    sources = linear.by_parameter("a")
    before = linear.tangent(sources, EXACT)[1].stages
    equations.linearize(solved(equations, other, a=1.5)).tangent(sources, EXACT)
    assert relative(linear.tangent(sources, EXACT)[1].stages, before) < 1e-12
