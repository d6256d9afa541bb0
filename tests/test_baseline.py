"""The paper's scheme inverts its own data."""

import numpy as np
import pytest

from benchmarks import baseline, precision


@pytest.mark.parametrize(("dimension", "task"), [(1, "value"), (2, "rate")])
def test_the_papers_obstacle_is_recovered(dimension, task):
    result = baseline.run(dimension, 6, task, steps=5)
    assert result["error"] < 1e-4
    assert result["iterations"] > 1


def test_given_arrays_are_inverted_in_their_own_layout():
    b, m0, terminal_cost = 1 + 0.1 * np.random.default_rng(0).random((3, 3, 3))
    scheme = baseline.Scheme(m0, terminal_cost, steps=4, diffusion=0.3, horizon=1.0)
    data = baseline.iterate(scheme, lambda *_: b.ravel()).value[0].reshape(3, 3)
    np.testing.assert_allclose(baseline.invert(data, m0, terminal_cost, 4), b, atol=1e-5)
    with pytest.raises(RuntimeError, match="did not converge"):
        baseline.invert(data, m0, terminal_cost, 4, max_iterations=1)


def test_its_error_on_independent_data_is_the_one_that_the_manual_plots(monkeypatch):
    monkeypatch.setattr(precision.signal, "signal", lambda *_: None)
    assert precision.papers_scheme("hills2d", 16, 50)[1] == pytest.approx(0.226, abs=0.002)
