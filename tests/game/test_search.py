"""The minimiser of a convex function, at all nodes at once."""

import numpy as np
import pytest

from femfg.game.schemes.search import first_rise

ROOTS, REACH = np.array([-7.3, -1e-3, 0.0, 0.4, 12.0]), 20.0


@pytest.mark.parametrize(
    "slope",
    [
        lambda x: x,
        np.sign,
        np.expm1,
        lambda x: x**3,
        lambda x: np.minimum(x, 0),
        lambda x: np.where(np.abs(x) < 13, x, np.nan),
    ],
)
def test_it_is_where_the_slope_stops_being_negative(slope):
    assert first_rise(lambda x: slope(x.reshape(1, -1) - ROOTS), REACH) == pytest.approx(
        ROOTS, abs=1e-9
    )


def test_a_function_without_a_minimum_gives_an_end_and_holds_up_no_other_node():
    calls = []

    def slope(x):
        calls.append(x)
        return np.tanh(x.reshape(1, -1)) + np.array([-2, 0.5, 2])

    assert first_rise(slope, REACH) == pytest.approx([REACH, np.arctanh(-0.5), -REACH])
    assert len(calls) < 20
