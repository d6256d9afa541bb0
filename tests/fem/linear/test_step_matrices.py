"""The matrices of the time steps and their cosine preconditioner, against DOLFINx's assembly."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from femfg import Boundary, Space, Time
from tests.support import GAME, sweeps_of, system_of

EXIT = Boundary(kind="exit", where="x > 0.99")


def assembled(form, folder):
    import dolfinx

    compiled = dolfinx.fem.form(form, jit_options={"cache_dir": folder})
    return dolfinx.fem.assemble_matrix(compiled).to_dense()


@pytest.mark.parametrize(
    ("space", "doors"),
    [
        (Space(cells=7, degree=3), []),
        (Space(cells=(4, 3), degree=2, periodic=(False, True)), [EXIT]),
        (Space(cells=(3, 2, 2), degree=1, periodic=(False, False, False)), [EXIT]),
    ],
    ids=["1D", "2D, exit", "3D, exit"],
)
def test_each_step_has_the_matrix_that_dolfinx_assembles(space, doors, tmp_path):
    """Seven steps do not fill the kernels' batches."""
    game = GAME.replace(hamiltonian="(1 + t)*p^2/2", boundary=doors)
    system = system_of(game, space, Time(horizon=0.5, steps=7))
    import dolfinx
    import ufl

    V, grid, fixed = system.space, system.grid, system.populations[0].doors.fixed
    sweeps = sweeps_of(system, np.random.default_rng(0).random(system.blank().shape))
    u, v, w = ufl.TrialFunction(V.V), ufl.TestFunction(V.V), V.function()
    numbers = dolfinx.fem.Constant(V.mesh.dolfinx, np.zeros(2))
    transport = (1 + numbers[0]) * ufl.dot(ufl.grad(w), ufl.grad(u)) * v * system.calculus.dx
    form = transport + (0.3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v / numbers[1]) * ufl.dx
    policy, matrices = sweeps.policy, sweeps.stepper._matrices.matrices
    assert len(matrices) == len(grid) >= 7
    for step, matrix in enumerate(matrices):
        w.x.array[:], numbers.value[:] = policy.w[step], (grid.stage_times[step], grid.tau[step])
        expected, found = (
            assembled(form, tmp_path),
            csr_array(matrix.getValuesCSR()[::-1]).toarray(),
        )
        if doors:
            assert (found.diagonal()[fixed] > 0).all()
            expected[fixed], expected[:, fixed] = 0, 0
            expected[fixed, fixed] = found[fixed, fixed]
        assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max()


def cosine_spectrum(cells, periodic, shift, folder):
    """The eigenvalues of K + shift M, preconditioned."""
    size = (1.0, 2.0, 0.7)[: len(cells)]
    space = Space(cells=cells, periodic=periodic, size=size, degree=1)
    calculus = system_of(GAME, space, Time(horizon=1, steps=2, scheme="euler")).calculus
    import dolfinx
    import ufl

    from femfg.fem.linear.algebra import combine
    from femfg.fem.linear.cosine import CosineInverse, CosineTransform

    V, matrix = (
        calculus.space,
        combine((1.0, calculus.stiffness.matrix), (shift, calculus.mass.matrix)),
    )
    inverse, (x, y) = CosineInverse(CosineTransform(V, matrix), matrix), matrix.createVecs()
    u, v = ufl.TrialFunction(V.V), ufl.TestFunction(V.V)
    weight = dolfinx.fem.Constant(V.mesh.dolfinx, shift)
    rows = assembled((ufl.dot(ufl.grad(u), ufl.grad(v)) + weight * u * v) * ufl.dx, folder)
    for row in rows:
        x.array_w[:] = row
        inverse.apply(None, x, y)
        row[:] = y.array_r
    return np.linalg.eigvals(rows)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forms")


@pytest.mark.parametrize("fast", [False, True], ids=["dense", "FFT"])
@pytest.mark.parametrize("periodic", [(False, False), (True, False), (False, True), (True, True)])
def test_cosines_invert_the_stiffness_matrix(periodic, fast, folder, monkeypatch):
    if fast:
        monkeypatch.setattr("femfg.fem.linear.cosine._DENSE", 0)
    assert np.abs(cosine_spectrum((7, 6), periodic, 1e-4, folder) - 1).max() < 1e-4


@pytest.mark.parametrize("periodic", [(True, False, True), (False, True, False)])
def test_single_precision_changes_the_cosines_by_round_off_alone(periodic, folder, monkeypatch):
    single = np.sort(cosine_spectrum((5, 4, 6), periodic, 1.0, folder).real)
    monkeypatch.setattr("femfg.fem.linear.cosine._SINGLE", 0)
    double = np.sort(cosine_spectrum((5, 4, 6), periodic, 1.0, folder).real)
    assert 0 < np.abs(single - double).max() < 1e-4


@pytest.mark.parametrize("shift", [1.0, 1e6])
@pytest.mark.parametrize(("cells", "condition"), [((9, 8), 3), ((5, 4, 6), 5)])
def test_cosines_precondition_any_sum_of_stiffness_and_mass(cells, condition, shift, folder):
    spectrum = cosine_spectrum(cells, [False] * len(cells), shift, folder)
    assert np.abs(spectrum.imag).max() < 1e-6
    assert 1 < spectrum.real.max() < condition * spectrum.real.min()
