"""The workers of a Dask cluster that are fit to run our tasks, as they come and go."""

import math
import time
from collections.abc import Callable
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from .. import __version__
from ..errors import FactorCDError, InputError, log, warn
from . import worker

_PATIENCE = "factorcd.worker-timeout"  # in Dask's configuration
_HEARD: set[str] = set()


class Roster:
    """An unfit worker stops the call at its start. One that joins later is left out, with a warning."""

    def __init__(self, client: Any, limit: int | None) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(
                f"client is {client!r}. Give a synchronous distributed.Client, or None for threads."
            )
        self._client, self._limit = client, limit
        self.threads: dict[str, int] = {}  # by address
        self.memory: dict[str, tuple[int, int]] = {}  # each one's budget, and the bytes that it takes
        self._needs: list[tuple[Callable[[], bool], str]] = []
        self._refused: set[str] = set()
        self._seen = -math.inf
        if self._ask(client.run_on_scheduler, _version_probe()) is None:
            raise FactorCDError(f"The scheduler lacks factorcd. Install version {__version__} there.")
        client.subscribe_topic(worker.TOPIC, _repeat_once)
        self.refresh()

    def refresh(self, older_than: float = 0) -> None:
        """See who is there, unless we have within so many seconds. With no one, wait a stated time."""
        if time.monotonic() - self._seen < older_than:
            return
        patience = float(parse_timedelta(dask.config.get(_PATIENCE, "60s")))
        deadline = None
        while True:
            present = self._ask(self._client.nthreads)
            if new := sorted(present.keys() - self.memory.keys() - self._refused):
                self._admit(new)
            self.threads = {name: present[name] for name in sorted(present) if name in self.memory}
            if self.threads:
                self._seen = time.monotonic()
                return
            if deadline is None:
                deadline = time.monotonic() + patience
                log.warning(f"The cluster has no workers. Waiting up to {patience:g} s for one.")
            if time.monotonic() > deadline:
                raise FactorCDError(
                    f"The cluster has had no workers for {patience:g} s. Start some and run this again: "
                    "a fit with a store resumes from its last commit. "
                    f"To wait longer, set {_PATIENCE} in Dask's configuration."
                )
            time.sleep(0.1)

    def failing(self, test: Callable[[], bool]) -> list[str]:
        """The workers on which `test()` is false. If there are none, it must hold on later ones too."""
        failed = [name for name, answer in self._run(list(self.threads), test).items() if answer is not True]
        if not failed:
            self._needs.append((test, "cannot see the files that the other workers share"))
        return failed

    def _admit(self, names: list[str]) -> None:
        faults = {
            name: f"has factorcd {found}" if isinstance(found, str) else "cannot import factorcd"
            for name, found in self._run(names, _version_probe()).items()
            if found != __version__
        }
        for test, fault in self._needs:
            answers = self._run([name for name in names if name not in faults], test)
            faults |= {name: fault for name, answer in answers.items() if answer is not True}
        fit = [name for name in names if name not in faults]
        reports = self._run(fit, worker.prepare, self._limit, worker.process_id())
        faults |= {name: f"fails with {got!r}" for name, got in reports.items() if isinstance(got, Exception)}
        for name, fault in faults.items():
            message = f"Worker {name} {fault}. Each needs factorcd {__version__} and the same shared folders."
            if not self.memory:
                raise FactorCDError(message)
            warn(f"{message} This one is left out.")
            self._refused.add(name)
        self.memory |= {name: report for name, report in reports.items() if name not in faults}

    def _run(self, names: list[str], function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Each worker's answer or error. One that has just died gives none."""
        if not names:
            return {}
        answers = self._ask(self._client.run, function, *args, workers=names, on_error="return")
        return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}

    def _ask(self, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        lost = "The Dask client is closed, or has lost its scheduler. Connect anew and run this again."
        if self._client.status != "running":
            raise FactorCDError(lost)
        try:
            return method(*args, **options)
        except OSError as error:
            raise FactorCDError(lost) from error


def _version_probe() -> Callable[[], str | None]:
    def version() -> str | None:  # a nested function is sent whole, so it runs where the package is not
        try:
            return str(__import__("factorcd").__version__)
        except (ImportError, AttributeError):
            return None

    return version


def _repeat_once(event: tuple[float, str]) -> None:
    if (message := event[1]) not in _HEARD:
        _HEARD.add(message)
        log.warning(message)
