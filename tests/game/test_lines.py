"""The crossings of a line balance the head count, on every scheme."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Game, InputError, Space, Time
from tests.support import GAME, SMALL

ROOM = "POLYGON ((0 0, 6 0, 6 4, 0 4, 0 0))"
DOORS = [
    Boundary(kind="entrance", where="x < 0.01 and 1 < y < 2", flux="0.5*(t < 4)"),
    Boundary(kind="exit", where="x > 5.99 and 2 < y < 3"),
]
START = {"initial_density": "max(2 - x, 0)", "mass": 6, "boundary": DOORS}
HURRY = Game(diffusion=0.3, coupling=0, obstacle=0.5, terminal_cost="6 - x", **START)
LINES = {
    "across": "LINESTRING (4 0, 4 4)",
    "back": "LINESTRING (4 4, 4 0)",
    "bent": "LINESTRING (3.1 -1, 4.7 2, 3.3 5)",
    "lower": "LINESTRING (4 0, 4 1.7)",
    "upper": "LINESTRING (4 1.7, 4 4)",
    "exit": "LINESTRING (6 2, 6 3)",
    "entrance": "LINESTRING (0 1, 0 2)",
}
ROOMS = {
    "walkers": (Game(speed="1.2*(1 - m/5)", **START), {}, "euler"),
    "upwind": (HURRY, {"degree": 1, "stabilization": "upwind"}, "euler"),
    "galerkin": (HURRY, {"degree": 2}, "second-order"),
}


@pytest.mark.parametrize("name", ROOMS)
def test_all_who_leave_have_crossed(name):
    game, keys, scheme = ROOMS[name]
    space, time = (
        Space(polygon=ROOM, cell_size=0.5, **keys),
        Time(horizon=40, steps=40, scheme=scheme),
    )
    summary = femfg.solve(game.replace(lines=LINES), space, time).summary
    lines = {line: np.array(counts) for line, counts in summary["lines"].items()}
    (left,), inside = np.array(summary["outflow"]), summary["population"]
    assert [lines["across"][-1], lines["bent"][-1]] == pytest.approx([left[-1]] * 2, rel=1e-3)
    assert lines["back"] == pytest.approx(-lines["across"], abs=1e-8)
    assert lines["lower"] + lines["upper"] == pytest.approx(lines["across"], abs=1e-8)
    assert lines["exit"] == pytest.approx(left, abs=1e-6)
    assert lines["entrance"] == pytest.approx(left + inside - 6, abs=1e-6)


def test_on_a_ring_two_lines_balance_the_mass_between_them():
    game = GAME.replace(lines={"seam": 0, "middle": 0.5})
    solution = femfg.solve(game, SMALL[0].replace(cells=40), SMALL[1])
    x, lines = (np.arange(400) + 0.5) / 800, solution.summary["lines"]
    first, last = (solution.sample("density", x, time).mean() / 2 for time in (0, 0.5))
    assert abs(last - first) > 0.05
    assert lines["seam"][-1] - lines["middle"][-1] == pytest.approx(last - first, abs=1e-3)


def test_a_stationary_game_counts_a_rate():
    game = Game(speed="1.2*(1 - m/5)", boundary=[DOORS[0].replace(flux=0.5), DOORS[1]], lines=LINES)
    solution = femfg.solve(game, Space(polygon=ROOM, cell_size=0.5), Time(stationary=True))
    assert solution.summary["lines"]["bent"] == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("LINESTRING (20 0, 20 4)", "crosses no edge"),
        ("LINESTRING (1 1, 1 1)", "different points"),
        ("POINT (1 1)", "should be WKT"),
        (3, "in 2D, give WKT"),
    ],
)
def test_a_line_that_cannot_count_is_refused(line, message):
    with pytest.raises(InputError, match=message):
        game = ROOMS["walkers"][0].replace(lines={"door": line})
        femfg.solve(game, Space(polygon=ROOM, cell_size=1), Time(horizon=1, steps=2))
