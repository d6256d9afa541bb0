"""Run every demo, from the simplest to the largest."""

import runpy
from pathlib import Path

from options import parse, say

DEMOS = (
    *("forward_game", "paper_inversions", "noisy_sensors", "crowd_density"),
    *(
        "several_crowds",
        "hidden_kernel",
        "toll",
        "crossing",
        "plaza",
        "evacuation",
        "custom_hamiltonian",
        "three_dimensions",
    ),
)

if __name__ == "__main__":
    parse(__doc__)
    for name in DEMOS:
        say(f"== {name}")
        runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
