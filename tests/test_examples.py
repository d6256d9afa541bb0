"""Each shipped example is pinned to numbers. A change that moves them must say why."""

from pathlib import Path

import numpy as np
import pytest

import femfg
from benchmarks.games import example, invert

#: Iterations, points, and b there.
EXACT = {
    "paper1d": (13, [0.3, 0.7], [0.135425, 0.011408]),
    "paper2d": (11, [[0.3, 0.6], [0.7, 0.2]], [-0.559017, -0.904508]),
    "hills2d": (11, [[0.3, 0.6], [0.7, 0.2]], [1.720535, -0.450987]),
}


def test_every_example_is_pinned():
    shipped = {
        case.parent.name for case in Path(femfg.__file__).parent.glob("examples/*/case.toml")
    }
    assert shipped == {*EXACT, "bottleneck"}


@pytest.mark.parametrize("name", EXACT)
def test_the_papers_method_gives_what_it_gave(name):
    found, (iterations, points, obstacle) = invert(example(name)), EXACT[name]
    assert (found.summary["method"], found.summary["iterations"]) == ("policy", iterations)
    assert found.sample("obstacle", points) == pytest.approx(obstacle, abs=2e-6)


def test_the_bottleneck_gives_what_it_gave():
    """To about one standard deviation, as the kinks of upwinding amplify round-off."""
    summary = (found := invert(example("bottleneck"))).summary
    assert (summary["method"], summary["warnings"]) == ("gauss-newton", [])
    assert summary["iterations"] <= 20
    assert summary["misfit"] == pytest.approx(0.624, abs=0.003)
    assert summary["parameters"]["eps"]["value"] == pytest.approx(0.0043, abs=1e-4)
    assert summary["parameters"]["eps"]["std"] == pytest.approx(9e-5, rel=0.2)
    assert summary["parameters"]["c"]["value"] == pytest.approx(7e-4, abs=1.7e-4)
    assert found.sample("obstacle", [0, -0.5]) == pytest.approx(0.25, abs=0.04)
    assert np.array(summary["population"])[[0, 33, 66]] == pytest.approx([75, 33.5, 4.1], abs=1.5)
