"""What each command does. Solvers are imported only once the input has passed its checks."""

from pathlib import Path

from femfg.cli.example import example as example
from femfg.cli.failure import open_channel
from femfg.cli.progress import Progress
from femfg.cli.run import forecast as forecast
from femfg.cli.run import run
from femfg.cli.sample import sample as sample


def solve(case_file: Path, folder: Path, overrides: list[str], resume: bool) -> int:
    return run(case_file, folder, overrides, resume, inverting=False)


def invert(case_file: Path, folder: Path, overrides: list[str], resume: bool) -> int:
    return run(case_file, folder, overrides, resume, inverting=True)


def plot(folder: Path) -> int:
    open_channel()
    from femfg.plots.gallery import Gallery, needs_scene
    from femfg.plots.pool import RenderPool
    from femfg.results.folder import load
    from femfg.results.lock import writing
    from femfg.runtime.parallel import WORLD

    contents = load(folder, WORLD)
    with (
        writing(folder, WORLD),
        Progress(WORLD.rank == 0) as progress,
        RenderPool(scenes=needs_scene(contents)) as pool,
    ):
        gallery = Gallery(contents, pool, pictures=True, animation=True, report=True)
        paths = [*gallery.write_pictures(folder), gallery.write_report(folder)]
        progress.say("\n".join(map(str, paths)))
    return 0
