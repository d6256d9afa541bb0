"""Newton's method solves queues, and takes over from policy iteration only where it must."""

import pytest

import femfg
from benchmarks.games import example
from benchmarks.queues import LAWS, gates
from femfg import Solver, Space, Time
from tests.support import GAME, SMALL, grid, relative


def methods(solution):
    return [record.get("method", "policy") for record in solution.summary["history"]]


@pytest.mark.parametrize("name", LAWS)
def test_a_queue_flows_at_the_capacity_of_its_speed_law(name):
    gate, law = gates()["1.4 m wide, 4 m long"], LAWS[name]
    solved = gate.empty(law, steps=30)
    assert gate.flow_over_capacity(law, solved) == pytest.approx(1, abs=0.1)
    assert methods(solved).count("policy") < 20 and methods(solved).count("newton") < 120
    assert solved.summary["min_density"] > -1e-9 and solved.summary["mass_error"] < 1e-7


def test_a_steep_law_in_the_hamiltonian_converges():
    case = example("gates")
    game = femfg.Game(
        diffusion=0.05, hamiltonian="(0.97*exp(-((m + 1e-3)/2.68)^8) + 0.01)^2 * p^2/2", coupling=0,
        obstacle=0.5, initial_density="-13.67 < y < -4", mass=176, terminal_cost="0.5*(4 - y)",
        boundary=case.game.boundary,
    )  # fmt: skip
    summary = femfg.solve(game, case.space, case.time, solver=case.solver).summary
    assert summary["egress"]["90"]["value"] == pytest.approx(65.9, abs=1)


def test_an_easy_game_takes_policy_iteration_and_newton_agrees_in_fewer_steps():
    default, newton = (
        femfg.solve(GAME, *SMALL, solver=Solver(method=m)) for m in ("auto", "newton")
    )
    assert set(methods(default)) == {"policy"} and set(methods(newton)) == {"newton"}
    assert default.summary["stop"] == newton.summary["stop"] == "converged"
    assert newton.summary["iterations"] < default.summary["iterations"]
    assert relative(newton.sample("value", grid(9)), default.sample("value", grid(9))) < 1e-7


def test_a_hard_game_changes_over_early_unless_the_method_is_named():
    case = GAME.replace(diffusion=0.02), Space(cells=60), Time(horizon=1, steps=40)
    default, policy = (femfg.solve(*case, solver=Solver(method=m)) for m in ("auto", "policy"))
    assert 0 < methods(default).index("newton") < 20 and set(methods(policy)) == {"policy"}
    assert relative(default.sample("density", grid(9)), policy.sample("density", grid(9))) < 1e-5
