"""Walkers keep to their speed law, and no door passes more than its capacity."""

import numpy as np
import pytest

import femfg
from benchmarks.doors import through_a_door
from benchmarks.random_rooms import WEIDMANN, flows_over_capacity, random_room
from femfg import Boundary, Game, InputError, Parameter, Space, Time
from tests.support import simulate, warned

#: Greenshields' law. Its capacity is 1.5, at the density 2.5.
LAW, CAPACITY = "1.2*(1 - m/5)", 1.5
CORRIDOR, STEADY = Space(cells=50, size=[10.0], periodic=False), Time(stationary=True)
EXIT = Boundary(kind="exit", where="x > 9.99")
QUEUE = Game(speed=LAW, initial_density=4, mass="as given", boundary=EXIT)
SHORT = Time(horizon=10, steps=20)


def fed(flux, **keys):
    entrance = Boundary(kind="entrance", where="x < 0.01", flux=flux)
    return Game(**{"speed": LAW, "boundary": [entrance, EXIT]} | keys)


@pytest.mark.parametrize(
    ("angle", "cell", "inner"), [(0, 1.5, False), (30, 0.5, False), (45, 1.0, True)]
)
def test_a_door_passes_its_capacity(angle, cell, inner):
    found = through_a_door(angle, cell, inner)
    assert found["flow over capacity"] == pytest.approx(1, abs=0.03)
    assert 0.8 < found["density over jam"] < 1.05 and 0.9 < found["speed over free"] <= 1


@pytest.mark.parametrize("seed", range(3))
def test_a_random_room_converges_within_its_capacities(seed):
    case, law = random_room(seed)
    solution = femfg.solve(case.game, case.space, case.time)
    assert 0.3 < flows_over_capacity(solution, law).max() < 1 + 1e-6
    assert solution.summary["min_density"] > -1e-9 and solution.summary["mass_error"] < 1e-8


def test_u_is_the_time_that_is_left_to_go():
    alone = femfg.solve(QUEUE.replace(initial_density=1e-6), CORRIDOR, SHORT)
    assert alone.sample("value", [1.0, 7.0], 5) == pytest.approx([7.5, 2.5], rel=0.01)
    queue = femfg.solve(QUEUE, CORRIDOR, Time(horizon=35, steps=70))
    assert queue.sample("value", [5.0], 0) == pytest.approx(20 / CAPACITY, rel=0.03)
    assert queue.summary["egress"]["50"]["value"] == pytest.approx(20 / CAPACITY, rel=0.005)
    assert queue.summary["egress"]["99"]["value"] == pytest.approx(39.6 / CAPACITY, rel=0.03)
    assert queue.summary["law"] == pytest.approx(
        {"free_speed": 1.2, "capacity": CAPACITY, "critical_density": 2.5}, rel=1e-5
    )


def test_nobody_leaves_before_the_alarm():
    solution = femfg.solve(QUEUE.replace(speed=f"(t > 3.99)*{LAW}"), CORRIDOR, SHORT)
    (left,) = solution.summary["outflow"]
    assert left[8] == pytest.approx(0, abs=1e-9)
    assert left[-1] == pytest.approx(6 * CAPACITY, rel=0.005)


def test_exits_that_touch_split_the_flow_by_their_widths():
    doors = [Boundary(kind="exit", where=f"x > 5.99 and {y}") for y in ("1 < y < 2", "2 < y < 4")]
    room = Space(polygon="POLYGON ((0 0, 6 0, 6 5, 0 5, 0 0))", cell_size=1.0)
    solution = femfg.solve(QUEUE.replace(boundary=doors), room, SHORT)
    left = np.array(solution.summary["outflow"])[:, -1]
    assert left == pytest.approx([10 * CAPACITY, 20 * CAPACITY], rel=0.02)


def test_a_steady_stream_has_the_density_that_carries_its_flux():
    solution = femfg.solve(fed(0.96), CORRIDOR, STEADY)
    assert solution.sample("density", [2.0, 8.0]) == pytest.approx(1, rel=0.01)
    assert solution.sample("velocity", [5.0]) == pytest.approx(0.96, rel=0.01)


def test_an_entrance_that_is_given_too_much_says_so():
    with pytest.raises(InputError, match=r"2 agents come in .* can carry 1\.5"):
        femfg.solve(fed(2), CORRIDOR, STEADY)
    for flux in (1, 2):
        solution = femfg.solve(fed(flux, initial_density=0, mass="as given"), CORRIDOR, SHORT)
        assert warned(solution, "given more than it can carry") == (flux == 2)


def test_two_populations_share_the_capacity_of_a_door():
    halves = {"near": {"initial_density": "4*(x > 5)"}, "far": {"initial_density": "4*(x <= 5)"}}
    game = QUEUE.replace(speed=LAW.replace("m", "m_all"), populations=halves)
    summary = femfg.solve(game, CORRIDOR, Time(horizon=20, steps=40)).summary
    assert summary["outflow"][0][-1] == pytest.approx(20 * CAPACITY, rel=0.01)
    assert summary["populations"]["near"]["population"][-1] < 0.5


def test_a_curve_is_a_law():
    curve = Parameter(of="m", knots=[0, 2, 5], guess=LAW)
    game = QUEUE.replace(speed="f(m)", parameters={"f": curve})
    found, expected = (
        femfg.solve(own, CORRIDOR, SHORT).summary["outflow"][0] for own in (game, QUEUE)
    )
    assert found == pytest.approx(expected, abs=1e-4)


def test_simulated_agents_leave_as_the_crowd_does():
    room = Space(polygon="POLYGON ((0 0, 7 0, 7 6, 0 6, 0 0))", cell_size=0.4)
    door = Boundary(kind="exit", where="x > 6.99 and 2 < y < 3.2")
    game = Game(speed=WEIDMANN.formula, initial_density=1, mass=60, boundary=door)
    solution = femfg.solve(game, room, Time(horizon=60, steps=30))
    tracks = simulate(solution._contents, 600, 10.0, seed=0)
    inside = [np.isclose(tracks.times, time).sum() / 10 for time in solution.times[::5]]
    assert inside == pytest.approx(solution.summary["population"][::5], abs=4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"speed": "1/m"}, "no finite limit in an empty room"),
        ({"speed": "1 + p"}, "game.speed"),
        ({"hamiltonian": "p^2"}, "hamiltonian"),
        ({"boundary": EXIT.replace(density=1)}, "density"),
    ],
)
def test_what_walkers_cannot_have_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        femfg.solve(QUEUE.replace(**keys), CORRIDOR, SHORT)


def test_a_stationary_crowd_that_would_come_to_rest_is_refused():
    game = Game(diffusion=0, coupling="m", obstacle="sin(2*pi*x)")
    with pytest.raises(InputError, match="Give it a small diffusion"):
        femfg.solve(game, Space(cells=20, degree=1, stabilization="upwind"), STEADY)


def test_a_saved_case_states_its_law_and_its_lines(tmp_path):
    solution = femfg.solve(QUEUE.replace(lines={'a "b" <i>$_': 5}), CORRIDOR, SHORT)
    solution.save(tmp_path)
    case = femfg.read_case(tmp_path / "case-as-run.toml")
    again = femfg.solve(case.game, case.space, case.time).summary["lines"]
    assert again['a "b" <i>$_'] == pytest.approx(solution.summary["lines"]['a "b" <i>$_'])
    assert "<i>$" not in (tmp_path / "report.html").read_text()
