"""Two streams that cross, and slow each other down.

One goes east and one north, through a square with a puddle in it. Their densities together, as one
camera would see them, then give back the puddle. See populations.png, and obstacle.png for b.
"""

import numpy as np
from options import parse, present, say

import femfg

options = parse(__doc__)
cells, steps = (6, 10) if options.quick else (14, 32)
space = femfg.Space(cells=(cells, cells), size=(4, 4), periodic=False, degree=2)
time = femfg.Time(horizon=5, steps=steps)

doors = []
for name, along, across in (("east", "x", "y"), ("north", "y", "x")):
    flux = f"0.5*sin(pi*{across}/4)^2*tanh(t)"
    doors.append(
        femfg.Boundary(population=name, kind="entrance", where=f"{along} < 0.01", flux=flux)
    )
    doors.append(femfg.Boundary(population=name, kind="exit", where=f"{along} > 3.99"))

game = femfg.Game(
    populations={
        "east": {"hamiltonian": "p^2/(2*(1 + m + m_north))", "terminal_cost": "4 - x"},
        "north": {"hamiltonian": "p^2/(2*(1 + m + m_east))", "terminal_cost": "4 - y"},
    },
    diffusion=0.2,
    coupling="0.1*m",
    initial_density=0,
    mass="as given",
    obstacle="0.5 + 0.8*exp(-2*(x - 2.4)^2 - 2*(y - 1.6)^2)",
    boundary=doors,
)

# The data come from a finer mesh, with 2 % noise.
truth = femfg.solve(
    game, space.replace(cells=(cells + 5, cells + 5)), time.replace(steps=2 * steps)
)
random, data = np.random.default_rng(0), []
for moment in (2.0, 3.0, 4.0):
    points = 4 * random.random((400, 2))
    m = truth.sample("density", points, moment)
    m += 0.02 * np.sqrt(np.mean(m**2)) * random.standard_normal(len(m))
    data.append(
        femfg.Data(kind="density", time=moment, values=femfg.Samples(points, m), noise=0.02)
    )

# The fit never sees game.obstacle. It only scores the answer.
found = femfg.invert(game, space, time, data)
present(found, options.folder / "crossing")
for name, own in found.summary["populations"].items():
    say(f"  {own['outflow'][0][-1]:.2f} have left to the {name}.")
