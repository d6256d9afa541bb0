import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femfg import Time
from femfg.fem.time_grid import TimeGrid, Trajectory

SCHEMES = st.sampled_from(["euler", "second-order"])


@given(SCHEMES, st.integers(6, 300), st.lists(st.integers(0, 1000), max_size=5))
def test_the_steps_hit_every_observation(scheme, steps, thousandths):
    moments = [2.5 * k / 1000 for k in thousandths]
    grid = TimeGrid.build(Time(horizon=2.5, steps=steps, scheme=scheme), moments)
    assert len(grid) == steps and grid.dt.min() > 0
    assert {0.0, 2.5, *moments} <= set(grid.times)


def test_euler_steps_are_uniform():
    grid = TimeGrid.build(Time(horizon=1, steps=100, scheme="euler"), [0.2, 0.99])
    np.testing.assert_allclose(grid.dt, 0.01)


def test_the_second_order_scheme_damps_every_stiff_mode():
    grid, rate = TimeGrid.build(Time(horizon=1, steps=50)), np.geomspace(30, 1e12, 300)[:, None]
    growth = (1 - (grid.dt - grid.tau) * rate) / (1 + grid.tau * rate)
    assert np.abs(growth.prod(axis=1)).max() < 1e-4


@given(SCHEMES, st.integers(1, 30), st.booleans())
def test_the_closed_form_for_a_node_is_the_recurrence(scheme, steps, backward):
    grid, random = (
        TimeGrid.build(Time(horizon=1, steps=steps, scheme=scheme)),
        np.random.default_rng(0),
    )
    trajectory = Trajectory(grid, random.random((steps, 3)), random.random(3), backward)
    nodes = dict(trajectory.walk())
    assert sorted(nodes) == list(range(steps + 1))
    for node, field in nodes.items():
        assert trajectory[node] == pytest.approx(field)
