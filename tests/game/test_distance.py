"""The walking distance to the nearest exit, as a variable of formulas."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Game, InputError, Space, Time

TIME = Time(horizon=0.1, steps=2, scheme="euler")
#: A wall reaches from the top down to y = 1, between the exit at x = 0 and the right half.
ROOM = Space(
    polygon="POLYGON ((0 0, 4 0, 4 3, 2.2 3, 2.2 1, 1.8 1, 1.8 3, 0 3, 0 2.5, 0 2, 0 0))",
    cell_size=0.3, degree=1,
)  # fmt: skip
EXIT = Boundary(kind="exit", where="x < 0.01 and 2 < y < 2.5")


def solved(space, boundary, **terms):
    keys = {"coupling": 0, "initial_density": 1, "terminal_cost": 0, "obstacle": "distance"}
    return femfg.solve(Game(diffusion=0.5, boundary=boundary, **keys | terms), space, TIME)


def test_the_way_bends_round_a_wall():
    lengths = solved(ROOM, EXIT).sample("obstacle", [[4, 3], [2.2, 3], [0, 0], [1.8, 3]])
    onward = 0.4 + np.hypot(1.8, 1)
    assert lengths == pytest.approx([np.hypot(1.8, 2) + onward, 2 + onward, 2, np.hypot(1.8, 0.5)])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_nearer_of_two_exits_counts_in_a_box(dimension):
    space = Space(cells=[4] * dimension, periodic=[False] * dimension, degree=1)
    exits = Boundary(kind="exit", where="x < 0.01"), Boundary(kind="exit", where="x > 0.99")
    points = np.pad([[0.25], [0.5], [0.75]], ((0, 0), (0, dimension - 1)), constant_values=0.25)
    assert solved(space, exits).sample("obstacle", points) == pytest.approx([0.25, 0.5, 0.25])


def test_the_way_may_cross_a_periodic_side():
    door = Boundary(kind="exit", where="x > 0.99 and y < 0.25")
    found = solved(Space(cells=(4, 4), periodic=[False, True], degree=1), door)
    assert found.sample("obstacle", [0.5, 0.75]) == pytest.approx(np.hypot(0.5, 0.25))


def test_every_term_may_use_it():
    space, door = Space(cells=10, periodic=False, degree=2), Boundary(kind="exit", where="x > 0.99")
    terms = {
        "hamiltonian": "(1 + {})*p^2/2", "coupling": "m*{}", "initial_density": "{}",
        "terminal_cost": "{}^2", "obstacle": "{}",
    }  # fmt: skip
    one, other = (
        solved(space, door, **{term: text.format(name) for term, text in terms.items()})
        for name in ("distance", "(1 - x)")
    )
    assert one.sample("value", [0.2, 0.7]) == pytest.approx(other.sample("value", [0.2, 0.7]))


def test_a_parameter_of_that_name_hides_it_and_it_needs_an_exit():
    assert solved(ROOM, (), parameters={"distance": 7}).sample("obstacle", [1, 1]) == pytest.approx(
        7
    )
    with pytest.raises(InputError, match="way to the nearest exit, but there is none"):
        solved(ROOM, ())
