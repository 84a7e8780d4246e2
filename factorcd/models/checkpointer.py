"""A fit's commits to its store: when they are made, and which call may go on from them."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..errors import FactorCDError, StoreError, log
from ..parameters import LATER_DEFAULTS, RUNNING
from ..runners.base import Runner
from ..runners.signals import unwinding_on_sigterm
from ..solve import checkpoint
from ..solve.factorization import Factorization
from ..solve.restarts import RestartState
from ..storage.location import Location
from ..storage.writer import Writer
from .fitted import Chosen, Fitted
from .storing import commit_model, read_model

WORK_PER_COMMIT = 10  # work runs this many times as long as the last commit took, before the next
_QUICK = 0.4  # seconds: Ctrl-C waits for a commit only if they take no longer


class Checkpointer:
    """`about` has the model's name, its settings and a fingerprint of each input."""

    def __init__(self, writer: Writer, about: dict[str, Any], runner: Runner) -> None:
        self._writer, self._runner, self._last = writer, runner, writer.last
        self._pending: RestartState | None = None
        self._took, self._due = math.inf, 0.0
        self.about = about
        if self._last:
            self._refuse_other_call(self._last.meta)
            self._longer = about["settings"]["max_iter"] > self._last.meta["settings"]["max_iter"]

    def finished(self) -> Fitted | None:
        """The stored model, unless this call asks for sweeps that it has not had."""
        if not (self._last and self._last.final):
            return None
        meta = self._last.meta
        if self._longer and (not meta["facts"]["converged"] or meta["settings"]["n_init"] > 1):
            return None
        log.info("%s holds the finished model of this call.", self._writer.location)
        return read_model(self._last)

    def first_choices(self, seed: int, chosen: Chosen | None) -> tuple[int, Chosen | None]:
        """The seed that was first drawn, and what was chosen from the data then; else the given ones."""
        return (
            (self._last.meta["seed"], Chosen(**self._last.meta["chosen"])) if self._last else (seed, chosen)
        )

    def resume(self, problem: Factorization) -> RestartState | None:
        if not (self._last and (descent := self._last.meta["descent"])):
            return None
        if descent["restart"] and self._longer:
            return None  # the earlier starts had fewer sweeps than this call gives them
        sweeps = len(descent["progress"]["history"])
        log.info("Resuming from %s after sweep %d.", self._writer.location, sweeps)
        return checkpoint.unpack(descent, self._last.arrays, problem)

    def note(self, now: RestartState) -> None:
        self._pending = now
        if time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if self._pending is not None:
            began, (descent, arrays) = time.monotonic(), checkpoint.pack(self._pending)
            stored = self._writer.commit(self.about | {"descent": descent}, arrays, self._runner)
            checkpoint.anchor(self._pending, self._runner, stored.arrays)
            self._pending, self._took = None, time.monotonic() - began
            self._due = time.monotonic() + WORK_PER_COMMIT * self._took

    def close(self, fitted: Fitted, now: RestartState) -> Fitted:
        """Commit the finished model. One that ran out of sweeps keeps what a larger `max_iter` needs."""
        goes_on = not (now.progress.converged or now.restart)
        descent, arrays = checkpoint.pack(now) if goes_on else (None, {})
        self._pending = None
        about = self.about | {"descent": descent}
        return read_model(commit_model(self._writer, fitted, about, arrays, self._runner))

    @contextlib.contextmanager
    def guarding(self, seed: int, chosen: Chosen) -> Iterator[None]:
        """Commit the last whole sweep on SIGTERM, on Ctrl-C, and when the user's callback raises."""
        self.about |= {"seed": seed, "chosen": vars(chosen)}
        try:
            with unwinding_on_sigterm():
                yield
        except FactorCDError:  # the disk or the workers have failed, and would fail a commit
            raise
        except BaseException as error:
            if self._took < _QUICK or not isinstance(error, KeyboardInterrupt):
                with contextlib.suppress(Exception):  # the last commit stands, and `error` is the news
                    self.commit()
            raise

    def _refuse_other_call(self, stored: dict[str, Any]) -> None:
        if not stored.get("inputs"):
            raise _other_call(self._writer.location, "a saved model")
        shorter = stored["settings"]["max_iter"] > self.about["settings"]["max_iter"]
        free = RUNNING if shorter else (*RUNNING, "max_iter")
        theirs = {"model": stored["model"], **stored["settings"], **stored["inputs"]}
        ours = {"model": self.about["model"], **self.about["settings"], **self.about["inputs"]}
        defining = {name: value for name, value in ours.items() if name not in free}
        refuse_differences(self._writer.location, "a fit", theirs, defining, self.about["inputs"])


def refuse_differences(
    where: Location,
    what: str,
    theirs: Mapping[str, Any],
    ours: Mapping[str, Any],
    fingerprints: Collection[str],
) -> None:
    """Only the call that began some work may go on with it."""
    for name, value in ours.items():
        if (stored := theirs.get(name, LATER_DEFAULTS.get(name))) != value:
            change = f"{name}={stored!r} where this call has {value!r}"
            raise _other_call(where, f"{what} with {f'other {name}' if name in fingerprints else change}")


def _other_call(where: Location, holds: str) -> StoreError:
    return StoreError(
        f"{where} holds {holds}. Nothing was changed. "
        "Repeat the earlier call to resume it, or give another path."
    )
