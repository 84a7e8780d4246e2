"""What we ask of a Dask scheduler: which workers can take our tasks, and why a task does not move."""

import contextlib
import math
import time
import uuid
from collections.abc import Callable
from typing import Any, NoReturn

import dask
from dask.utils import key_split, parse_timedelta
from distributed import Client, secede

from .. import __version__
from ..errors import FactorCDError, InputError, log, warn
from . import worker

NO_SCHEDULER = "The Dask client is closed, or has lost its scheduler. Connect anew and run this again."
_PATIENCE = "factorcd.worker-timeout"  # in Dask's configuration
_CALL = "factorcd-call"
_FRESH = 0.25  # seconds for which a list of the workers is good
_SILENT = 10  # seconds without a heartbeat after which a worker is not taken to be working
_HEARD: set[str] = set()


def patience() -> float:
    return float(parse_timedelta(dask.config.get(_PATIENCE, "60s")))


class Roster:
    """An unfit worker stops the call at its start. One that joins later is left out, with a warning."""

    def __init__(self, client: Any, limit: int | None) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(
                f"client is {client!r}. Give a synchronous distributed.Client, or None for threads."
            )
        self._client, self._limit = client, limit
        self.threads: dict[str, int] = {}  # of those that are not paused, by address
        self.memory: dict[str, tuple[int, int]] = {}  # each one's budget, and the bytes that it takes
        self._needs: list[Callable[[], bool]] = []
        self._refused: set[str] = set()
        self._seen = -math.inf
        if self._ask(client.run_on_scheduler, _version_probe()) is None:
            raise FactorCDError(f"The scheduler lacks factorcd. Install version {__version__} there.")
        client.subscribe_topic(worker.TOPIC, _repeat_once)
        _give_up_own_thread()
        # It stands for this call: an adaptive cluster starts a worker for it, and other calls count it.
        self._token = client.submit(int, key=f"{_CALL}-{uuid.uuid4().hex}")
        try:
            self.refresh()
            self._await_token()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._token.release()

    def refresh(self) -> None:
        """See who is there, unless we just have. With no one, wait a stated time."""
        deadline = None
        while time.monotonic() - self._seen > _FRESH:
            present = self._ask(self._client.sync, self._running)
            if new := sorted(present.keys() - self.memory.keys() - self._refused):
                self._admit(new)
            if threads := {name: present[name] for name in self.memory if name in present}:
                self.threads, self._seen = threads, time.monotonic()
                return
            if deadline is None:
                deadline = time.monotonic() + patience()
                log.warning(f"The cluster has no workers that run. Waiting up to {patience():g} s for one.")
            if time.monotonic() > deadline:
                self.give_up(f"The cluster has had no workers for {patience():g} s, or only paused ones.")
            time.sleep(0.1)

    def give_up(self, reason: str) -> NoReturn:
        raise FactorCDError(
            f"{reason} See to the workers and run this again: a fit with a store resumes from its last "
            f"commit. To wait longer, set {_PATIENCE} in Dask's configuration."
        )

    def calls(self) -> int:
        """Our calls that use this cluster now, this one included. They share each worker's memory."""
        return max(1, len(self._ask(self._client.run_on_scheduler, _call_tokens)))

    def obstacle(self, keys: list[str]) -> tuple[int, str | None]:
        """How many tasks these still need and, if none of them is being worked on, what they wait for."""
        return self._ask(self._client.run_on_scheduler, _find_obstacle, keys)

    def failing(self, test: Callable[[], bool]) -> list[str]:
        """The workers on which `test()` is false. If there are none, it must hold on later ones too."""
        failed = [name for name, answer in self._run(list(self.threads), test).items() if answer is not True]
        if not failed:
            self._needs.append(test)
        return failed

    def _await_token(self) -> None:
        """Tasks reach the scheduler in batches, so a question may overtake the token and not count it."""
        deadline = time.monotonic() + patience()
        while self._token.key not in self._ask(self._client.run_on_scheduler, _call_tokens):
            if time.monotonic() > deadline:
                self.give_up(f"The scheduler has taken no task for {patience():g} s.")
            time.sleep(0.002)

    async def _running(self) -> dict[str, int]:
        return await self._client.scheduler.ncores_running()

    def _admit(self, names: list[str]) -> None:
        faults = {
            name: f"has factorcd {found}" if isinstance(found, str) else "cannot import factorcd"
            for name, found in self._run(names, _version_probe()).items()
            if found != __version__
        }
        for test in self._needs:
            answers = self._run([name for name in names if name not in faults], test)
            faults |= {name: "cannot see the store" for name, answer in answers.items() if answer is not True}
        fit = [name for name in names if name not in faults]
        reports = self._run(fit, worker.prepare, self._limit, worker.process_id())
        faults |= {name: f"fails with {got!r}" for name, got in reports.items() if isinstance(got, Exception)}
        for name, fault in faults.items():
            message = f"Worker {name} {fault}. Each needs factorcd {__version__}, and to see any store."
            if not self.memory:
                raise FactorCDError(message)
            warn(f"{message} This one is left out.")
            self._refused.add(name)
        self.memory |= {name: reports[name] for name in sorted(reports) if name not in faults}

    def _run(self, names: list[str], function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Each worker's answer or error. One that has just died gives none."""
        if not names:
            return {}
        answers = self._ask(self._client.run, function, *args, workers=names, on_error="return")
        return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}

    def _ask(self, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if self._client.status != "running":
            raise FactorCDError(NO_SCHEDULER)
        try:
            return method(*args, **options)
        except OSError as error:
            raise FactorCDError(NO_SCHEDULER) from error


def _give_up_own_thread() -> None:
    """A call from inside a Dask task would else wait for tasks that need its thread."""
    with contextlib.suppress(ValueError, AttributeError, KeyError):  # in no task, or it has done so already
        secede()


def _call_tokens(dask_scheduler: Any) -> set[str]:
    wanted = (task.key for client in dask_scheduler.clients.values() for task in client.wants_what)
    return {key for key in wanted if isinstance(key, str) and key.startswith(_CALL)}


def _find_obstacle(keys: list[str], dask_scheduler: Any) -> tuple[int, str | None]:
    tasks = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    unfinished = set()
    for task in tasks:
        if task not in unfinished and task.state not in ("memory", "erred"):
            unfinished.add(task)
            tasks += task.dependencies
    if not dask_scheduler.running:
        return len(unfinished), "the cluster has no workers, or only paused ones"
    # Dask offers a new worker only those waiting tasks that name it, however loose their restrictions are.
    if stranded := [task for task in unfinished if task.state == "no-worker" and task.loose_restrictions]:
        for task in stranded:
            task.worker_restrictions = set()
        dask_scheduler.transitions({task.key: "processing" for task in stranded}, f"factorcd-{time.time()}")
        return len(unfinished), None
    obstacle = "a result does not arrive from the worker that has it"
    for task in unfinished:
        name, there = key_split(task.key), task.processing_on
        if task.state in ("no-worker", "queued"):
            obstacle = f"no worker takes the task {name}"
        elif there and time.time() - there.last_seen > _SILENT:
            obstacle = f"worker {there.address}, which has the task {name}, does not answer"
        elif there:
            others = sorted(key_split(each.key) for each in there.executing if each not in there.long_running)
            if task in there.executing or any(each.startswith("factorcd") for each in others):
                return len(unfinished), None
            state = f"busy with {others[0]}" if others else "waiting for its inputs"
            state = state if there in dask_scheduler.running else there.status.name
            obstacle = f"worker {there.address}, which has the task {name}, is {state}"
    return len(unfinished), obstacle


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
