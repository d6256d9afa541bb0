"""femfg invert with several cases."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from femfg.cli.failure import launcher_rank, open_channel
from femfg.cli.progress import Progress
from femfg.cli.ranks import on_the_ranks
from femfg.cli.run import running
from femfg.errors import InputError, NotConvergedError, named
from femfg.plots.pool import RenderPool

if TYPE_CHECKING:
    from femfg.data.problem import Problem
    from femfg.session import Session


def invert_jointly(case_files: list[Path], folder: Path, overrides: list[str], resume: bool) -> int:
    open_channel()
    from femfg.case.case_file import read_task
    from femfg.case.series import series_faults

    files, cases, faults = _by_name(case_files), {}, []
    for name, file in files.items():
        try:
            cases[name] = read_task(file, overrides, inverting=True)
        except InputError as error:
            faults.append(str(error))
    if faults := faults or list(series_faults(cases)):
        raise InputError("\n".join(faults))
    from femfg.data.inputs import load_problem

    problems = {}
    with Progress(not launcher_rank()):
        for name, case in cases.items():
            with named(name):
                problems[name] = load_problem(case, inverting=True)
    with RenderPool(2, any(problem.domain.dimension > 1 for problem in problems.values())) as pool:
        return on_the_ranks(problems.values(), partial(_run, problems, folder, resume, pool))


def _by_name(files: list[Path]) -> dict[str, Path]:
    """That of the file; or of its folder, where several files have one name."""
    stems = Counter(file.stem for file in files)
    names = [file.resolve().parent.name if stems[file.stem] > 1 else file.stem for file in files]
    for name, count in Counter(names).items():
        if count > 1 or not name:
            raise InputError(
                f"{files[names.index(name)]}: each case gets a result folder with the name of its "
                "file, but this one has none of its own. Give each case once, and rename the files."
            )
    return dict(zip(names, files, strict=True))


def _run(
    problems: Mapping[str, "Problem"],
    folder: Path,
    resume: bool,
    pool: RenderPool,
    session: "Session",
) -> int:
    from femfg.plots.gallery import draw_series
    from femfg.results import series
    from femfg.runs.invert import invert_problems

    with (
        series.reserved(folder, problems, session.comm),
        running(session, problems, folder, resume) as run,
    ):
        session, checkpoints, progress = run
        try:
            solutions = invert_problems(problems, session)
        except NotConvergedError as error:
            if (solutions := error.solution) is None:
                raise
            checkpoints.write()
        for solution in solutions.values():
            solution.summary["checkpoint_seconds"] = checkpoints.seconds
        summary = series.joint_summary({name: each.summary for name, each in solutions.items()})
        parts = {name: each._contents for name, each in solutions.items()}
        series.save(parts, summary, folder, session.comm)
        report = draw_series(folder, summary, parts, pool)
        progress.summary(summary, folder)
        progress.say(f"Report:   {report}")
        if summary["converged"]:
            checkpoints.discard()
    return 0 if summary["converged"] else 3
