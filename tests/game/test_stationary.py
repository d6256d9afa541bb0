"""Stationary games, against closed forms."""

import numpy as np
import pytest
from scipy.special import i0

import femfg
from femfg import Data, Game, Samples, Space, Time
from tests.support import grid, relative

STATIONARY = Time(stationary=True)


@pytest.mark.parametrize("mass", [1, 75])
def test_the_closed_form_is_met(mass):
    """With F = log m, the mass only shifts λ."""
    angle = "2*pi*(x - 0.13)"
    obstacle = f"-2*pi^2*sin({angle}) + 2*pi^2*cos({angle})^2 - 2*sin({angle})"
    game = Game(diffusion=0.5, coupling="log(m)", obstacle=obstacle, mass=mass)
    solution = femfg.solve(game, Space(cells=40), STATIONARY)
    assert abs(solution.summary["ergodic_constant"] - np.log(mass) + 0.8239935415) < 1e-6
    x = grid(97)[:, 0]
    wave = np.sin(2 * np.pi * (x - 0.13))
    assert relative(solution.sample("value", x), -wave) < 1e-4
    assert relative(solution.sample("density", x), mass * np.exp(2 * wave) / i0(2)) < 1e-4


def manufactured(points, eps=0.3):
    """m and b on a grid, for F = m, λ = 0 and u a sum of two waves. No flux means m ∝ exp(−u/ε)."""
    first, second = 2 * np.pi * points[:, 0] + 0.4, 2 * np.pi * points.sum(axis=1) + 1
    u = 0.15 * np.sin(first) + 0.1 * np.cos(second)
    uy = -0.2 * np.pi * np.sin(second)
    ux = 0.3 * np.pi * np.cos(first) + uy
    laplacian = -4 * np.pi**2 * (0.15 * np.sin(first) + 0.2 * np.cos(second))
    m = np.exp(-u / eps) / np.exp(-u / eps).mean()
    return m, -eps * laplacian + (ux**2 + uy**2) / 2 - m


def test_the_obstacle_is_recovered_from_the_density_up_to_a_constant():
    points = grid(48, 40)
    m, b = manufactured(points)
    data = Data(kind="density", values=Samples(points, m))
    solution = femfg.invert(
        Game(diffusion=0.3, coupling="m"), Space(cells=(14, 14)), STATIONARY, data
    )
    found = solution.sample("obstacle", points)
    assert relative(found - found.mean(), b - b.mean()) < 5e-3
    assert any("only up to a constant" in note for note in solution.summary["notes"])
