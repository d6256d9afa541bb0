"""Several populations: their equilibrium, its derivatives, and the faults of their cases."""

import numpy as np
import pytest

import femfg
from benchmarks import populations as benchmark
from benchmarks.games import solve
from femfg import Boundary, Data, Game, InputError, Inverse, Parameter, Solver, Space, Time
from tests.inverse.test_gradients import SECOND_ORDER, walks
from tests.support import GAME, SMALL, grid, relative, warned

WALLED, STEADY = Space(cells=12, degree=2, periodic=False), Time(stationary=True)
UPWIND = Space(cells=(6, 5), periodic=False, degree=1, stabilization="upwind")
EULER = Time(horizon=0.5, steps=8, scheme="euler")
TERMS = {"hamiltonian": "p^2/(2*(1 + {m}))", "coupling": "{m}^2", "terminal_cost": "0.1*{m} + x"}


def doors(flux):
    return [
        Boundary(kind="entrance", where="x < 0.01", flux=flux),
        Boundary(kind="exit", where="x > 0.99", cost=0.2),
    ]


@pytest.mark.parametrize("method", ["policy", "newton"])
@pytest.mark.parametrize(
    ("space", "time", "fed"),
    [
        (WALLED, SMALL[1], True),
        (UPWIND, EULER, True),
        (WALLED, STEADY, True),
        (WALLED, STEADY, False),
    ],
    ids=["second-order", "upwind", "stationary", "ergodic"],
)
def test_two_halves_that_feel_their_sum_are_one_population(space, time, fed, method):
    def solved(density, share, **keys):
        terms = {key: text.format(m=density) for key, text in TERMS.items()}
        mass = {} if fed and time.stationary else {"mass": share}
        game = GAME.replace(**terms, **mass, **keys, boundary=doors(share) * fed)
        return femfg.solve(game, space, time, solver=Solver(method=method, tolerance=1e-10))

    one, two = solved("m", 1.0), solved("m_all", 0.5, populations={"a": {}, "b": {}})
    x = grid(*[7] * len(space.cells))
    assert relative(two.sample("density", x), one.sample("density", x)) < 1e-8
    for name in "ab":
        assert relative(two.sample("value", x, population=name), one.sample("value", x)) < 1e-8
    for key in ("population", "outflow") if fed else ("population",):
        np.testing.assert_allclose(two.summary[key], one.summary[key], atol=1e-8)
    assert not warned(two, "monotone")


@pytest.mark.parametrize("method", ["policy", "newton"])
def test_streams_that_pass_agree_with_an_independent_solver(method):
    case = benchmark.passing_streams(
        'game.obstacle={file="obstacle.csv"}', f"solver.method={method}"
    )
    found = solve(case)
    assert max(benchmark.field_errors(found).values()) < 1e-3
    assert all(own["mass_error"] < 1e-9 for own in found.summary["populations"].values())
    assert warned(found, "east and west mind each other more")


def test_a_manufactured_game_converges_with_the_order_of_its_elements():
    coarse, fine = (benchmark.manufactured_errors(n, 2, 40, "second-order") for n in (6, 12))
    assert all(np.log2(coarse[field] / fine[field]) > 2.6 for field in "um")
    assert fine["mass"] < 1e-9


def test_a_callable_takes_the_densities_by_name():
    x, own = grid(9), {"b": {"mass": 2}}
    first, second = (
        femfg.solve(GAME.replace(populations=own | {"a": {"coupling": coupling}}), *SMALL)
        for coupling in ("m + 0.3*m_b", lambda m, m_b: m + 0.3 * m_b)
    )
    assert relative(*(s.sample("value", x, population="a") for s in (first, second))) < 1e-9


MIXED = GAME.replace(
    parameters={
        "k": Parameter(guess=0.6),
        "eps": Parameter(guess=0.25),
        "F": Parameter(of="m", knots=[0, 1, 2, 5], guess="0.3*m"),
        "g": Parameter(of="space", guess=1.0, lower=0.1),
    },
    populations={
        "a": {"hamiltonian": "g*p^2/(2*(1 + m + k*m_b))", "coupling": "F(m_all) + g*m_c"},
        "b": {"diffusion": "eps", "terminal_cost": "0.2*k*m_a*m + x", "mass": 0.5},
        "c": {"hamiltonian": "p^2/(2 + m_all)", "terminal_cost": "0.1*m_all", "coupling": "ms"},
    },
    smoothing=0.1,
    boundary=[door.replace(population=["a", "c"]) for door in doors(1)],
)
OBSERVED = [
    Data(kind="value", population="b"),
    Data(kind="density", time=0.3),
    Data(kind="density", time=0.4, population="c"),
    Data(kind="velocity", population="a"),
    Data(kind="terminal_rate", population="a"),
    walks(1).replace(population="b"),
    walks(1, smooth=True).replace(population="c"),
]


@pytest.mark.parametrize(
    "inverse", [{}, {"obstacle": "each", "knots": [0, 0.5]}, {"obstacle": "given"}], ids=str
)
def test_the_gradient_is_exact_for_every_coupling_and_observation(inverse):
    orders = femfg.taylor_test(MIXED, WALLED, SMALL[1], OBSERVED, inverse=Inverse(**inverse))
    assert orders == SECOND_ORDER


@pytest.mark.parametrize("method", ["policy", "direct"])
@pytest.mark.parametrize(
    ("space", "time"), [(UPWIND, EULER), (Space(cells=(4, 4), degree=2), STEADY)]
)
def test_the_gradient_is_exact_in_the_plane(space, time, method):
    tables = {"a": {"hamiltonian": "p^2/(2 + m_b)"}, "b": {"coupling": "m_all", "diffusion": 0.2}}
    game = GAME.replace(populations=tables, terminal_cost="sin(2*pi*(x + y) + 1)")
    data = [Data(kind="value", population=name) for name in "ab"]
    orders = femfg.taylor_test(game, space, time, data, inverse=Inverse(method=method))
    assert orders == SECOND_ORDER


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"populations": {"a": {"coupling": "m_c"}}},
            r"populations\.a\.coupling: unknown name 'm_c'",
        ),
        ({"populations": {"a": {"colour": 1}}}, r"a\.colour: unknown key"),
        ({"populations": {"a b": {}}}, "is no name"),
        ({"populations": {"all": {}}}, "already has a meaning"),
        ({"populations": {f"p{k}": {} for k in range(17)}}, "over the limit of 16"),
        ({"populations": {"a": {}}, "parameters": {"m_a": 1}}, "m_a is a density"),
        ({"populations": {"a": {}}, "diffusion": None}, r"populations\.a\.diffusion: .* required"),
        ({"populations": {"a": {"initial_density": "m_a"}}}, "unknown name 'm_a'"),
        ({"populations": {"a": {"initial_density": "x - 2"}}}, r"populations\.a: .*negative"),
        ({"coupling": "m_all"}, "unknown name 'm_all'"),
        (
            {"boundary": doors(1)[1].replace(population="a")},
            r"boundary\[1\].population: .* none named",
        ),
    ],
)
def test_a_fault_names_its_population(keys, message):
    with pytest.raises(InputError, match=message):
        femfg.solve(Game(**dict(GAME) | {"smoothing": 1.0, "mass": 1.0} | keys), WALLED, SMALL[1])


def test_a_value_must_be_somebodys():
    with pytest.raises(InputError, match=r"data\[1\].population: say whose value"):
        femfg.invert(GAME.replace(populations={"a": {}, "b": {}}), *SMALL, Data(kind="value"))
