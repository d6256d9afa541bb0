"""What each command does. Solvers are imported only once the input has passed its checks."""

from pathlib import Path

from femfg.cli.example import example as example
from femfg.cli.failure import open_channel
from femfg.cli.joint import invert_jointly
from femfg.cli.progress import Progress
from femfg.cli.run import forecast as forecast
from femfg.cli.run import run
from femfg.cli.sample import sample as sample


def solve(case_file: Path, folder: Path, overrides: list[str], resume: bool) -> int:
    return run(case_file, folder, overrides, resume, inverting=False)


def invert(case_file: list[Path], folder: Path, overrides: list[str], resume: bool) -> int:
    if len(case_file) > 1:
        return invert_jointly(case_file, folder, overrides, resume)
    return run(case_file[0], folder, overrides, resume, inverting=True)


def optimize(
    case_file: Path, folder: Path, overrides: list[str], resume: bool, objective: str
) -> int:
    return run(case_file, folder, overrides, resume, inverting=False, objective=objective)


def plot(folder: Path) -> int:
    open_channel()
    from femfg.plots.gallery import Gallery, draw_series, needs_scene
    from femfg.plots.pool import RenderPool
    from femfg.results.files import read_json
    from femfg.results.folder import SUMMARY
    from femfg.results.lock import writing
    from femfg.results.series import load
    from femfg.runtime.parallel import WORLD

    contents = load(folder, WORLD)
    with (
        writing(folder, WORLD),
        Progress(WORLD.rank == 0) as progress,
        RenderPool(scenes=needs_scene(contents)) as pool,
    ):
        if contents.of_series:
            parts = {name: load(folder / name, WORLD) for name in contents.summary["experiments"]}
            summary = read_json(folder / SUMMARY)
            progress.say(str(draw_series(folder, summary, parts, pool, animation=True)))
            return 0
        gallery = Gallery(contents, pool, pictures=True, animation=True, report=True)
        paths = [*gallery.write_pictures(folder), gallery.write_report(folder)]
        progress.say("\n".join(map(str, paths)))
    return 0
