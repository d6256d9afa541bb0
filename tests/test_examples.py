"""Each shipped example is pinned to numbers. A change that moves them must say why."""

from pathlib import Path

import numpy as np
import pytest

import femfg
from benchmarks.gallery import GAMES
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
    assert shipped == {*EXACT, *GAMES, "bottleneck", "gates"}


@pytest.mark.parametrize("name", EXACT)
def test_the_papers_method_gives_what_it_gave(name):
    found, (iterations, points, obstacle) = invert(example(name)), EXACT[name]
    assert (found.summary["method"], found.summary["iterations"]) == ("policy", iterations)
    assert found.sample("obstacle", points) == pytest.approx(obstacle, abs=2e-6)


def test_the_bottleneck_gives_what_it_gave():
    """To about one standard deviation, as the kinks of upwinding amplify round-off."""
    summary = invert(example("bottleneck")).summary
    assert (summary["method"], summary["warnings"]) == ("gauss-newton", [])
    assert summary["iterations"] <= 20
    assert summary["misfit"] == pytest.approx(0.54, abs=0.01)
    assert summary["parameters"]["eps"]["value"] == pytest.approx(0.00424, abs=1e-4)
    assert summary["parameters"]["eps"]["std"] == pytest.approx(9.4e-5, rel=0.2)
    assert summary["parameters"]["c"]["value"] == pytest.approx(4.6e-4, abs=1.9e-4)
    assert [summary["egress"][share]["value"] for share in ("50", "90")] == pytest.approx(
        [31.8, 58.8], abs=1
    )


@pytest.mark.slow
def test_the_gates_forecast_a_crowd_of_discs():
    """In `benchmarks.bodies`, nine in ten leave by 1.4 m after 63.8 s, and by 1.8 m after 52.3."""
    case = example("gates", "inverse.estimate_error=false")
    found, wider = invert(case), femfg.read_case(case.data[0].file.with_name("wider.toml"))
    assert found.summary["warnings"] == []
    assert found.summary["law"]["capacity"] == pytest.approx(1.97, abs=0.05)
    law = found._contents.law  # Those in the queue creep at 0.1 m/s, at 6 to a square metre.
    assert np.interp(6, law.densities, law.speeds) == pytest.approx(0.1, abs=0.04)
    forecast = femfg.forecast(
        found, wider.game, wider.space, wider.time, solver=wider.solver, draws=0
    )
    times = [own.summary["egress"]["90"]["value"] for own in (found, forecast)]
    assert times == pytest.approx([63.8, 52.3], rel=0.04)
