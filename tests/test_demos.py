import json
import sys

import pytest

from tests.support import ROOT, run


@pytest.mark.slow
def test_every_demo_runs_and_recovers_its_obstacle(tmp_path):
    run(sys.executable, ROOT / "demos" / "run_all.py", "--quick", "-o", tmp_path)
    bounds = {
        "paper_1d": 1e-6, "paper_2d": 1e-6, "noisy_sensors": 0.15, "crowd_density": 0.15,
        "plaza": 0.3, "custom_hamiltonian": 0.01, "three_dimensions": 1e-6,
        "several_crowds": 0.02, "crossing": 0.15, "hidden_kernel": 0.05,
    }  # fmt: skip
    rooms = "evacuation_two_doors", "evacuation_one_door"
    assert {path.name for path in tmp_path.iterdir()} == {"forward_game", "toll", *rooms, *bounds}
    two, one = (json.loads((tmp_path / n / "summary.json").read_text()) for n in rooms)
    assert all("discretisation error is" in text for text in two["warnings"] + one["warnings"])
    assert one["egress"]["90"]["value"] == pytest.approx(54 / (0.8 * 1.225), rel=0.05)
    assert two["egress"]["90"]["value"] < one["egress"]["90"]["value"] / 2
    for name, bound in bounds.items():
        assert json.loads((tmp_path / name / "summary.json").read_text())["obstacle_error"] < bound
        assert (tmp_path / name / "obstacle.png").exists()


@pytest.mark.slow
def test_the_papers_experiments_run_and_resume(tmp_path):
    words = sys.executable, ROOT / "demos" / "reproduce_paper.py", "--quick", "-o", tmp_path
    run(*words)
    folder = tmp_path / "paper-quick"
    assert (
        len(list(folder.glob("*.png"))) == 8 and (folder / "iterates-2d" / "iterates.pvd").exists()
    )
    (folder / "runs" / "standard.json").unlink()
    repeated = [line for line in run(*words).stdout.splitlines() if "iterations" in line]
    assert [line.split(":")[0] for line in repeated] == ["standard"]
