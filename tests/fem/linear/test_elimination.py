"""The kernels for many matrices and many vectors, against SciPy on what the UFL forms assemble."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from femfg import Space, Time
from femfg.errors import BreakdownError
from tests.support import GAME, sweeps_of, system_of

SPACES = [
    Space(cells=9, degree=3),
    Space(cells=(9, 7), degree=1, periodic=False),
    Space(cells=(5, 4), degree=3),
]


def frozen(space, speed=0.3, steps=7):
    """Sweeps that use factors, with the dense matrix of each of their steps."""
    system = system_of(GAME, space, Time(horizon=0.5, steps=steps, scheme="euler"))
    sweeps = sweeps_of(system, speed * np.random.default_rng(0).random(system.blank().shape))
    sweeps.stepper.solver.spent = 10**9
    assert sweeps.stepper.solver.eliminates
    each = zip(sweeps.policy.w, system.grid.tau, strict=True)
    operator = system.populations[0].operator
    dense = [
        csr_array(operator(w, w, sweeps.point, 1 / tau).getValuesCSR()[::-1]).toarray()
        for w, tau in each
    ]
    return system, sweeps, dense


@pytest.mark.parametrize("speed", [0.01, 100.0])
@pytest.mark.parametrize("space", SPACES)
def test_sweeps_by_factors_solve_each_step_and_its_transpose(space, speed):
    system, sweeps, dense = frozen(space, speed)
    f, mass = np.random.default_rng(1).standard_normal(system.blank().shape), system.calculus.mass
    for sweep, order in ((sweeps.forward, 1), (sweeps.backward, -1)):
        sweep({}, [f.__getitem__], x := system.blank())
        last = system.zeros()
        for n in range(len(f))[::order]:
            matrix, load = (
                dense[n].T if order > 0 else dense[n],
                f[n] + mass(last) / system.grid.tau[n],
            )
            scale = np.abs(matrix).max() * np.abs(last := x[n]).max()
            assert np.abs(matrix @ x[n] - load).max() < 1e-13 * scale


def test_a_matrix_that_is_not_finite_is_a_breakdown():
    system, sweeps, _ = frozen(SPACES[1], np.nan)
    with pytest.raises(BreakdownError, match="not finite"):
        sweeps.forward({}, [None], system.blank())


def test_matrices_get_factors_once_they_have_served_many_sweeps():
    system, sweeps, _ = frozen(SPACES[2])
    sweeps = sweeps_of(system, sweeps.policy.w)
    used = []
    for _ in range(30):
        used.append(sweeps.stepper.solver.eliminates)
        sweeps.forward({0: system.calculus.weights}, [None], system.blank(), 1e-4)
    assert not any(used[:2]) and used[-1]


@pytest.mark.parametrize("budget", [0, 1e9])
@pytest.mark.parametrize("transpose", [False, True])
def test_step_products_are_those_of_each_steps_matrix(budget, transpose):
    import ufl

    from femfg.fem.assembly import FormKernel
    from femfg.fem.given import NOTHING
    from femfg.fem.linear.step_products import StepProducts

    system = system_of(GAME, SPACES[2], Time(horizon=1, steps=7))
    space, (fields, x) = system.space, np.random.default_rng(0).random((2, *system.blank().shape))
    w, u, v = space.function(), ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    kernel = FormKernel(space, w * u.dx(0) * v * system.calculus.dx, [w])
    matrices = [kernel.local_matrix(field) for field in fields]
    products = StepProducts(space, kernel, [fields], NOTHING, system.grid.stage_times, budget)
    expected = [(a.T if transpose else a) @ row for a, row in zip(matrices, x, strict=True)]
    for _ in range(2):
        np.testing.assert_allclose(products(slice(0, 7), x, transpose), expected, atol=1e-14)


@pytest.mark.parametrize("unit", [1.0, 1e-60])
def test_factors_in_single_precision_nearly_invert_the_matrix(unit):
    from femfg.fem.linear.algebra import combine, vector
    from femfg.fem.linear.factor_inverse import FactorInverse

    calculus = system_of(GAME, Space(cells=(38, 35), degree=2), Time(horizon=1, steps=2)).calculus
    matrix = combine((100 * unit, calculus.mass.matrix), (unit, calculus.stiffness.matrix))
    x = vector(matrix, np.random.default_rng(0).random(calculus.space.size))
    FactorInverse(calculus.elimination, matrix).apply(None, matrix @ x, found := x.duplicate())
    np.testing.assert_allclose(found.array, x.array, atol=1e-5)
