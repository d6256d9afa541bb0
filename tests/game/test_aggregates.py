"""Kernels, markets, the planner, switching and planning, against what must hold."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Data, Game, Inverse, Parameter, Samples, Solver, Space, Time
from femfg.game.costs import costs
from femfg.game.frozen import FrozenGame
from femfg.game.linearization import Equations
from femfg.game.obstacle import Obstacle
from femfg.simulation.populations import simulate_all
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal
from tests.game.test_linearization import (
    GAMES,
    MARKET,
    PLANNER,
    PLANNING,
    SWITCHING,
    UPWIND,
    WALLED,
)
from tests.support import GAME, SMALL, grid, relative, system_of

QUICK, SHORT = Solver(estimate_error=False), Time(horizon=0.5, steps=20)
IDLE = Game(diffusion=0.1, coupling=0, obstacle=0, terminal_cost=0, initial_density=1)


def solve(game, space=WALLED, time=SHORT, **keys):
    return femfg.solve(game, space, time, solver=QUICK.replace(**keys))


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 3)])
def test_a_kernel_on_a_polygon_agrees_with_quadrature_to_the_order_of_the_scheme(degree, order):
    room, errors = "POLYGON ((0 0, 1 0, 1 0.5, 0.5 0.5, 0.5 1, 0 1, 0 0))", []
    felt = {"kernel": "exp(-((rx - 0.1)^2 + ry^2)/0.05)", "of": "cos(3*x + y)"}
    nodes, weights = np.polynomial.legendre.leggauss(30)
    square = np.stack(np.meshgrid(nodes + 1, nodes + 1), -1).reshape(-1, 2) / 4
    y = np.concatenate([square + corner for corner in ((0, 0), (0.5, 0), (0, 0.5))])
    x = y[::37]
    kernel = np.exp(-((x[:, None] - y - [0.1, 0]) ** 2).sum(axis=2) / 0.05)
    exact = kernel @ (np.tile(np.outer(weights, weights).ravel() / 16, 3) * np.cos(y @ [3, 1]))
    for size in (0.1, 0.025):
        space = Space(polygon=room, cell_size=size, degree=degree)
        solution = solve(IDLE.replace(aggregates={"felt": felt}), space, Time(horizon=1, steps=1))
        errors.append(relative(solution.sample("felt", x), exact))
    assert errors[1] < 0.01 and errors[0] / errors[1] > 0.7 * 4**order


def test_a_kernel_may_jump_and_wraps_round_a_periodic_box():
    felt = {"kernel": "0 < rx < 0.23", "of": "sin(2*pi*x)"}
    x = grid(40)[:, 0]
    found = solve(IDLE.replace(aggregates={"felt": felt}), Space(cells=24)).sample("felt", x, 0.3)
    assert (
        relative(found, (np.cos(2 * np.pi * (x - 0.23)) - np.cos(2 * np.pi * x)) / (2 * np.pi))
        < 3e-3
    )


@pytest.mark.parametrize("name", ["planner", "planner, flow", "planner, upwind", "switching"])
def test_no_small_change_of_the_planners_policy_lowers_the_mean_cost(name):
    terms, space, time = GAMES[name]

    def gains(cooperative):
        game = GAME.replace(**terms | {"cooperative": cooperative})
        doors = [door.replace(density=None) for door in game.boundary]
        system = system_of(game.replace(boundary=doors), space, time)
        x = system.space.points[:, 0]
        state = State(system.at_rest(), Obstacle(np.sin(2 * np.pi * x)[None]))
        solve_game(Equations(system), Solver(), state, History(200), Goal(1e-10))

        def cost(change):
            w, iterate = state.fields.value.stages + change, state.policy
            for _ in range(12):  # The policy depends on its own crowd.
                crowd = FrozenGame(system, iterate, {}).fokker_planck(system.blank(), 1e-12)
                iterate = system.iterate(w, crowd.stages, crowd.aggregates)
            found = costs(system, iterate, {}, state.obstacle, crowd, 1e-12)
            return found.mean @ found.agents

        waves = (np.tile(np.cos(k * np.pi * x), len(system.parts)) for k in (1, 2))
        return cost(0) - np.array([cost(size * wave) for wave in waves for size in (3e-4, -3e-4)])

    assert gains(True).max() < 0 < gains(False).max()


def test_a_diffusion_that_jumps_is_itos():
    """In the steady state, εm is constant."""
    game = IDLE.replace(diffusion="0.1 + 0.2*(x > 0.52)", terminal_cost=None)
    m = solve(game, Space(cells=40, periodic=False), Time(stationary=True)).sample(
        "density", [0.2, 0.8]
    )
    assert m[0] / m[1] == pytest.approx(3, rel=1e-2)


@pytest.mark.parametrize(
    "space",
    [
        Space(cells=(8, 8), periodic=False),
        Space(polygon="POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))", cell_size=0.06),
    ],
)
def test_upwinding_diffuses_along_each_axis_at_its_own_rate(space):
    game = IDLE.replace(
        diffusion=[0.02, 0.1], initial_density="1 + 0.4*cos(pi*x) + 0.4*cos(pi*y)",
        aggregates={"along": "cos(pi*x)*m", "across": "cos(pi*y)*m"},
    )  # fmt: skip
    space, time = (
        space.replace(degree=1, stabilization="upwind"),
        Time(horizon=1, steps=40, scheme="euler"),
    )
    rates = [
        np.log(own[0] / own[-1]) for own in solve(game, space, time).summary["aggregates"].values()
    ]
    assert rates == pytest.approx(np.pi**2 * np.array([0.02, 0.1]), rel=0.04)


def test_a_fast_switch_keeps_the_mass_and_has_the_shares_of_its_rates():
    tables = {"a": {"switch": {"b": 300}}, "b": {"switch": {"a": 100}, "initial_density": 0}}
    summary = solve(IDLE.replace(populations=tables, mass="as given", obstacle="x")).summary
    assert summary["populations"]["b"]["population"][-1] == pytest.approx(0.75, rel=1e-4)
    assert summary["mass_error"] < 1e-10 and summary["iterations"] < 15


def test_simulated_agents_switch_and_spread_as_the_densities_do(tmp_path):
    game = GAME.replace(**SWITCHING, diffusion="0.02 + 0.3*x^2", aggregates={"mean": "x*m_all"})
    solve(game).save(tmp_path)
    solution = femfg.load(tmp_path)
    tracks, labels = simulate_all(solution._contents, 6000, 0.5, 0)
    end, summary = tracks.times == 0.5, solution.summary
    ill = summary["populations"]["ill"]["population"][-1] / 2
    assert abs(ill - 0.5) > 0.03 and np.mean(labels[end] == "ill") == pytest.approx(ill, abs=0.015)
    assert tracks.points[end].mean() == pytest.approx(
        summary["aggregates"]["mean"][-1] / 2, abs=0.012
    )


def test_a_kernel_reaches_the_files_the_dataset_and_the_report(tmp_path):
    solution = solve(GAME.replace(**PLANNER))
    solution.save(tmp_path)
    assert femfg.load(tmp_path).to_xarray(8).felt.dims == ("t", "x")
    assert b'Name="felt"' in (tmp_path / "solution-vtu" / "solution_00003.vtu").read_bytes()
    assert all(
        text in (tmp_path / "report.html").read_text() for text in ("The aggregates", "anarchy")
    )
    assert femfg.read_case(tmp_path / "case-as-run.toml").game.aggregates == PLANNER["aggregates"]


@pytest.mark.parametrize("form", ["file", "array", "function"])
def test_a_known_field_and_a_b_over_time_are_their_formulas(form, tmp_path):
    space, x, times = Space(cells=16), grid(64)[:, 0], np.linspace(0, 0.5, 3)
    game = GAME.replace(hamiltonian="p^2/2 + 0.5*sin(2*pi*x)*px", obstacle="(1 + 2*t)*cos(2*pi*x)")
    wanted, wind, b = (
        solve(game, space),
        0.5 * np.sin(2 * np.pi * x),
        np.outer(1 + 2 * times, np.cos(2 * np.pi * x)),
    )
    if form == "file":
        np.savetxt(
            tmp_path / "wind.csv", np.c_[x, wind], delimiter=",", header="x,wind", comments=""
        )
        rows = np.c_[np.repeat(times, 64), np.tile(x, 3), b.ravel()]
        np.savetxt(tmp_path / "b.csv", rows, delimiter=",", header="t,x,b", comments="")
        wind, b = ({"file": tmp_path / name} for name in ("wind.csv", "b.csv"))
    if form == "function":
        wind = solve(GAME.replace(obstacle="0.5*sin(2*pi*x)"), space).function("obstacle")
        b = {time: wanted.function("obstacle", time) for time in (0, 0.5)}
    found = solve(
        game.replace(parameters={"wind": wind}, hamiltonian="p^2/2 + wind*px", obstacle=b), space
    )
    assert relative(found.sample("value", x), wanted.sample("value", x)) < 1e-3


@pytest.mark.parametrize(
    "name",
    ["aggregates", "planner", "switching, doors", "market", "market, stationary", "planning"],
)
def test_the_gradient_of_a_fit_is_exact(name):
    terms, space, time = GAMES[name]
    whose, when = (
        {"population": "ill"} if "populations" in terms else {},
        {} if time.stationary else {"time": 0.2},
    )
    data = [Data(kind=kind, noise=0.01, **whose, **when) for kind in ("density", "velocity")]
    assert min(femfg.taylor_test(GAME.replace(**terms), space, time, data)) > 1.8


@pytest.mark.parametrize(
    "terms",
    [MARKET, PLANNING, PLANNER, SWITCHING],
    ids=["market", "planning", "planner", "switching"],
)
def test_the_error_bar_of_b_holds_in_a_wider_game(terms):
    """From a finer grid."""
    game, x = GAME.replace(**terms | {"parameters": {"a": 0.5}}), (grid(60) + 1 / 120)
    true, whose = solve(game, WALLED.replace(cells=30)), "ill" if "populations" in terms else None
    noise = 3e-3 * np.random.default_rng(0).standard_normal((2, 60))
    data = [
        Data(
            kind=kind,
            time=0.25,
            sigma=3e-3,
            population=whose,
            values=Samples(x, true.sample(kind, x, 0.25, population=whose) + own),
        )
        for kind, own in zip(("value", "density"), noise, strict=True)
    ]
    found = femfg.invert(
        game, WALLED.replace(cells=20), SHORT, data, inverse=Inverse(estimate_error=False)
    )
    scores = (found.sample("obstacle", x) - true.sample("obstacle", x)) / found.sample(
        "obstacle_std", x
    )
    assert found.summary["obstacle_error"] < 0.15 and 0.2 < np.sqrt(np.mean(scores**2)) < 2.5


def test_a_parameter_of_an_aggregate_is_calibrated_and_forecast():
    game, x = GAME.replace(**MARKET | {"parameters": {"a": 0.5}}), grid(20)
    data = Data(
        kind="density",
        time=0.4,
        sigma=1e-3,
        values=Samples(x, solve(game).sample("density", x, 0.4)),
    )
    unknown = game.replace(parameters={"a": Parameter(guess=0.3)})
    found = femfg.invert(
        unknown, WALLED, SHORT, data, inverse=Inverse(obstacle="given", estimate_error=False)
    )
    assert found.summary["parameters"]["a"]["value"] == pytest.approx(0.5, rel=1e-2)
    ahead = femfg.forecast(found, unknown, WALLED, SHORT, draws=10, solver=QUICK)
    assert (
        relative(
            np.array(ahead.summary["aggregates"]["price"]),
            solve(game).summary["aggregates"]["price"],
        )
        < 0.02
    )


def test_densities_give_the_u_of_the_centred_b_in_a_discounted_game():
    """From the same grid."""
    game, x = GAME.replace(discount=1.5), grid(20)
    data = [Data(kind="density", time=time, noise=1e-3) for time in (0.2, 0.4)]
    found = femfg.invert(game, *SMALL, data, inverse=Inverse(estimate_error=False, lower=-9))
    again = solve(game.replace(obstacle=found.function("obstacle")), *SMALL)
    assert relative(found.sample("value", x), again.sample("value", x)) < 1e-2


def test_a_parameter_hides_a_new_variable_of_its_name():
    game = IDLE.replace(
        parameters={"vx": 2, "r": 3}, aggregates={"twice": "vx*m", "felt": {"kernel": "r"}}
    )
    solution = solve(game)
    assert solution.summary["aggregates"]["twice"][-1] == pytest.approx(2)
    assert solution.sample("felt", [0.3]) == pytest.approx(3)


FAR = {
    "terminal_cost": None,
    "initial_density": "exp(-200*(x - 0.2)^2)",
    "final_density": "exp(-200*(x - 0.8)^2)",
}
CLEARED = {"such_that": "x*m", "equals": 0.5}


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"aggregates": {"a": "b*m", "b": "a*m"}}, "circular"),
        ({"aggregates": {"m": "x"}}, "already has a meaning"),
        ({"aggregates": {"a": "vy*m"}}, "vy does not exist in 1D"),
        ({"aggregates": {"a": {"kernel": "x"}}}, "a.kernel: unknown name"),
        ({"aggregates": {"a": {"kernel": "log(rx)"}}}, "kernel is not finite"),
        ({"aggregates": {f"a{n}": "m" for n in range(33)}}, "limit of 32"),
        ({"aggregates": {"price": CLEARED}}, "cannot clear"),
        (
            {"aggregates": {"v": "vx*m"}, "terminal_cost": "x*v", "cooperative": True},
            "at the horizon",
        ),
        ({"diffusion": "x - 0.5"}, "diffusion: it is -0"),
        ({"diffusion": [0.1, 0.1]}, "each of the 1 axes"),
        ({"discount": -1}, "0 or more"),
        ({"populations": {"a": {"switch": {"b": -1}}, "b": {}}}, "0 or more"),
        ({"populations": {"a": {"switch": {"b": "x - 0.5"}}, "b": {}}}, "switch.b: it is -0"),
        ({"populations": {"a": {"switch": {"c": 1}}, "b": {}}}, "no population named 'c'"),
        ({"populations": {"a": {"switch": {"a": 1}}}}, "cannot become"),
        ({"hamiltonian": "-2*sqrt(-px)"}, "needs solver.start"),
        ({"final_density": 1}, "in place of terminal_cost"),
        (FAR | {"boundary": Boundary(kind="exit", where="x > 0.99")}, "doors would change"),
        (FAR | {"max_speed": 0.2, "diffusion": 0.01}, "cannot be reached"),
        ({"obstacle": {0.0: np.ones(8), 0.2: np.ones(8)}}, "must be known from 0"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(keys, reason):
    with pytest.raises(femfg.InputError, match=reason):
        solve(IDLE.replace(**keys), SMALL[0].replace(periodic=False))


def test_a_market_that_cannot_clear_is_named():
    game = IDLE.replace(
        aggregates={"rent": CLEARED | {"equals": 2}}, coupling="rent*x", terminal_cost=None
    )
    with pytest.raises(femfg.NotConvergedError, match=r"aggregates\.rent does not clear"):
        solve(game, UPWIND, Time(stationary=True), max_iterations=20)
    with pytest.raises(femfg.FemfgError, match=r"aggregates\.rent does not clear"):
        solve(game, time=Time(stationary=True), max_iterations=20)
