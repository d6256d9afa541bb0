"""Options for PETSc's solvers may change the cost of a run, and never its answer."""

import functools

import pytest

import femfg
from femfg import Data, Solver, Space, Time
from tests.support import GAME, SMALL, grid, relative

PLANE = (
    GAME.replace(obstacle="sin(2*pi*(x+y)) + cos(2*pi*y+1)"),
    Space(cells=(12, 10), degree=1),
    Time(horizon=0.5, steps=14),
)
LOOSE = [{"ksp_rtol": 0.1}, {"ksp_rtol": 0.5, "pc_type": "jacobi"}]


@pytest.mark.parametrize(
    ("key", "value"),
    [("ksp_atol", 1e-6), ("ksp_initial_guess_nonzero", True), ("mass_ksp_atol", 1e-6)],
)
@pytest.mark.parametrize("case", [(GAME, *SMALL), PLANE], ids=["1D", "2D"])
def test_options_that_would_stop_the_corrections_are_refused_by_name(case, key, value):
    with pytest.raises(femfg.InputError, match=f"petsc.{key}: femfg cannot use"):
        femfg.solve(*case, solver=Solver(petsc={key: value}))
    assert femfg.solve(*case).summary["converged"], "The option has outlived its run."


@functools.cache
def standard():
    return femfg.solve(*PLANE)


@pytest.mark.parametrize("options", LOOSE, ids=str)
def test_a_loose_tolerance_gives_the_same_solution(options):
    solution, points = femfg.solve(*PLANE, solver=Solver(petsc=options)), grid(9, 7)
    for field in ("value", "density"):
        assert relative(solution.sample(field, points), standard().sample(field, points)) < 1e-7
    assert solution.summary["mass_error"] < 1e-8
    assert solution.summary["warnings"] == []


@pytest.mark.parametrize("options", LOOSE, ids=str)
def test_a_loose_tolerance_gives_the_same_obstacle(options):
    solution = femfg.invert(*PLANE, Data(kind="value"), solver=Solver(petsc=options))
    assert solution.summary["obstacle_error"] < 1e-5
