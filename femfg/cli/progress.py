"""Progress on standard error: a live display on a terminal, and plain lines in a log."""

import math
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from femfg.activity import alerting, listening
from femfg.plots.report.findings import findings, iteration_line

#: In a log, the steps of one activity are at least this many seconds apart.
_PAUSE = 2.0


class Progress:
    """While it is entered, it shows all that is announced. Only one rank should be `speaking`."""

    def __init__(self, speaking: bool) -> None:
        self._speaking, self._status, self._exits = speaking, None, ExitStack()
        #: When each activity was last logged.
        self._logged: dict[str, float] = {}
        if speaking and sys.stderr.isatty():
            from rich.console import Console

            self._status = Console(stderr=True, highlight=False, markup=False).status("Setting up")

    def __enter__(self) -> Self:
        self._exits.enter_context(listening(self.show))
        self._exits.enter_context(alerting(lambda warning: self.say(f"warning: {warning}")))
        if self._status:
            self._exits.enter_context(self._status)
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def say(self, text: str) -> None:
        if self._speaking:
            print(text, file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        """What is going on now."""
        activity, now = text.partition(":")[0], time.monotonic()
        if self._status:
            from rich.text import Text

            self._status.update(Text(text))  # A plain string would be read as markup.
        elif now > self._logged.get(activity, -math.inf) + _PAUSE:
            self._logged[activity] = now
            self.say(text)

    def iteration(self, record: dict[str, Any]) -> None:
        (self.show if self._status else self.say)(iteration_line(record))

    def summary(self, summary: dict[str, Any], folder: Path) -> None:
        lines = [f"note: {note}" for note in summary["notes"]]
        if summary["converged"]:
            lines.append(
                f"Converged in {summary['iterations']} iterations and {summary['seconds']:.3g} s."
            )
        lines += [f"  {topic}: {finding}" for topic, finding in findings(summary)]
        lines += [f"warning: {warning}" for warning in summary["warnings"]]
        lines.append(f"Summary:  {folder / 'summary.json'}")
        lines += [
            f"ParaView: {folder / n / 'solution.pvd'}" for n in summary.get("experiments", [""])
        ]
        self.say("\n".join(lines))
