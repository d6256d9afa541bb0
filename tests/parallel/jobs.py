"""What the parallel tests run under mpirun: python jobs.py JOB FOLDER."""

import gc
import itertools
import json
import pkgutil
import resource
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import femfg
from benchmarks import agents, fourier, winds
from benchmarks.games import invert, noisy
from benchmarks.queues import LAWS, gates
from femfg import Data, Inverse, Space, Time
from femfg.runtime.parallel import WORLD
from tests.support import DATA, GAME, MESHES, SMALL, grid

PLANE = GAME.replace(obstacle="sin(2*pi*(x+y)) + cos(2*pi*y+1)")
SHORT = Time(horizon=0.3, steps=6)


def inversions(folder):
    """One of each path through the code."""
    x, y = grid(20, 18).T
    gridded = Data(
        kind="value", values=(0.3 + 0.02 * np.sin(2 * np.pi * (x + 2 * y))).reshape(20, 18)
    )
    sensors = np.random.default_rng(0).random(40)
    readings = noisy(sensors, femfg.solve(GAME, *SMALL).sample("value", sensors), 1e-2)
    runs = {
        "fourier": (PLANE, Space(cells=(15, 13)), SHORT, gridded, {"estimate_error": False}),
        "bounded": (GAME, *SMALL, Data(kind="value"), {"upper": 0.8}),
        "sensors": (GAME, *SMALL, readings, {"lower": -0.8}),
        "edges": (GAME, *SMALL, Data(kind="terminal_rate", noise=1e-3), {"penalty": "tv"}),
        "density": (GAME, *SMALL, Data(kind="density", time=0.2), {}),
        "3D": (PLANE, Space(cells=(4, 3, 3), degree=1), SHORT, Data(kind="value"), {}),
    }
    found = {}
    for name, (*arguments, inverse) in runs.items():
        solution = femfg.invert(*arguments, inverse=Inverse(**inverse))
        found[name] = solution.sample("obstacle", grid(*[7] * len(arguments[1].cells))).tolist()
    return found


def large_boxes(folder):
    """What only large boxes use: fast transforms."""
    from femfg.fem.linear import circulant, cosine

    circulant._SHORT = 0
    cosine._DENSE = 42
    spaces = {
        "fourier": Space(cells=(15, 13)),
        "cosine": Space(cells=(41, 44), degree=1, periodic=(False, True)),
        "cosine, 3D": Space(cells=(12, 11, 13), degree=1, periodic=(True, False, False)),
    }
    found = {}
    for name, space in spaces.items():
        solution = femfg.solve(PLANE, space, SHORT)
        found[name] = solution.sample("value", grid(*[5] * len(space.cells))).tolist()
        summary = solution.summary
        assert summary["krylov_iterations"] < 5 * summary["pde_solves"] * summary["steps"]
    return found


def large_room(folder):
    """Large enough for the factors in single precision, and with an exit."""
    game = PLANE.replace(boundary=[femfg.Boundary(kind="exit", where="x > 0.999")])
    solved = femfg.solve(game, Space(cells=(38, 38), degree=2, periodic=False), SHORT)
    fields = {name: solved.sample(name, grid(5, 5)).tolist() for name in ("value", "density")}
    return {"fields": fields, "krylov": solved.summary["krylov_iterations"]}


def crowd(folder):
    """Doors with independent data, and tracks with an unknown ε."""
    doors = invert(femfg.read_case(DATA / "reference" / "doors1d" / "case.toml"))
    terms = {
        "initial_density": lambda x: 1.0, "terminal_cost": lambda x, m0, m: 0.0,
        "obstacle": lambda x: 3 + 2 * np.sin(2 * np.pi * x[0]), "coupling": lambda x, m, ms: m,
    }  # fmt: skip
    truth = fourier.solve((32,), diffusion=0.1, horizon=0.5, steps=10, **terms)
    tracks = femfg.Tracks(*agents.simulate(truth, 0.1, 0.5, 500, 25, 0, substeps=8))
    game = femfg.Game(
        diffusion="eps", parameters={"eps": femfg.Parameter(guess=0.2)}, coupling="m",
        initial_density=1, terminal_cost=0,
    )  # fmt: skip
    found = femfg.invert(game, *SMALL, Data(kind="tracks", values=tracks))
    return {
        "doors": doors.sample("obstacle", grid(7)).tolist(),
        "eps": found.summary["parameters"]["eps"]["value"],
        **{name: found.sample(name, grid(7)).tolist() for name in ("obstacle", "obstacle_std")},
    }


def queue(folder):
    """Newton's method, on so many steps that MPI could not keep the factors of them all."""
    gate = gates()["1.4 m wide, 4 m long"]
    small = replace(gate, space=gate.space.replace(cell_size=1.0), people=40, start="0 < y < 3")
    found = {}
    for steps in (20, 300):
        solved = small.empty(LAWS["exponential"], steps, method="newton", estimate_error=False)
        assert solved.summary["history"][-1]["method"] == "newton"
        found[f"{steps} steps"] = solved.sample("density", [[0, 0.5], [0, -1]], 10.0).tolist()
    return found


def walkers(folder):
    """Stars that reach across ranks: a queue with lines, and a wind with a cross term."""
    from tests.game import test_lines as room

    game = room.ROOMS["walkers"][0].replace(lines=room.LINES, mass=20)
    solved = femfg.solve(game, Space(polygon=room.ROOM, cell_size=0.5), Time(horizon=12, steps=8))
    return solved.summary["lines"] | {
        "velocity": solved.sample("velocity", [[5, 2], [5.5, 3]], 6.0).tolist(),
        "errors": [*solved.summary["solution_error"].values(), solved.summary["mean_cost"]],
        "wind": winds.error(list(winds.WINDS)[-1], 0.4),
    }


def forecast(folder):
    """A calibration with a view and an entrance from tracks, and forecasts of both kinds."""
    from tests.forecasts import test_forecast as line
    from tests.game import test_arrivals as room

    data = Data(
        kind="tracks", values=room.walkers(-0.45), interval=0.5, view="x < 2", likelihood="smooth"
    )
    fit = femfg.invert(room.GAME, room.SPACE, room.TIME, data, inverse=Inverse(obstacle="given"))
    fit.save(folder / "fit")
    game = room.GAME.replace(hamiltonian="v^2*p^2/(2 + 0.1*m)")
    slower = femfg.forecast(femfg.load(folder / "fit"), game, room.SPACE, room.TIME, data, draws=5)
    slower.save(folder / "forecast")
    if not (folder / "line").exists():
        line.fitted().save(folder / "line")
    thinner = femfg.forecast(
        femfg.load(folder / "line"), line.GAME.replace(mass=1), *line.GRIDS, draws=5
    )
    return {
        "v": list(fit.summary["parameters"]["v"].values()),
        "egress": list(slower.summary["egress"]["90"].values()),
        "view": list(slower.summary["data"][0]["view"].values()),
        "band": thinner.summary["population_std"],
    }


def series(folder):
    """A curve, a field and b from experiments on different meshes, and a forecast from them."""
    from tests.inverse import test_series as several

    fitted = {
        "parameters": {"F": several.CURVE, "g": several.FIELD},
        "coupling": "F(m)",
        "hamiltonian": "g*p^2/2",
    }
    cases = {
        str(n): several.case_of(
            several.crowd(n), fitted, n, grids=(Space(cells=12 + n % 2, degree=2), SHORT)
        )
        for n in range(4)
    }
    femfg.invert_jointly(cases)["0"].save(folder / "fit")
    found = femfg.load(folder / "fit")
    forecast = femfg.forecast(found, cases["0"].game, *SMALL, draws=30)
    curve = found.summary["parameters"]["F"]
    return {
        "F": [curve["value"], curve["std"]],
        "band": [forecast.sample(name, grid(7)).tolist() for name in ("density", "density_std")],
        **{
            n: [found.sample(n + end, grid(7)).tolist() for end in ("", "_std")]
            for n in ("g", "obstacle")
        },
    }


def populations(folder):
    """Two streams: b and k from independent data, their tracks, and a forecast of each."""
    from benchmarks.populations import passing_streams
    from tests.inverse.test_populations import streams

    case = passing_streams("parameters.k={guess=3.0}", "space.cells=[20]", "time.steps=30")
    invert(case).save(folder / "fit")
    found, x = femfg.load(folder / "fit"), 3 * grid(7)
    forecast = femfg.forecast(found, case.game, case.space, case.time, draws=3)
    lanes = streams(1)
    game = lanes.game.replace(parameters={"b": femfg.Parameter(guess=0.4)}, obstacle="b")
    fit = invert(replace(lanes, game=game), obstacle="given", estimate_error=False)
    return {
        "k": found.summary["parameters"]["k"]["value"],
        "obstacle": found.sample("obstacle", x).tolist(),
        "west": forecast.sample("density", x, population="west").tolist(),
        "lanes": fit.summary["parameters"]["b"]["value"],
    }


def designs(folder):
    """Every gradient, a design, and a game whose linear solves take multigrid."""
    from benchmarks.designs import TOLLED
    from tests.design.games import CASES, gradient_errors
    from tests.game.test_schur import solve_bars

    found = {name: gradient_errors(make()) for name, make in CASES.items()}
    function = CASES["doors"]()
    best = femfg.optimize(TOLLED, Space(cells=8), Time(stationary=True), "cost")
    return {
        "errors": max(map(max, found.values())),
        "gradient": function(function.guess)[1].tolist(),
        "cost": best.summary["objective"]["value"],
        "bars": solve_bars(24).sample("density", grid(3, 3)).tolist(),
    }


def wider(folder):
    """Solves, a start from a stored one, its agents, and a fit."""
    from femfg.simulation.populations import simulate_all
    from tests.game.test_linearization import GAMES

    found, quick = {}, femfg.Solver(estimate_error=False)
    for name in (
        "aggregates, upwind",
        "market",
        "planning",
        "switching, ergodic",
        "switching, doors",
    ):
        terms, space, time = GAMES[name]
        solution = femfg.solve(game := GAME.replace(**terms), space, time, solver=quick)
        found[name] = solution.sample("density", grid(*[3] * len(space.cells))).tolist()
    solution.save(folder / "wider")
    again = femfg.solve(game, space, time, solver=femfg.Solver(start=folder / "wider"))
    agents = simulate_all(again._contents, 20, 0.25, 0)
    terms, space, time = GAMES["planner"]
    data, inverse = Data(kind="density", time=0.3, noise=0.01), Inverse(estimate_error=False)
    fit = femfg.invert(
        GAME.replace(**terms | {"parameters": {"a": 0.5}}), space, time, data, inverse=inverse
    )
    return found | {
        "heads": again.summary["aggregates"]["heads"],
        "agents": agents and agents[0].points.ravel().tolist(),
        "std": fit.sample("obstacle_std", grid(3)).tolist(),
    }


def plaza(folder):
    solution = femfg.solve(PLANE, Space(mesh=MESHES / "plaza.msh", degree=1), SHORT)
    solution.save(folder / "plaza")
    cube = femfg.solve(PLANE, Space(mesh=DATA / "meshes" / "cube.msh", degree=1), SHORT)
    return {
        "plaza": femfg.load(folder / "plaza").sample("density", grid(9, 9)).tolist(),
        "cube": cube.sample("density", grid(3, 3, 3)).tolist(),
        "mass_error": solution.summary["mass_error"],
    }


def three_cells(folder):
    data = Data(kind="value", values=0.4 + 0.01 * np.sin(2 * np.pi * grid(10)[:, 0]), noise=1e-3)
    femfg.invert(GAME, Space(cells=3, degree=2), SHORT, data).save(folder / "tiny")
    return {"tiny": femfg.load(folder / "tiny").sample("obstacle", grid(7)).tolist()}


def taylor(folder):
    data = [
        Data(kind="value"),
        Data(kind="terminal_rate"),
        Data(kind="terminal_rate", interval=0.1),
        Data(kind="density", time=0.2),
    ]
    return [
        femfg.taylor_test(
            GAME, SMALL[0], SMALL[1].replace(scheme=scheme), block, inverse=Inverse(method="direct")
        )
        for scheme in ("euler", "second-order")
        for block in data
    ]


def sweep(folder):
    """Ranks 0 and 1 solve one game while rank 2 solves another."""
    group = WORLD.Split(WORLD.rank // 2)
    solution = femfg.invert(
        GAME.replace(diffusion=0.3 + WORLD.rank // 2), *SMALL, Data(kind="value"), comm=group
    )
    solution.save(folder / f"group{WORLD.rank // 2}")
    return WORLD.allgather([solution.summary["ranks"], solution.summary["obstacle_error"]])


def many(folder):
    """MPICH runs out of communicators after about 2000, and each solve makes a dozen."""
    game, peaks = GAME.replace(coupling=0), []
    space, time, solver = (
        Space(cells=4, degree=1),
        Time(horizon=0.01, steps=1),
        femfg.Solver(tolerance=1),
    )
    for count in range(1000):
        if count % 10:
            femfg.solve(game, space, time, solver=solver.replace(estimate_error=count < 300))
        else:
            femfg.invert(
                game, space, time, Data(kind="value"), inverse=Inverse(regularization=1e-6)
            )
        if count in (299, 999):
            gc.collect()
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return peaks


def failing(folder):
    """The command, with a fault inside a TAO callback on the last rank alone."""
    from femfg.cli.main import main
    from femfg.inverse.misfit import LocalMisfit

    if WORLD.rank == WORLD.size - 1:
        LocalMisfit.curvature = lambda *_, **__: 1 / 0
    sys.exit(main(["invert", str(folder / "case.toml"), "-o", str(folder / "out")]))


def failing_callback(folder):
    """The command, with a fault on the last rank in one of the functions that PETSc calls."""
    from femfg.cli.main import main

    owner, *words = sys.argv[3:]
    owner, _, name = owner.rpartition(".")
    real, calls = getattr(pkgutil.resolve_name(owner), name), itertools.count()

    def faulty(self, *given, **keys):
        if WORLD.rank == WORLD.size - 1 and next(calls):
            # GMRES catches what its operator raises, so the fault goes in there.
            if name != "_guarded":
                raise ZeroDivisionError
            given = (lambda _: 1 / 0, *given[1:])
        return real(self, *given, **keys)

    setattr(pkgutil.resolve_name(owner), name, faulty)
    sets = [part for word in words for part in ("--set", word)]
    sys.exit(main(["invert", str(folder / "case.toml"), "-o", str(folder / "out"), *sets]))


def raising(folder):
    """A script whose own code fails on one rank."""
    femfg.solve(GAME, *SMALL, progress=lambda record: 1 / WORLD.rank)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](Path(sys.argv[2]))
    if WORLD.rank == 0:
        Path(sys.argv[2], "job.json").write_text(json.dumps(result))
