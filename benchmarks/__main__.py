"""Print benchmarks as Markdown tables. A group takes an hour, or "quick" ten minutes."""

import argparse
import os
from pathlib import Path

# One core each, for the baseline as well. This must come before NumPy.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from benchmarks import (
    accuracy,
    bodies,
    commands,
    crowds,
    designs,
    diffusion,
    doors,
    error_bars,
    features,
    gallery,
    gates,
    helpers,
    mcmc,
    measured,
    populations,
    precision,
    queues,
    random_combinations,
    random_fits,
    random_rooms,
    rooms,
    scale,
    series,
    solution_errors,
    speed,
    waiting,
    wider_fits,
    winds,
)

#: The figures of docs/performance.md, which need a quiet machine, and those of docs/accuracy.md.
GROUPS = {
    "performance": [
        *speed.BENCHMARKS,
        *commands.BENCHMARKS,
        *waiting.BENCHMARKS,
        *features.BENCHMARKS,
        *helpers.BENCHMARKS,
        *scale.BENCHMARKS,
        *precision.BENCHMARKS,
        solution_errors.estimate_cost,
        *gallery.COSTS,
    ],
    "quick": [
        speed.against_baseline,
        commands.against_release,
        waiting.against_newton,
        waiting.band_cost,
        scale.time_step,
    ],
    "accuracy": [
        *accuracy.BENCHMARKS,
        *error_bars.BENCHMARKS,
        *random_fits.BENCHMARKS,
        *diffusion.BENCHMARKS,
        *mcmc.BENCHMARKS,
        *crowds.BENCHMARKS,
        *solution_errors.BENCHMARKS,
        *gallery.BENCHMARKS,
        *random_combinations.BENCHMARKS,
        *wider_fits.BENCHMARKS,
        *designs.BENCHMARKS,
        *winds.BENCHMARKS,
        *doors.BENCHMARKS,
        *random_rooms.BENCHMARKS,
        *bodies.BENCHMARKS,
        *queues.BENCHMARKS,
        *rooms.BENCHMARKS,
        *series.BENCHMARKS,
        *populations.BENCHMARKS,
    ],
    "measured": [
        *measured.BENCHMARKS,
        crowds.bottleneck,
        *gates.BENCHMARKS,
        populations.counterflow,
    ],
}
BENCHMARKS = {function.__name__: function for group in GROUPS.values() for function in group}


def spell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.3g}"
    return str(value)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*GROUPS, *BENCHMARKS]))
    parser.add_argument("-o", dest="folder", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--measured", type=Path, metavar="FOLDER", help=measured.__doc__)
    options = parser.parse_args()
    if unknown := set(options.names) - {*GROUPS, *BENCHMARKS}:
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    names = options.names or ["performance", "accuracy", *["measured"] * bool(options.measured)]
    chosen = [function for name in names for function in GROUPS.get(name) or [BENCHMARKS[name]]]
    if not options.measured and set(chosen) & set(GROUPS["measured"]):
        parser.error("benchmarks on measured crowds need --measured FOLDER")
    options.folder.mkdir(parents=True, exist_ok=True)
    for benchmark in chosen:
        folders = [options.folder, *[options.measured] * (benchmark in GROUPS["measured"])]
        name = benchmark.__name__
        lines = [f"## {name}", "", benchmark.__doc__ or "", ""]
        print("\n".join(lines), flush=True)
        for number, row in enumerate(benchmark(*folders)):
            table = [list(row), ["---"] * len(row)] * (number == 0) + [map(spell, row.values())]
            lines += (text := [f"| {' | '.join(cells)} |" for cells in table])
            print("\n".join(text), flush=True)
        print()
        (options.folder / f"{name}.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
