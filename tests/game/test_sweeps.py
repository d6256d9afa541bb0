import numpy as np
import pytest

import femfg
from femfg import Solver, Space, Time
from tests.support import GAME, SMALL, grid, relative, sweeps_of, system_of, warned

PLANE = GAME.replace(obstacle="sin(2*pi*(x+y)) + cos(2*pi*y+1)"), Space(cells=(12, 10), degree=1)
TIME = Time(horizon=0.5, steps=14)


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
def test_the_forward_sweep_is_the_adjoint_of_the_backward_one(scheme):
    system = system_of(*PLANE, TIME.replace(scheme=scheme))
    random = np.random.default_rng(0)
    sweeps = sweeps_of(system, 0.1 * random.random(system.blank().shape))
    f, g = random.standard_normal((2, *system.blank().shape))
    x, y = system.blank(), system.blank()
    sweeps.backward({}, [f.__getitem__], x, reduction=1e-12)
    sweeps.forward({}, [g.__getitem__], y, reduction=1e-12)
    assert system.grid.dt @ (x * g).sum(1) == pytest.approx(
        system.grid.dt @ (y * f).sum(1), rel=1e-9
    )


def value(**solver):
    solution = femfg.solve(*PLANE, TIME, solver=Solver(**solver))
    return solution.sample("value", grid(9, 7))


@pytest.mark.parametrize(
    "solver",
    [
        {"matrix_memory": 0},
        {"matrix_memory": 7e-5},
        {"acceleration": "none"},
        {"petsc": {"pc_type": "gamg"}},
        {"petsc": {"ksp_type": "preonly", "pc_type": "lu"}},
    ],
)
def test_solver_settings_do_not_change_the_answer(solver):
    assert relative(value(**solver), value()) < 1e-8


def test_a_failed_linear_solve_is_reported():
    with pytest.raises(femfg.NotConvergedError, match="DIVERGED"):
        value(petsc={"pc_type": "none", "ksp_max_it": 1})


def test_an_inexact_preonly_is_refused():
    with pytest.raises(femfg.InputError, match="preonly"):
        value(petsc={"ksp_type": "preonly", "pc_type": "jacobi"})


def test_a_misspelt_petsc_option_is_reported():
    assert warned(femfg.solve(GAME, *SMALL, solver=Solver(petsc={"ksp_tpye": "cg"})), "ksp_tpye")


def test_dominant_transport_falls_back_to_a_stronger_preconditioner():
    from femfg.fem.linear.step_solver import StepMethod
    from femfg.game.frozen import FrozenGame

    game = GAME.replace(diffusion=1e-3)
    system = system_of(
        game, Space(cells=(24, 24), degree=1), Time(horizon=1, steps=2, scheme="euler")
    )
    x, y = 2 * np.pi * system.space.points.T
    frozen = FrozenGame(system, np.tile(3 * np.sin(x) * np.cos(y + 1), (2, 1)), {})
    density = frozen.fokker_planck(system.blank(), reduction=1e-12)
    assert frozen.of_density.each[0].stepper.solver.method > StepMethod.SHARED
    assert system.calculus.integral(density[-1]) == pytest.approx(1, abs=1e-9)


def test_an_unknown_petsc_type_is_bad_input():
    with pytest.raises(femfg.InputError, match="no-such-pc"):
        value(petsc={"pc_type": "no-such-pc"})
