"""Objectives with an unknown in every place, and the test of their gradients."""

from functools import partial

import numpy as np

import femfg
from femfg import Boundary, Data, Game, Parameter, Space, Time

LINE, WALLED = Space(cells=[10], degree=2), Space(cells=[10], degree=2, periodic=False)
UPWIND = Space(cells=[12], degree=1, periodic=False, stabilization="upwind")
ROOM = Space(cells=[4, 4], degree=2, periodic=False)
SHORT, EULER = Time(horizon=0.5, steps=12), Time(horizon=0.5, steps=8, scheme="euler")
STEADY, TIGHT = Time(stationary=True), femfg.Solver(tolerance=1e-11, estimate_error=False)
PARAMETERS = {
    "c": Parameter(guess=0.4),
    "g": Parameter(of="space", guess="0.5 + 0.2*sin(2*pi*x)"),
}
BASE = {
    "diffusion": 0.2, "coupling": "0.5*m", "obstacle": "1 + sin(2*pi*x)", "parameters": PARAMETERS,
    "initial_density": "1 + 0.5*cos(2*pi*x)", "terminal_cost": "0.2*cos(2*pi*x)",
    "aggregates": {"cost": "sin(2*pi*x)*m^2"},
}  # fmt: skip
TOLL = {"obstacle": "1 + c*cos(2*pi*x) + g^2"}
TIMELESS = {"initial_density": None, "terminal_cost": None}
DOORS = {
    "boundary": [
        Boundary(kind="exit", where="x > 0.99", cost="c*(1 + y) + g^2", density="0.2*c"),
        Boundary(kind="entrance", where="x < 0.01", flux="c + g^2*(1 + y)"),
    ]
}
GATES = {
    "boundary": [
        Boundary(kind="exit", where="x > 0.99", cost="c + g^2"),
        Boundary(kind="entrance", where="x < 0.01", flux="c*g"),
    ]
}
WALKERS = {"speed": "1.2*(1 - m/6)", "coupling": None, "terminal_cost": 0, "obstacle": 1, **GATES}
TWO = {
    "a": {"switch": {"b": "c + g*m_b"}},
    "b": {"switch": {"a": 0.5}, "obstacle": "g"},
}


def objective(name="cost", space=LINE, time=SHORT, data=None, **keys):
    keys = {key: value for key, value in (BASE | keys).items() if value is not None}
    return femfg.Objective(
        Game(**keys), space, time, None if data else name, data=data, solver=TIGHT
    )


def series(name, times=(0.0, 0.13, 0.3, 0.5)):
    values = np.column_stack([times, np.cos(times)])
    return Data(kind="aggregate", name=name, values=values, sigma=0.1)


def sightings(times=(0.0, 0.2, 0.43), dimension=1, **keys):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (30 * len(times), dimension))
    return Data(kind="positions", values=np.column_stack([np.repeat(times, 30), points]), **keys)


def case(*arguments, **keys):
    return partial(objective, *arguments, **keys)


_COUNTED = {"lines": {"middle": 0.43}, **GATES}
_ACROSS = {"lines": {"middle": "LINESTRING (0.6 0, 0.45 1)"}, **DOORS}
_KERNEL = {
    "parameters": {"K": Parameter(of="r", knots=[0, 0.1, 0.2, 0.4], guess="1 - 2*r")},
    "aggregates": {"felt": {"kernel": "K(r)"}, "cost": "felt*m"},
    "coupling": "felt",
}
_MARKET = {"price": {"such_that": "vx*m", "equals": "c*t"}, "cost": "price^2 + g*m"}
CASES = {
    "a toll": case(**TOLL),
    "the objective itself": case(aggregates={"cost": "c^2*vx^2*m + g^2*m"}),
    "the terminal cost": case(terminal_cost="c*sin(2*pi*x) + g^2*m"),
    "the initial density": case(initial_density="g^2 + c*cos(2*pi*x)^2"),
    "a mass that is given": case("mean_cost", initial_density="g + c", mass="as given"),
    "the diffusion and the discount": case("mean_cost", diffusion="0.3*g", discount="c"),
    "doors": case("cost", ROOM, **DOORS),
    "the mean cost with doors": case("mean_cost", WALLED, **GATES),
    "stationary doors": case("mean_cost", WALLED, STEADY, **GATES, **TIMELESS),
    "walkers": case("mean_cost", UPWIND, EULER, **WALKERS),
    "rates": case("mean_cost", populations=TWO),
    "an ergodic game": case("mean_cost", LINE, STEADY, **TOLL, **TIMELESS),
    "ergodic rates": case("mean_cost", LINE, STEADY, populations=TWO, **TIMELESS),
    "a steady discount": case("mean_cost", LINE, STEADY, discount="c", obstacle="g", **TIMELESS),
    "a planner": case("mean_cost", cooperative=True, discount=0.3, terminal_cost="0.1*m", **TOLL),
    "a steady planner": case("mean_cost", LINE, STEADY, cooperative=True, **TOLL, **TIMELESS),
    "planning": case("mean_cost", final_density="2 + sin(2*pi*x)", terminal_cost=None, **TOLL),
    "a kernel": case(**_KERNEL),
    "a market": case(aggregates=_MARKET, hamiltonian="(px + price)^2/2"),
    "a series": case(data=series("cost"), initial_density="g + c"),
    "a price": case(data=series("price"), aggregates=_MARKET, hamiltonian="(px + price + g)^2/2"),
    "a head count": case(space=WALLED, data=series("population"), **GATES),
    "a line": case(space=ROOM, data=series("middle"), **_ACROSS),
    "a line of walkers": case("", UPWIND, EULER, series("middle"), **WALKERS | _COUNTED),
    "a steady line": case("", WALLED, STEADY, series("middle"), **_COUNTED, **TIMELESS),
    "positions": case(data=sightings(), initial_density="g + c"),
    "positions in view": case(space=ROOM, data=sightings(dimension=2, view="x < 0.7"), **DOORS),
    "positions of all": case(data=sightings(view="x > 0.2"), populations=TWO),
    "steady positions": case("", WALLED, STEADY, sightings(), **GATES, **TIMELESS),
}  # fmt: skip


def gradient_errors(function):
    """For each parameter: how far a central difference is from the gradient, relative to both."""
    guess, first, errors = function.guess, 0, []
    gradient = function(guess)[1]
    for value in function.unpack(guess).values():
        direction, own = 0 * guess, slice(first, first := first + np.size(value))
        direction[own] = 1 + np.cos(np.arange(np.size(value)))
        above, below = (function(guess + step * direction)[0] for step in (1e-4, -1e-4))
        difference, slope = (above - below) / 2e-4, gradient @ direction
        errors.append(abs(difference - slope) / (abs(difference) + abs(slope) + 1e-4))
    return errors
