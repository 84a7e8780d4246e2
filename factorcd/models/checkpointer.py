"""A fit's commits to its store: when they are made, and which call may go on from them."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from ..errors import FactorCDError, StoreError, log
from ..runners.base import Runner
from ..runners.signals import unwinding_on_sigterm
from ..solve import checkpoint
from ..solve.checkpoint import Standing
from ..solve.shards import Shards
from ..storage.writer import Writer
from .fitted import Fitted
from .settings import defining
from .storing import commit_model, read_model

_WORK_PER_COMMIT = 10  # sweeps run this many times as long as the last commit took, before the next
_QUICK = 0.4  # seconds: Ctrl-C waits for a commit only if they take no longer


class Journal:
    """`about` has the model's name, its settings and a fingerprint of each input."""

    def __init__(self, writer: Writer, about: dict[str, Any], runner: Runner) -> None:
        self._writer, self._runner, self._last = writer, runner, writer.last
        self._pending: Standing | None = None
        self._took, self._due = math.inf, 0.0
        self.about = about
        if self._last:
            self._refuse_other_call(self._last.meta)
            self.about |= {name: self._last.meta[name] for name in ("seed", "chosen")}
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

    def standing(self, shards: Shards) -> Standing | None:
        if not (self._last and (descent := self._last.meta["descent"])):
            return None
        if descent["restart"] and self._longer:
            return None  # the earlier starts had fewer sweeps than this call gives them
        log.info(
            "Resuming from %s after sweep %d.", self._writer.location, len(descent["progress"]["history"])
        )
        return checkpoint.unpack(descent, self._last.arrays, shards)

    def note(self, standing: Standing) -> None:
        self._pending = standing
        if time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if self._pending is not None:
            began, (descent, arrays) = time.monotonic(), checkpoint.pack(self._pending)
            self._writer.commit(self.about | {"descent": descent}, arrays, self._runner)
            self._pending, self._took = None, time.monotonic() - began
            self._due = time.monotonic() + _WORK_PER_COMMIT * self._took

    def close(self, fitted: Fitted, standing: Standing) -> Fitted:
        """Commit the finished model. One that ran out of sweeps keeps what a larger `max_iter` needs."""
        goes_on = not (standing.progress.converged or standing.restart)
        descent, arrays = checkpoint.pack(standing) if goes_on else (None, {})
        self._pending = None
        return read_model(
            commit_model(self._writer, fitted, self.about | {"descent": descent}, arrays, self._runner)
        )

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Commit the last whole sweep on SIGTERM, on Ctrl-C, and when the user's callback raises."""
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
            difference = "a saved model"
        else:
            theirs, ours = (
                {"model": each["model"], **defining(each["settings"])} for each in (stored, self.about)
            )
            if stored["settings"]["max_iter"] > self.about["settings"]["max_iter"]:
                theirs["max_iter"], ours["max_iter"] = (
                    each["settings"]["max_iter"] for each in (stored, self.about)
                )
            changed = [
                f"{name}={theirs.get(name)!r} where this call has {value!r}"
                for name, value in ours.items()
                if theirs.get(name) != value
            ]
            changed += [
                f"other {name}"
                for name, value in self.about["inputs"].items()
                if stored["inputs"][name] != value
            ]
            if not changed:
                return
            difference = f"a fit with {changed[0]}"
        raise StoreError(
            f"{self._writer.location} holds {difference}. Nothing was changed. "
            "Repeat the earlier call to resume it, or give another path."
        )
