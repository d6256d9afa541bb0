"""A toll that makes selfish agents do what a planner would.

A crowd gathers in two valleys. Each agent minds the crowding F = m², but not what it adds to that
of the others. femfg chooses a toll at every point so that the cost to all is least. Pigou's answer
is m F′(m) = 2m², up to a constant. See design.png.
"""

import numpy as np
from options import parse, present, say

import femfg

options = parse(__doc__)
space = femfg.Space(cells=(6, 6) if options.quick else (16, 16), degree=2)
time = femfg.Time(stationary=True)
ground = "sin(2*pi*x)*cos(2*pi*y) + 0.5*cos(2*pi*x)"
game = femfg.Game(
    diffusion=0.1,
    coupling="m^2",
    obstacle=f"{ground} + toll",
    parameters={"toll": femfg.Parameter(of="space", guess=0)},
    aggregates={"cost": f"((vx^2 + vy^2)/2 + {ground} + m^2)*m"},
)

design = femfg.optimize(game, space, time, "cost")
present(design, options.folder / "toll")

points = np.random.default_rng(0).random((200, 2))
planned = femfg.solve(game.replace(cooperative=True), space, time).sample("density", points)
miss = np.linalg.norm(design.sample("density", points) - planned) / np.linalg.norm(planned)
goal = design.summary["objective"]
say(f"  The cost falls from {goal['start']:.4f} to {goal['value']:.4f}.")
say(f"  The density is that of the planner, within {miss:.2%}.")
