"""Games, reference data and ways to run femfg that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import femfg
from femfg import Game, Space, Time

ROOT = Path(__file__).parents[1]
MESHES, DATA = ROOT / "meshes", ROOT / "tests" / "data"
BIN = Path(sys.executable).parent
ENV = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
ENV["FEMFG_SPLIT_MESH"] = "1"  # The tests' meshes stand for large ones.

#: A smooth 1D game with no symmetry, and a discretisation on which it solves in an instant.
GAME = Game(
    diffusion=0.3,
    coupling="m^2",
    initial_density="exp(cos(2*pi*(x-0.2)))",
    terminal_cost="0.5*sin(2*pi*x+1)",
    obstacle="sin(2*pi*x+0.3) + 0.4*cos(4*pi*x)",
)
SMALL = Space(cells=12, degree=2), Time(horizon=0.5, steps=16)


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def grid(*counts):
    return np.indices(counts).reshape(len(counts), -1).T / counts


def warned(solution, text):
    return any(text in warning for warning in solution.summary["warnings"])


def system_of(game, space, time):
    from femfg.data.inputs import load_problem
    from femfg.runtime.parallel import WORLD
    from femfg.session import Session

    return Session(WORLD).discretize(load_problem(femfg.Case(game, space, time), inverting=False))


def sweeps_of(system, iterate):
    """Those of the first population under this policy, with their matrices assembled."""
    from femfg.game.frozen import FrozenGame

    sweeps = FrozenGame(system, iterate, {}).of_value.each[0]
    sweeps.stepper.holding(sweeps)
    return sweeps


def simulate(contents, agents, interval, seed):
    from femfg.simulation.populations import simulate_all

    return simulate_all(contents, agents, interval, seed)[0]


def command(*words, ranks=1):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), *map(str, words)]


def run(*words, ranks=1, status=0, env=None, **options):
    """Run a program of this environment, and check its exit status."""
    done = subprocess.run(
        command(*words, ranks=ranks), env=ENV | (env or {}), capture_output=True, text=True,
        stdin=subprocess.DEVNULL, timeout=400, **options,
    )  # fmt: skip
    assert done.returncode == status, done.stdout + done.stderr
    return done
