"""The fast paths, held against DOLFINx and against the matrices that they invert."""

import numpy as np
import pytest

from femfg import Space, Time
from tests.support import GAME, MESHES, system_of

EULER = Time(horizon=1, steps=2, scheme="euler")


@pytest.mark.parametrize(
    ("space", "terms"),
    [
        (Space(cells=7, degree=2), {"hamiltonian": "p^3/3"}),
        (Space(cells=(4, 3), degree=1), {}),
        (Space(cells=(70, 60), degree=1), {}),
        (Space(mesh=MESHES / "plaza.msh", degree=3), {}),
        (Space(cells=(3, 2, 4), periodic=(True, False, True), degree=1), {}),
    ],
)
def test_kernels_assemble_what_dolfinx_assembles(space, terms, tmp_path):
    system = system_of(GAME.replace(**terms), space, EULER)
    import dolfinx
    import ufl

    def compiled(form):
        return dolfinx.fem.form(form, jit_options={"cache_dir": tmp_path})

    V, forms = system.space, system.populations[0].forms
    w, m = np.random.default_rng(0).random((2, V.size))
    fw, fm, u, v = V.function(w), V.function(m), ufl.TrialFunction(V.V), ufl.TestFunction(V.V)
    point = system.populations[0].coefficients.at({})
    for constant in forms.source(fw, fm, fm, v).constants():
        constant.value[...] = point.read(constant).reshape(constant.value.shape)
    operator = forms.transport(fw, fm, u, v) + 0.3 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    expected = dolfinx.fem.assemble_matrix(compiled(operator)).to_scipy()
    indptr, indices, entries = system.populations[0].operator(w, m, point).getValuesCSR()
    found = type(expected)((entries, indices, indptr))
    assert abs(found - expected).max() < 1e-12 * abs(expected).max()
    source = dolfinx.fem.assemble_vector(compiled(forms.source(fw, fm, fm, v))).array
    np.testing.assert_allclose(
        system.populations[0].source(w, m, m, point), source, atol=1e-12 * abs(source).max()
    )


def test_a_processor_with_narrower_vectors_assembles_the_same(monkeypatch):
    from femfg.runtime import jit

    def loads():
        system = system_of(GAME, Space(cells=(40, 30), degree=1), EULER.replace(steps=11))
        w, m = np.random.default_rng(0).random((2, *system.blank().shape))
        (own,) = system.populations
        return own.step_source(system.policy(w), own.coefficients.at({}), slice(None), m)

    expected = loads()
    monkeypatch.setattr(jit, "_FLAGS", [flag for flag in jit._FLAGS if not flag.startswith("-m")])
    monkeypatch.setattr(jit, "_libraries", {})
    np.testing.assert_allclose(loads(), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("cells", "degree"), [((45, 38), 1), ((23, 18), 2), ((11, 9), 4), ((7, 6, 5), 2)]
)
@pytest.mark.parametrize("longest_dense_axis", [0, 50])
def test_the_fourier_inverse_is_exact(cells, degree, longest_dense_axis, monkeypatch):
    monkeypatch.setattr("femfg.fem.linear.circulant._SHORT", longest_dense_axis)
    space = Space(cells=cells, degree=degree, size=(1.0, 2.0, 0.7)[: len(cells)])
    calculus = system_of(GAME, space, EULER).calculus
    assert calculus._fourier is not None
    field = np.random.default_rng(0).random(calculus.space.size)
    np.testing.assert_allclose(calculus.inverse_mass(calculus.mass(field)), field, atol=1e-11)


def test_formulas_mean_the_same_in_ufl_and_numpy():
    from femfg.fem.evaluator import Evaluator
    from femfg.fem.symbolic import to_ufl

    text = (
        "where(x < 0.43 or x > 0.81, erf(x), 2^x) + min(x, 0.5)^1.5 + log10(2 + sign(x - 0.3))"
        " + atan2(x, 2) + abs(x - 0.7)^3 + tanh(x)*(0.1 < x <= 0.6)"
    )
    system = system_of(GAME, Space(cells=7, degree=2, periodic=False), EULER)
    import ufl

    symbolic = to_ufl("obstacle", text, x=ufl.SpatialCoordinate(system.space.mesh.dolfinx))
    found = system.space.average(Evaluator(system.space, symbolic)()[..., 0])
    np.testing.assert_allclose(
        found, system.populations[0].transfer.interpolate("obstacle", text), atol=1e-12
    )
