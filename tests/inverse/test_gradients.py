"""Taylor tests of every observation, boundary and unknown."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Data, Inverse, Parameter, Samples, Space, Time, Tracks
from tests.support import GAME, SMALL

SECOND_ORDER = pytest.approx([2, 2, 2], abs=0.12)
RANDOM = np.random.default_rng(0)
WALLED = Space(cells=12, degree=2, periodic=False)
DOORS = (
    Boundary(kind="entrance", where="x < 0.01", flux="1 + t"),
    Boundary(kind="exit", where="x > 0.99", cost="0.2*t", density=0.3),
)


def walks(dimension, agents=30, smooth=False):
    random = np.random.default_rng(dimension)
    steps = 0.05 * random.standard_normal((agents, 26, dimension))
    steps = 0.1 * steps.cumsum(axis=1) if smooth else steps
    points = (random.random((agents, 1, dimension)) + steps.cumsum(axis=1)) % 1
    ids, times = np.repeat(np.arange(agents), 26), np.tile(np.linspace(0, 0.5, 26), agents)
    return Data(kind="tracks", values=Tracks(ids, times, points.reshape(-1, dimension)))


def frames(kind):
    x, times = RANDOM.random(40), 0.49 * RANDOM.random(40)
    values = 1 + 0.1 * RANDOM.random((40, 1) if kind == "velocity" else 40)
    return Data(kind=kind, values=Samples(x, values, times=times, sigma=0.1 + x))


VALUES = [Data(kind="value"), Data(kind="value", time=0.2)]
DENSITY, RATE, FLOW = (
    Data(kind="density", time=0.3),
    Data(kind="terminal_rate"),
    Data(kind="velocity"),
)
PARAMETERS = {
    "parameters": {name: Parameter(guess=0.3) for name in ("eps", "a", "c", "k")},
    "diffusion": "eps",
    "hamiltonian": "(1 + a)*p^2/2",
    "coupling": "c*m^2",
    "terminal_cost": "k*sin(2*pi*x + 1)",
}
CONGESTION = {"hamiltonian": "p^2/(2*(1 + m)^(0.5 + t))", "coupling": "(1 + t)*m"}
EXPONENT = {"parameters": {"a": Parameter(guess=0.5)}, "hamiltonian": "p^2/(2*(1 + m)^a)"}
CASES = {
    "tracks": ({}, [walks(1)], {}),
    "smooth tracks": ({}, [walks(1, smooth=True)], {}),
    "tracks, cubic H": ({"hamiltonian": "p^2/2 + p^4/4"}, [walks(1)], {}),
    "velocity": ({}, [FLOW], {}),
    "frames": ({}, [frames("value"), frames("velocity")], {}),
    "density frames": ({}, [frames("density")], {}),
    "positive": ({}, VALUES, {"positive": True}),
    "knots": ({}, [*VALUES, RATE], {"knots": [0.0, 0.2, 0.5]}),
    "parameters": (PARAMETERS, [*VALUES, RATE, walks(1)], {}),
    "parameters, quotient": (PARAMETERS, [*VALUES, RATE.replace(interval=0.1)], {}),
    "parameters, density": (PARAMETERS, [VALUES[0], DENSITY], {}),
    "parameter beside m(T)": (PARAMETERS | {"terminal_cost": "k*m"}, [*VALUES, RATE], {}),
    "congestion": (CONGESTION, [VALUES[0], RATE, FLOW], {}),
    "congestion, density": (CONGESTION, [DENSITY], {}),
    "exponent": (EXPONENT, [walks(1)], {}),
    "doors": ({"boundary": DOORS}, [*VALUES, RATE, walks(1)], {}),
    "doors, density": ({"boundary": DOORS, **CONGESTION}, [DENSITY], {}),
}


def methods(data):
    return ["direct"] + ["policy"] * all(block.kind != "density" for block in data)


@pytest.mark.parametrize(("name", "method"), [(n, m) for n in CASES for m in methods(CASES[n][1])])
def test_the_gradient_is_exact(name, method):
    terms, data, settings = CASES[name]
    space, inverse = WALLED if "boundary" in terms else SMALL[0], Inverse(method=method, **settings)
    orders = femfg.taylor_test(GAME.replace(**terms), space, SMALL[1], data, inverse=inverse)
    assert orders == SECOND_ORDER


@pytest.mark.parametrize("doors", [(), (DOORS[0].replace(flux=1), DOORS[1].replace(cost=0.1))])
@pytest.mark.parametrize("kind", ["value", "density", "velocity", "tracks"])
def test_a_stationary_game_has_an_exact_gradient(kind, doors):
    game = GAME.replace(boundary=doors, hamiltonian="p^2/(2*sqrt(1 + m))")
    data = walks(1) if kind == "tracks" else Data(kind=kind)
    for method in methods([data]):
        orders = femfg.taylor_test(
            game, WALLED, Time(stationary=True), data, inverse=Inverse(method=method)
        )
        assert orders == SECOND_ORDER


@pytest.mark.parametrize("dimension", [2, 3])
def test_tracks_through_a_door_have_an_exact_gradient_with_upwinding(dimension):
    cells = (6, 5, 4)[:dimension]
    space = Space(cells=cells, periodic=[False] * dimension, degree=1, stabilization="upwind")
    cost = f"sin(2*pi*(x+y)+1) + 0.3*{'xyz'[dimension - 1]}"
    game = GAME.replace(terminal_cost=cost, boundary=DOORS, **EXPONENT)
    time, direct = Time(horizon=0.5, steps=8, scheme="euler"), Inverse(method="direct")
    orders = femfg.taylor_test(game, space, time, walks(dimension), inverse=direct)
    assert orders == pytest.approx([2, 2, 2], abs=0.25)
