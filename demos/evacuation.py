"""A crowd leaves a room with pillars through two doors.

Sixty people stand nearer to the narrow door on the left than to the wide one on the right. Each
second in the room costs them b. In the first game they walk as if they were alone, H = p²/2. In the
second, walking is harder in a crowd, H = p²/(2(1 + m)). How long does each take? Watch crowd.gif.
"""

import numpy as np
from options import parse, present, say

import femfg

options = parse(__doc__)

# In metres and seconds. The vertices on the side walls are the ends of the doors.
room = femfg.Space(
    polygon="""POLYGON ((0 0, 10 0, 10 2, 10 4, 10 6, 0 6, 0 3.4, 0 2.6, 0 0),
        (2 1.4, 2.8 1.4, 2.8 2.2, 2 2.2, 2 1.4), (2 3.8, 2.8 3.8, 2.8 4.6, 2 4.6, 2 3.8),
        (6.8 2.6, 7.6 2.6, 7.6 3.4, 6.8 3.4, 6.8 2.6))""",
    cell_size=0.4 if options.quick else 0.2,
    degree=1,
    stabilization="upwind",
)
doors = [
    femfg.Boundary(kind="exit", where="x < 0.01 and abs(y - 3) < 0.4"),
    femfg.Boundary(kind="exit", where="x > 9.99 and abs(y - 3) < 1"),
]
time = femfg.Time(horizon=16, steps=16 if options.quick else 48, scheme="euler")

for name, hamiltonian in (("free", "p^2/2"), ("congested", "p^2/(2*(1 + m))")):
    game = femfg.Game(
        diffusion=0.05,
        hamiltonian=hamiltonian,
        coupling=0,
        initial_density="exp(-((x - 4.2)^2 + (y - 3)^2)/2)",
        mass=60,
        terminal_cost="min(sqrt(x^2 + (y - 3)^2), sqrt((x - 10)^2 + (y - 3)^2))",
        obstacle=0.5,
        boundary=doors,
    )
    solution = femfg.solve(game, room, time, solver=femfg.Solver(tolerance=1e-5))
    present(solution, options.folder / f"evacuation_{name}", animation=not options.quick)

    inside = np.array(solution.summary["population"])
    say(f"  Nine in ten have left after {np.interp(-6, -inside, solution.times):.1f} s.")
