"""The estimate by which a run that is too large is refused."""

import pytest

import femfg
from benchmarks.games import example, solve


def test_a_run_that_only_newton_makes_too_large_is_refused(monkeypatch):
    from femfg import budget
    from femfg.data.inputs import load_problem

    plain, newton = (example("paper2d", f"solver.method={name}") for name in ("policy", "newton"))
    needs = [budget.memory_per_rank(load_problem(c, inverting=False), 1) for c in (plain, newton)]
    monkeypatch.setattr(budget, "machine_memory", lambda: sum(needs) / 2)
    assert solve(plain).summary["converged"]
    with pytest.raises(femfg.InputError, match="GB of memory"):
        solve(newton)
