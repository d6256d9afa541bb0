"""femfg's own step solvers and preconditioners, held against PETSc's."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Data, Solver, Space, Time
from tests.support import GAME, SMALL, relative

EXIT = [Boundary(kind="exit", where="x > 0.99", cost=0.2)]
SQUARE = "POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))"
UPWIND = {"degree": 1, "stabilization": "upwind", "periodic": False}
CASES = {
    "elimination": (GAME, Space(cells=12, degree=2)),
    "elimination, for Newton": (
        GAME.replace(hamiltonian="p^2/(2 + m)", boundary=EXIT), Space(cells=(9, 7), **UPWIND),
    ),
    "cosines": (GAME, Space(cells=(42, 40), degree=1, periodic=False)),
    "Fourier": (GAME, Space(cells=(21, 20), degree=2)),
    "factors in single precision": (GAME, Space(polygon=SQUARE, cell_size=0.028, degree=2)),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_a_solve_agrees_with_plain_petsc(name):
    (game, space), time = CASES[name], Time(horizon=0.2, steps=4, scheme="euler")
    solver = Solver(method="newton" if "Newton" in name else "auto", estimate_error=False)
    ours, plain = (
        femfg.solve(game, space, time, solver=solver.replace(linear=linear))
        for linear in ("auto", "petsc")
    )
    assert ours.summary["dofs"] > 5_000 or "single" not in name
    for field in ("value", "density"):
        assert relative(*(np.array(x._contents.fields[field]) for x in (ours, plain))) < 1e-7


def test_so_does_a_fit_and_it_uses_no_solver_of_femfg(monkeypatch):
    def obstacle(linear):
        found = femfg.invert(GAME, *SMALL, Data(kind="value"), solver=Solver(linear=linear))
        return found._contents.fields["obstacle"][0]

    ours = obstacle("auto")
    monkeypatch.setattr("femfg.game.system.Stepper", None)
    assert relative(ours, obstacle("petsc")) < 1e-6
