"""A checkpoint resumes only the case that wrote it."""

import json
from dataclasses import replace

import pytest

import femfg
from benchmarks.games import invert
from femfg import Boundary, Case, Data, Inverse, Space
from femfg.cli.main import main
from femfg.data.inputs import load_problem
from femfg.results.checkpoints import fingerprint
from tests.support import DATA, GAME, SMALL, grid, relative


def test_the_penalties_auto_and_h1_differ_unless_a_weight_makes_them_one():
    def digest(**keys):
        case = Case(GAME, *SMALL, (Data(kind="value", noise=0.01),), Inverse(**keys))
        return fingerprint(load_problem(case, inverting=True))

    assert digest() != digest(penalty="h1")
    assert digest(regularization=1e-4) == digest(regularization=1e-4, penalty="h1")


def test_the_facets_of_a_named_door_count():
    problem = load_problem(
        Case(GAME, Space(mesh=DATA / "meshes" / "notched.msh"), SMALL[1]), inverting=False
    )
    mesh = problem.domain.cells
    name, facets = next(iter(mesh.groups.items()))
    game = GAME.replace(boundary=[Boundary(kind="exit", name=name)])
    problem = replace(problem, case=replace(problem.case, game=game))
    shorter = replace(problem.domain, cells=replace(mesh, groups={name: facets[1:]}))
    assert fingerprint(problem) != fingerprint(replace(problem, domain=shorter))


@pytest.mark.parametrize("earlier", [False, True], ids=["today's", "with the keys of version 2"])
def test_a_gauss_newton_fit_resumes_to_the_same_obstacle(case_file, earlier):
    settings = ["data.noise=1e-3", "inverse.positive=true", "game.obstacle=exp(sin(2*pi*x))"]
    folder = case_file.parent / "out"
    words = ["invert", str(case_file), "-o", str(folder), *(f"--set={s}" for s in settings)]
    assert main([*words, "--set=solver.max_iterations=2"]) == 3
    if earlier:
        stored = json.loads((file := folder / "femfg-checkpoint" / "checkpoint.json").read_text())
        del stored["memo"]["gauss_newton"], stored["memo"]["optima"]
        stored["memo"]["direct"] = True
        for record in stored["history"]:
            del record["objective"], record["stage"]
        file.write_text(json.dumps(stored))
    assert main([*words, "--resume"]) == 0
    found, expected = femfg.load(folder), invert(femfg.read_case(case_file, settings))
    gap = relative(found.sample("obstacle", grid(30)), expected.sample("obstacle", grid(30)))
    assert gap < 0.2 * expected.summary["statistical_error"]
