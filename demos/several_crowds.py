"""The coupling and the obstacle together, from three crowds.

One crowd cannot show whether it avoids a place or its own density. A thin, a medium and a dense
crowd in the same place can. Their values u(·, 0) come from solutions on a finer mesh, with 0.1 %
noise. See functions.png for F, and obstacle.png for b.
"""

import numpy as np
from options import parse, present, say

import femfg

options = parse(__doc__)
space = femfg.Space(cells=12 if options.quick else 32)
time = femfg.Time(horizon=0.5, steps=12 if options.quick else 60)
finer = space.replace(cells=space.cells[0] + 9), time.replace(steps=2 * time.steps)
x, random = np.arange(80) / 80, np.random.default_rng(0)

unknown = femfg.Parameter(
    of="m", knots=np.arange(0, 4.1, 0.5), guess="0.3*m", monotone="increasing"
)
cases = {}
for name, mass, phase in (("thin", 0.6, 0), ("medium", 1.4, 2), ("dense", 2.3, 4)):
    truth = femfg.Game(
        diffusion=0.15,
        coupling="0.3*m + 0.5*tanh(m - 1.6)",
        obstacle="sin(2*pi*x) + 0.4*cos(4*pi*x)",
        initial_density=f"exp(0.4*cos(2*pi*x + {phase}))",
        mass=mass,
        terminal_cost=f"0.1*sin(2*pi*x - {phase})",
    )
    u = femfg.solve(truth, *finer).sample("value", x)
    u += 1e-3 * np.sqrt(np.mean(u**2)) * random.standard_normal(len(x))
    data = femfg.Data(kind="value", values=femfg.Samples(x, u), noise=1e-3)
    # The fit never sees game.obstacle. It only scores the answer.
    game = truth.replace(parameters={"F": unknown}, coupling="F(m)")
    cases[name] = femfg.Case(game, space, time, (data,))

found = femfg.invert_jointly(cases)["dense"]
present(found, options.folder / "several_crowds")

curve = found.summary["parameters"]["F"]
m, values = (np.array(curve[key])[curve["covered"]] for key in ("knots", "value"))
gaps = values - 0.3 * m - 0.5 * np.tanh(m - 1.6)
say(f"  Up to a constant, F is right to {np.ptp(gaps) / 2:.2g} from m = {m[0]} to {m[-1]}.")
