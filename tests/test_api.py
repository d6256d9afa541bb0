import numpy as np
import pytest

import femfg
from femfg import Data, File, Samples, Space
from tests.support import GAME, SMALL, grid, relative

SPACE, TIME = Space(cells=(9, 8), degree=2, size=(2, 1)), SMALL[1]
PLANE = GAME.replace(
    initial_density="2 + cos(pi*x)*sin(2*pi*y)",
    terminal_cost="0.3*sin(pi*x + 1)",
    obstacle="sin(pi*x + 4*pi*y)",
)
POINTS = grid(7, 5) * [2, 1]


def value(game):
    return femfg.solve(game, SPACE, TIME).sample("value", POINTS)


def test_the_public_names_are_these():
    assert all(getattr(femfg, name) for name in femfg.__all__)
    assert set(femfg.__all__) == {
        *(
            "Game",
            "Objective",
            "optimize",
            "Space",
            "Time",
            "Data",
            "Inverse",
            "Solver",
            "Output",
            "File",
            "Samples",
            "Case",
        ),
        *("solve", "forecast", "invert", "taylor_test", "read_case", "load", "Solution"),
        *("invert_jointly", "Parameter", "Boundary", "Tracks"),
        *("FemfgError", "InputError", "NotConvergedError"),
    }


def test_callables_mean_what_formulas_do():
    expected = value(PLANE.replace(terminal_cost="-0.1*m0"))
    import ufl

    game = PLANE.replace(
        hamiltonian=lambda p: ufl.dot(p, p) / 2,
        coupling=lambda density: density**2,
        initial_density=lambda x: 2 + ufl.cos(ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]),
        terminal_cost=lambda m0: -0.1 * m0,
    )
    assert relative(value(game), expected) < 1e-9


@pytest.mark.parametrize("form", ["array", "file", "scattered", "function"])
def test_fields_come_in_any_form(form, tmp_path):
    x, y = (
        np.random.default_rng(0).random((6000, 2)) if form == "scattered" else grid(40, 36)
    ).T * [[2], [1]]
    fields = {
        "initial_density": 2 + np.cos(np.pi * x) * np.sin(2 * np.pi * y),
        "terminal_cost": 0.3 * np.sin(np.pi * x + 1),
        "obstacle": np.sin(np.pi * x + 4 * np.pi * y),
    }

    def given(name, values):
        if form == "scattered":
            return Samples(np.c_[x, y], values)
        if form == "file":
            np.savetxt(tmp_path / f"{name}.csv", values.reshape(40, 36).T, delimiter=",")
            return File(file=tmp_path / f"{name}.csv", axes="yx")
        if form == "function":
            import dolfinx
            from mpi4py import MPI

            mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [31, 29])
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3)))
            formula = femfg.case.game.formula(name, getattr(PLANE, name), PLANE)
            function.interpolate(lambda at: formula({"x": at[0], "y": at[1]}))
            return function
        return values.reshape(40, 36)

    expected = value(PLANE)
    game = PLANE.replace(**{name: given(name, values) for name, values in fields.items()})
    assert relative(value(game), expected) < (1e-3 if form == "scattered" else 1e-5)


def test_a_rough_density_from_an_array_stays_a_density():
    block = (np.abs(grid(40)[:, 0] - 0.5) < 0.2).astype(float)
    assert femfg.solve(GAME.replace(initial_density=block), *SMALL).summary["mass_error"] < 1e-8


def test_one_result_can_feed_another_as_a_function():
    records = []
    data = Data(kind="value", values=femfg.solve(GAME, Space(cells=60), TIME).function("value"))
    found = femfg.invert(GAME, Space(cells=20), TIME, data, progress=records.append)
    assert found.summary["obstacle_error"] < 1e-3 and records == found.summary["history"]


def test_a_known_argument_name_never_gets_another_meaning():
    with pytest.raises(femfg.InputError, match="name the arguments X, m after x, m0, m"):
        GAME.replace(terminal_cost=lambda X, m: m)
