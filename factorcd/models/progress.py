"""What the user hears during a fit: a bar or a line now and then, and their callback."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..bars import bar
from ..errors import log
from ..runners.base import Runner
from ..solve import checkpoint
from ..solve.restarts import RestartState
from .checkpointer import Checkpointer

SWEEPS_PER_COPY = 10  # with no store: the most that a lost worker costs, against the traffic of copying


@dataclass
class Watch:
    """Called after each sweep. `verbose` 1 prints a line a second at most, and 2 one for every sweep."""

    verbose: int
    callback: Callable[[dict[str, float]], object] | None
    checkpointer: Checkpointer | None
    runner: Runner
    stopped: bool = False
    _next_line: float = 0.0
    _sweeps: int = 0
    _advance: Callable[[int], object] = bool

    @contextlib.contextmanager
    def showing(self, max_iter: int, starts: int, resumed: RestartState | None) -> Iterator[None]:
        """A bar, unless there are lines. Its time left is the most that the fit can take."""
        done = resumed.restart * max_iter + len(resumed.progress.history) if resumed else 0
        quiet = contextlib.nullcontext(bool)
        with quiet if self.verbose else bar("Fitting", starts * max_iter - done, "sweeps") as self._advance:
            yield

    def __call__(self, now: RestartState) -> bool:
        row, self._sweeps = now.progress.history[-1], self._sweeps + 1
        self._advance(1)
        if self.checkpointer:
            self.checkpointer.note(now)
        elif self._sweeps % SWEEPS_PER_COPY == 0:
            checkpoint.anchor(now, self.runner)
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
