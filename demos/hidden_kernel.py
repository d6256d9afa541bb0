"""How far agents feel each other, and the obstacle, from two crowds.

Agents pay ∫ K(|x − y|) m(y) dy. Two crowds that start in different places tell K from b. Their
values u(·, 0) come from solutions on a finer mesh, with 0.1 % noise. See functions.png for K.
"""

import numpy as np
from options import parse, present, say

import femfg

options = parse(__doc__)
space = femfg.Space(cells=16 if options.quick else 40)
time = femfg.Time(horizon=0.4, steps=16 if options.quick else 60)
finer = space.replace(cells=space.cells[0] + 9), time.replace(steps=2 * time.steps)
x, random = np.arange(80) / 80, np.random.default_rng(0)

unknown = femfg.Parameter(of="r", knots=[0, 0.07, 0.14, 0.21, 0.3, 0.5], guess=0)
cases = {}
for name, place in (("left", 0.25), ("right", 0.7)):
    truth = femfg.Game(
        diffusion=0.1,
        aggregates={"felt": {"kernel": "2*exp(-r^2/0.03)"}},
        coupling="felt",
        obstacle="sin(2*pi*x) + 0.4*cos(4*pi*x)",
        initial_density=f"exp(4*cos(2*pi*(x - {place})))",
        terminal_cost=0,
    )
    u = femfg.solve(truth, *finer).sample("value", x)
    u += 1e-3 * np.sqrt(np.mean(u**2)) * random.standard_normal(len(x))
    data = femfg.Data(kind="value", values=femfg.Samples(x, u), noise=1e-3)
    game = truth.replace(parameters={"K": unknown}, aggregates={"felt": {"kernel": "K(r)"}})
    cases[name] = femfg.Case(game, space, time, (data,))

found = femfg.invert_jointly(cases)["left"]
present(found, options.folder / "hidden_kernel")

curve = found.summary["parameters"]["K"]
gaps = curve["value"] - 2 * np.exp(-np.square(curve["knots"]) / 0.03)
say(f"  K is right to {np.abs(gaps).max():.2g}, where its highest value is 2.")
