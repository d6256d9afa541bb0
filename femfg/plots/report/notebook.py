"""What Jupyter shows of a run: a line of progress that is rewritten in place, and the result."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

from femfg.activity import listening
from femfg.plots.report.findings import Summary, iteration_line
from femfg.plots.report.page import data_url, opening

#: The line is rewritten at most this often, in seconds. Jupyter drops floods of messages.
_PAUSE = 0.1
_STYLE = """
.femfg th, .femfg td { text-align: left !important; }
.femfg .warning, .femfg .failed { color: #c25400; }
.femfg img { max-width: 100%; max-height: 40em; object-fit: contain; }
"""


def card(summary: Summary, png: bytes | None) -> str:
    picture = f'<img src="{data_url(png)}" alt="The result">' if png else ""
    return f'<div class="femfg"><style>{_STYLE}</style>{opening(summary)}{picture}</div>'


def followed_in_notebooks[**P, T](run: Callable[P, T]) -> Callable[P, T]:
    """In Jupyter, show the progress of a run that is given no `progress` of its own."""

    @functools.wraps(run)
    def followed(*arguments: Any, **options: Any) -> T:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if options.get("progress") or not hasattr(shell, "kernel"):
            return run(*arguments, **options)
        line = _Line()
        options["progress"] = lambda record: line.show(iteration_line(record))
        try:
            with listening(line.show):
                return run(*arguments, **options)
        finally:
            line.clear()

    return followed


class _Line:
    def __init__(self) -> None:
        display: Any = sys.modules["IPython"].display.display
        self._handle = display({"text/plain": "Setting up"}, raw=True, display_id=True)
        self._activity, self._due = "", 0.0

    def show(self, text: str) -> None:
        activity, now = text.split()[0], time.monotonic()
        if activity != self._activity or now > self._due:
            self._activity, self._due = activity, now + _PAUSE
            self._handle.update({"text/plain": text}, raw=True)

    def clear(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
