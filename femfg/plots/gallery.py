"""All the pictures of a result, and its report: every rank samples, and rank 0 draws."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.case.case_file import write_case
from femfg.data.records import recovered
from femfg.plots.pool import RenderPool
from femfg.plots.report.page import SECTIONS, report_page
from femfg.plots.report.series_page import series_page
from femfg.plots.sampling import sample_views
from femfg.plots.views import Picture
from femfg.results.contents import Contents
from femfg.results.files import atomic
from femfg.results.folder import REPORT, place_for
from femfg.runtime.parallel import on_root

_ANIMATIONS = {"density": "crowd.gif", "obstacle": "obstacle.gif"}


class Gallery:
    """Making it sets the pool to work. All ranks must make it and call its methods."""

    def __init__(
        self,
        contents: Contents,
        pool: RenderPool,
        *,
        pictures: bool = False,
        animation: bool = False,
        report: bool = False,
    ) -> None:
        self._contents = contents
        self._tasks: dict[str, Callable[[], Any]] = {}
        self._done: dict[str, Any] = {}
        views = sample_views(contents)
        if contents.space.comm.rank > 0:
            return
        self._names = [name for name in views.pictures if pictures or name in SECTIONS]
        scene = []
        if needs_scene(contents):
            found = views.obstacles[0].found
            found = np.log(found.clip(min=1e-6 * np.nanmax(found))) if views.positive else found
            scene = [pool.render("femfg.plots.scene:render", found, views.domain.size)]
        if animation and not contents.stationary:
            for field in views.films:
                task = pool.draw("femfg.plots.animation:gif", views, field)
                self._tasks[_ANIMATIONS[field]] = task
        # The obstacle waits for its scene, so it comes last.
        for name in sorted(self._names, key=lambda name: name == "obstacle"):
            extra = scene if name == "obstacle" else []
            self._tasks[name] = pool.draw("femfg.plots.tasks:picture", views, name, *extra)
        if report:
            self._tasks["films"] = pool.draw("femfg.plots.report.slider:sliders", views)

    def write_pictures(self, folder: Path) -> list[Path]:
        def write() -> list[Path]:
            folder.mkdir(parents=True, exist_ok=True)
            paths = [_write(folder, f"{name}.png", self._get(name).png) for name in self._names]
            films = [name for name in _ANIMATIONS.values() if name in self._tasks]
            return paths + [_write(folder, name, self._get(name)) for name in films]

        return on_root(self._contents.space.comm, write)

    def write_report(self, folder: Path) -> Path:
        def write() -> Path:
            case, pictures = self._contents.case, self.pictures()
            text = case if isinstance(case, str) else write_case(case, folder)
            page = report_page(self._contents.summary, pictures, self._get("films"), text)
            return _write(folder, REPORT, page.encode(errors="replace"))

        return on_root(self._contents.space.comm, write)

    def pictures(self) -> dict[str, Picture]:
        """On rank 0."""
        return {name: self._get(name) for name in self._names}

    def _get(self, name: str) -> Any:
        if name not in self._done:
            announce(f"Drawing: {len(self._done) + 1} of {len(self._tasks)}")
            self._done[name] = self._tasks[name]()
        return self._done[name]


def draw_series(
    folder: Path, summary: dict[str, Any], parts: Mapping[str, Contents], pool: RenderPool,
    animation: bool = False,
) -> Path:  # fmt: skip
    """The pictures and the report of each experiment, and the joint report, whose path it gives."""
    galleries, comm = {}, next(iter(parts.values())).space.comm
    for name, contents in parts.items():
        galleries[name] = Gallery(contents, pool, pictures=True, animation=animation, report=True)
    for name, gallery in galleries.items():
        gallery.write_pictures(folder / name)
        gallery.write_report(folder / name)

    def write() -> Path:
        page = series_page(summary, {name: each.pictures() for name, each in galleries.items()})
        return _write(folder, REPORT, page.encode(errors="replace"))

    return on_root(comm, write)


def needs_scene(contents: Contents) -> bool:
    """Whether the picture of the obstacle has a view by PyVista."""
    still = len(contents.fields["obstacle"]) == 1
    return recovered(contents.summary) and still and contents.space.domain.dimension > 1


def _write(folder: Path, name: str, content: bytes) -> Path:
    with atomic(path := place_for(folder, name)) as file:
        file.write(content)
    return path
