"""Results whose fields are formulas, so that what is derived from them is known exactly."""

from dataclasses import replace

import numpy as np

from femfg import Space
from femfg.case.domain import Domain
from femfg.data.records import Door, Fit, TrackFit
from femfg.fem.mesh import build_mesh
from femfg.fem.space import NodalSpace
from femfg.results.contents import Contents
from femfg.runtime.parallel import WORLD
from tests.support import simulate


def box(cells, degree=1, periodic=True):
    space = Space(cells=cells, periodic=(periodic,) * np.size(cells))
    return NodalSpace(build_mesh(Domain.box(space), WORLD), degree)


def made_up(space, times=(0.0, 1.0), velocity=None, fields=None, summary=None, **members):
    """`velocity(x, t)` gives a list of components, where x has a row for each axis."""
    x, times, ones = space.points.T, np.array(times), np.ones(space.size)
    rows = np.tile(ones, (len(times), 1))
    figures = {
        "converged": True, "iterations": 1, "seconds": 1.0, "steps": len(times) - 1, "dofs": 1,
        "ranks": 1, "diffusion": 0.1, "stationary": len(times) == 1, "warnings": [], "notes": [],
        "history": [{"iteration": 1, "change": 1e-9, "seconds": 1.0}], "versions": {},
    }  # fmt: skip
    return Contents(
        space, figures | (summary or {}), times, 1,
        {"obstacle": ones[None], "value": rows, "density": rows} | (fields or {}),
        lambda i: [ones * part for part in (velocity(x, times[i]) if velocity else 0 * x)],
        **members,
    )  # fmt: skip


def hall(dimension=2, knots=None, times=(0.0, 0.5, 1.0)):
    """An inversion with all that can be drawn: 40 agents drift to an exit at x = 1.

    b = 1 + (1 + t) x ± 0.1, so at t = 0 it is credibly above its mean where x > 0.696.
    """
    space = box((6,) * dimension, periodic=False)
    x, ones = space.points[:, 0], np.ones(space.size)
    corners = space.mesh.corners[..., :dimension]
    facets = np.array([c[c[:, 0] == 1] for c in corners if (c[:, 0] == 1).sum() == dimension])
    obstacle = 1 + np.outer(1 + np.array(knots or [0]), x)
    fields = {
        "obstacle": obstacle,
        "true_obstacle": obstacle + 0.1 * np.sin(6 * x),
        "obstacle_std": 0.1 + 0 * obstacle,
        "density": np.array([40 * (1 - t) * (1 - t + 2 * t * x) * ones for t in times]),
    }
    summary = {
        "method": "policy", "synthetic_data": False, "diffusion": 0.005, "statistical_error": 0.07,
        "discretization_error": 0.01, "stated_error": 0.0707,
        "population": [40 * (1 - t) for t in times],
        "parameters": {"c": {"value": 0.5, "std": 0.02}, "eps": {"value": None, "std": None}},
        "prior": {"kind": "matern", "positive": False, "sigma": 0.4, "length": 0.2, "order": 4},
        "data": [{
            "kind": "tracks", "time": None, "agents": 40, "steps": 1234, "interval": 0.1,
            "left_out": {"beyond an exit": 12}, "residual_diffusion": 0.005, "misfit": 0.4,
        }],
    }  # fmt: skip
    result = made_up(
        space, times, lambda x, t: np.eye(dimension)[0] - 0.2 * (np.arange(dimension) == 1),
        fields, summary, doors=[Door("exit", facets)], obstacle_times=knots and np.array(knots),
    )  # fmt: skip
    walked = simulate(result, 40, 0.05, seed=0)
    count_times, counts = np.unique(walked.times, return_counts=True)
    tracks = TrackFit(walked.ids, walked.times, walked.points, count_times, counts)
    readings = walked.points[:, 0]
    fit = Fit("u(·, 0)", walked.points, readings + 0.01 * np.sin(50 * readings), readings)
    return replace(result, tracks=[tracks], fits=[fit])
