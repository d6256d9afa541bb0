"""The independent solver is itself checked, against stored solutions and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from numpy import cos, exp, log, pi, sin
from scipy.special import i0

from benchmarks import fourier

REFERENCE = Path(__file__).parent / "data" / "reference"

SMOOTH = {
    "diffusion": 0.3,
    "horizon": 1.0,
    "steps": 40,
    "initial_density": lambda x: exp(0.5 * cos(2 * pi * (x[0] - 0.3))),
    "terminal_cost": lambda x, m0, m: 0.5 * m - 0.3 * m0,
    "obstacle": lambda x: sin(2 * pi * x[0]),
    "coupling": lambda x, m, ms: m**2,
}


@pytest.mark.parametrize(("name", "tolerance"), [("paper1d", 2e-5), ("hills2d", 1e-6)])
def test_the_command_regenerates_the_reference(tmp_path, name, tolerance):
    fourier.main([name, str(tmp_path)])
    files = sorted(f for f in (REFERENCE / name).glob("*.csv") if f.stem != "density_frames")
    assert [file.name for file in files] == sorted(file.name for file in tmp_path.iterdir())
    for file in files:
        ours, theirs = (f.read_text().splitlines() for f in (tmp_path / file.name, file))
        assert ours[0] == theirs[0]
        ours, theirs = (np.loadtxt(lines[1:], delimiter=",") for lines in (ours, theirs))
        np.testing.assert_allclose(ours[:, :-1], theirs[:, :-1], atol=1e-9)
        assert np.abs(ours - theirs)[:, -1].max() < tolerance * np.abs(theirs[:, -1]).max()


@pytest.mark.parametrize(("shape", "axis"), [((32,), 0), ((2, 31), 1), ((32, 2, 3), 0)])
def test_the_closed_form_is_reproduced(shape, axis):
    def s(x):
        return sin(2 * pi * (x[axis] - 0.17))

    solution = fourier.solve(
        shape,
        diffusion=0.5,
        horizon=0.2,
        steps=40,
        initial_density=lambda x: exp(2 * s(x)),
        terminal_cost=lambda x, m0, m: -s(x),
        obstacle=lambda x: 2 * pi**2 * (1 - s(x) ** 2 - s(x)) - 2 * s(x),
        coupling=lambda x, m, ms: log(m),
    )
    wave = s(solution.points.T)
    for t in (0, 0.07, 0.2):
        np.testing.assert_allclose(solution.value(t), (t - 0.2) * log(i0(2)) - wave, atol=1e-6)
        np.testing.assert_allclose(solution.density(t), exp(2 * wave) / i0(2), atol=1e-6)
    np.testing.assert_allclose(solution.terminal_rate, log(i0(2)), atol=1e-6)


def test_a_general_game_satisfies_its_equations():
    def hamiltonian(x, p):
        return (1 + 0.5 * sin(2 * pi * x[0])) * np.sqrt(1 + p[0] ** 2)

    def policy(x, p):
        return hamiltonian(x, p) * p / (1 + p**2)

    def apply(symbol, f):
        return np.fft.irfft(symbol(2j * pi * np.arange(33)) * np.fft.rfft(f))

    def dx(f):
        return apply(lambda ik: ik, f)

    game = SMOOTH | {"coupling": lambda x, m, ms: ms + 0.1 * m * cos(pi * x[0]) ** 2}
    solution = fourier.solve((64,), **game, hamiltonian=hamiltonian, policy=policy, smoothing=0.1)
    assert solution.time_error < 1e-6
    x, value, density = solution.points.T, solution.value, solution.density
    np.testing.assert_allclose(value(1), 0.5 * density(1) - 0.3 * density(0), atol=1e-8)

    u, m = value(0.1), density(0.1)
    u_t, m_t = ((f(0.1 + 1e-5) - f(0.1 - 1e-5)) / 2e-5 for f in (value, density))
    cost = solution.obstacle + game["coupling"](x, m, apply(lambda ik: 1 / (1 - 0.01 * ik**2), m))
    p = dx(u)[None]
    np.testing.assert_allclose(-u_t - 0.3 * dx(dx(u)) + hamiltonian(x, p), cost, atol=1e-5)
    np.testing.assert_allclose(m_t - 0.3 * dx(dx(m)), dx(m * policy(x, p)[0]), atol=1e-5)


def test_failure_to_converge_raises():
    with pytest.raises(RuntimeError, match="did not converge"):
        fourier.solve((16,), **SMOOTH, max_iterations=2)
