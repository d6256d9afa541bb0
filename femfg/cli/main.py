"""The femfg command: its arguments, and the way from a failure to an exit status."""

import argparse
import ctypes
import gc
from collections.abc import Sequence
from pathlib import Path

_EXIT = "Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else."
_SAMPLED = (
    "obstacle",
    "obstacle_std",
    "value",
    "density",
    "density_std",
    "velocity",
    "terminal_rate",
    "tracks",
)
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_RUNS = {
    "solve": "solve the game",
    "invert": "recover the obstacle and the parameters from data",
    "forecast": "solve another case with what a fit found",
    "optimize": "choose the unknown parameters so that the game minimises a number",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    if argv is None and arguments["command"] in _RUNS:
        gc.disable()  # Until the solvers are imported: all that they make is there to stay.
        _keep_freed_memory()
    from femfg.cli import failure, signals

    try:
        if argv is None:
            signals.interrupt_on_request()
        from femfg.cli import commands

        return int(getattr(commands, arguments.pop("command"))(**arguments))
    except (Exception, KeyboardInterrupt) as error:
        return failure.report(signals.cause_of(error))
    finally:
        if argv is None:  # The process ends here, and need not first search itself for garbage.
            gc.freeze()


def _keep_freed_memory() -> None:
    """glibc returns each large array to the system, which then clears every page of the next one.

    That takes a quarter of a large run. The setting lasts, so only the command's process makes it.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="femfg",
        description="Solve a mean field game, or recover its obstacle from data.",
        epilog=f"Start with: femfg example hills2d. Run under mpirun for more cores. {_EXIT}",
    )
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the version and exit",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    example = command("example", "list the bundled cases, or write one with its data")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="default: NAME")
    example.add_argument(
        "--measured", type=Path, metavar="FOLDER",
        help="use the archive's measured tracks from this folder, in place of simulated ones",
    )  # fmt: skip

    for name, text in _RUNS.items():
        run, forecast = command(name, text), name == "forecast"
        run.epilog, default = _EXIT, "forecast" if forecast else "results"
        if forecast:
            run.add_argument("found", type=Path, metavar="DIR", help="the result folder of a fit")
        run.add_argument(
            "case_file", type=Path, metavar="CASE", nargs="+" if name == "invert" else None,
            help="the TOML case file" + "; several are fitted together" * (name == "invert"),
        )  # fmt: skip
        run.add_argument(
            "-o", "--output", dest="folder", type=Path, default=Path(default),
            metavar="OUT" if forecast else "DIR", help=f"the result folder (default: {default})",
        )  # fmt: skip
        run.add_argument(
            "--set", dest="overrides", action="append", default=[], metavar="TABLE.KEY=VALUE",
            help="override a key of the case; data.KEY sets all data blocks, data[2].KEY one",
        )  # fmt: skip
        if name == "optimize":
            run.add_argument(
                "--minimize", dest="objective", required=True, metavar="NAME",
                help="an aggregate, which is integrated over time, or mean_cost",
            )  # fmt: skip
        if forecast:
            run.add_argument(
                "--draws", type=int, default=50, metavar="N", help="for the band (default: 50)"
            )
            run.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
        else:
            run.add_argument("--resume", action="store_true", help="continue from DIR's checkpoint")

    sample = command("sample", "write a field, or simulated agents, as a file that [[data]] reads")
    sample.add_argument("folder", type=Path, metavar="DIR")
    sample.add_argument(
        "field", metavar="FIELD", help=f"{', '.join(_SAMPLED)}; or an unknown field g, or g_std"
    )
    sample.add_argument("--time", type=float, metavar="T", help="default: 0; T for the density")
    sample.add_argument("--population", metavar="NAME", help="one of several; default: all")
    where = sample.add_mutually_exclusive_group()
    where.add_argument("--grid", metavar="N[,N[,N]]", help="the points i/N of the box")
    where.add_argument("--points", type=Path, metavar="FILE", help="a table of coordinates")
    sample.add_argument(
        "--noise", type=float, default=0.0, metavar="LEVEL",
        help="add Gaussian noise of this standard deviation, as a fraction of the RMS",
    )  # fmt: skip
    sample.add_argument("--agents", type=int, metavar="N", help="for tracks: how many agents")
    sample.add_argument(
        "--interval", type=float, metavar="DT", help="for tracks: the time between two positions"
    )
    sample.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    sample.add_argument(
        "-o",
        "--output",
        dest="target",
        type=Path,
        required=True,
        metavar="FILE",
        help="CSV, or by its ending NetCDF (.nc) or Parquet (.parquet)",
    )

    plot = command("plot", "draw the figures and the animation of a result")
    plot.add_argument("folder", type=Path, metavar="DIR")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        import femfg

        print(f"femfg {femfg.__version__}")
        parser.exit()
