"""What each command does. Solvers are imported only once the input has passed its checks."""

import sys
from pathlib import Path

from femfg.cli.failure import launcher_rank, open_channel
from femfg.cli.progress import Progress
from femfg.cli.run import run
from femfg.cli.sample import sample as sample
from femfg.errors import InputError

_EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name: str | None, folder: Path | None) -> int:
    cases = {case.parent.name: case for case in sorted(_EXAMPLES.glob("*/case.toml"))}
    if launcher_rank():
        return 0
    if name is None:
        width = max(map(len, cases)) + 2
        for title, case in cases.items():
            print(f"{title:{width}}{case.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
        return 0
    if name not in cases:
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(cases)}.")
    folder = folder or Path(name)
    sources = [source for source in cases[name].parent.iterdir() if source.is_file()]
    files = {folder / source.name: source.read_bytes() for source in sources}
    if folder.resolve().name == "bottleneck":
        files[folder / "__init__.py"] = Path(__file__).with_name("step_aside.txt").read_bytes()
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise InputError(
                f"{target}: this file differs from the example's. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in files.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder."
        ) from None
    print(f"Now run: femfg invert {folder / 'case.toml'} -o {folder / 'results'}", file=sys.stderr)
    return 0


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
