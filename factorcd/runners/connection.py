"""The cluster that a command's `--workers` or `--scheduler` asks for."""

import asyncio
import contextlib
import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from typing import Any

from ..checks import whole
from ..errors import FactorCDError, InputError
from . import temporary
from .machine import free_memory, parse_memory, usable_cores


@contextlib.contextmanager
def connect(
    workers: int | None = None, scheduler: str | None = None, memory: str | float | None = None
) -> Iterator[Any]:
    """A `distributed.Client` of that many local workers or of that scheduler, or None given neither.

    `memory` is each local worker's budget. TLS follows Dask's own configuration.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Both workers and a scheduler are given. Give one: a scheduler has its own workers.")
    if workers is None and scheduler is None:
        yield None
        return
    with (
        _remote(scheduler)
        if scheduler is not None
        else _local(whole("workers", workers, 1), memory) as client
    ):
        yield client


def _remote(address: str) -> Any:
    from distributed import Client

    if not address.strip():  # Dask would start a cluster of its own, with a public dashboard
        raise InputError("The scheduler's address is empty. Give one such as tcp://10.0.0.5:8786.")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise FactorCDError(
            f"Cannot reach a scheduler at {address}: {str(error).rstrip('.')}. Check the address, that "
            "`dask scheduler` runs there, and for tls:// the certificates in Dask's configuration."
        ) from error


@contextlib.contextmanager
def _local(workers: int, memory: str | float | None) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    from .worker import USABLE

    limit = (
        min(MEMORY_LIMIT, free_memory()) // workers
        if memory is None
        else min(int(parse_memory(memory) / USABLE) + 1, MEMORY_LIMIT)
    )
    settings = {
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.work-stealing": False,
        "distributed.deploy.lost-worker-timeout": "10 minutes",  # else a slow restart loses a worker for good
    }
    with (
        _environment_restored(),
        dask.config.set(settings),
        tempfile.TemporaryDirectory(prefix=temporary.prefix(), ignore_cleanup_errors=True) as folder,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, usable_cores() // workers),
            memory_limit=max(limit, 2**29),  # a budget too small to start in is refused by name later
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(_leave_interrupts_to_the_client)
        try:
            yield client
        except BaseException:  # do not wait for tasks whose results no one wants
            with contextlib.suppress(Exception):
                cluster.sync(_close_now, list(cluster.workers.values()))
            raise


async def _close_now(nannies: list[Any]) -> None:
    await asyncio.gather(*(nanny.close(timeout=0.2) for nanny in nannies))


def _leave_interrupts_to_the_client() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in the parent process."""
    saved = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - saved.keys():
            del os.environ[name]
        os.environ.update(saved)
