"""What the user hears during a fit: a line now and then, and their callback."""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..errors import log
from ..solve.restarts import RestartState
from .checkpointer import Checkpointer


@dataclass
class Watch:
    """Called after each sweep. `verbose` 1 prints a line a second at most, and 2 one for every sweep."""

    verbose: int
    callback: Callable[[dict[str, float]], object] | None
    checkpointer: Checkpointer | None
    stopped: bool = False
    _next_line: float = 0.0

    def __call__(self, now: RestartState) -> bool:
        row = now.progress.history[-1]
        if self.checkpointer:
            self.checkpointer.note(now)
        if self.verbose > 1 or (self.verbose and time.monotonic() >= self._next_line):
            self._next_line = time.monotonic() + 1
            start = f"start {now.restart + 1}, " if now.restart else ""
            shown = [name for name in row if name not in ("sweep", "seconds")]
            figures = ", ".join(f"{name} {row[name]:.6g}" for name in shown)
            say(f"{start}sweep {row['sweep']}: {figures} ({row['seconds']:.2f} s)")
        self.stopped = self.callback is not None and bool(self.callback(dict(row)))
        return self.stopped


def say(line: str) -> None:
    """Through the log if someone listens to it; asking for `verbose` must not need logging set up."""
    if log.isEnabledFor(logging.INFO) and log.hasHandlers():
        log.info("%s", line)
    else:
        print(line, file=sys.stderr)
