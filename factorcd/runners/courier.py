"""Getting messages to named workers and their answers back, through a Dask client."""

import asyncio
import concurrent.futures
import contextlib
import io
import pickle
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from distributed import Future, KilledWorker

from .messages import LARGE, Packed


class Lost(Exception):
    """A worker, its data or the scheduler has gone."""


class Courier:
    def __init__(self, client: Any) -> None:
        self._client = client

    def scatter(self, packed: Packed, address: str) -> Packed:
        """With futures in place of the large frames that are not on a shelf."""
        large = {
            place: np.frombuffer(frame, np.uint8)
            for place, frame in enumerate(packed.frames)
            if not callable(frame) and len(frame) >= (LARGE if place else 8 * LARGE)
        }
        if not large:
            return packed
        with _losses():
            futures = self._client.scatter(list(large.values()), workers=[address], hash=False, timeout=1)
        sent = dict(zip(large, futures, strict=True))
        return packed._replace(frames=[sent.get(place, frame) for place, frame in enumerate(packed.frames)])

    def submit(self, entry: Callable[..., Any], message: Any, address: str, name: str) -> Future:
        """Dask sees only bytes and futures, so it neither searches our values nor takes any for a key."""
        envelope = _Envelope(message)
        key = f"factorcd-{name.strip('_<>')}-{uuid.uuid4().hex}"
        with _losses():
            return self._client.submit(entry, envelope.content, *envelope.futures, key=key, workers=[address])

    def submit_together(
        self, entry: Callable[..., Any], messages: Mapping[str, Any], name: str
    ) -> list[Future]:
        """In one turn of the client's event loop: it would hold back all but the first for 10 ms."""

        async def submit_all() -> list[Future]:
            return [self.submit(entry, message, address, name) for address, message in messages.items()]

        with _losses():
            return list(self._client.sync(submit_all))

    def fetch(self, future: Future) -> concurrent.futures.Future[Any]:
        """The task's result, fetched as soon as there is one. Cancel this if its worker has gone."""

        async def result() -> Any:
            with _losses():
                return await future

        async def guarded() -> Any:
            # A client's fetches share one gather, and cancelling that would break the client for good.
            fetching = asyncio.ensure_future(result())
            fetching.add_done_callback(lambda done: done.cancelled() or done.exception())
            try:
                await asyncio.wait([fetching])
            except asyncio.CancelledError:
                if not future.done():
                    await self._client.cancel([future], asynchronous=True)
                raise
            return fetching.result()

        return asyncio.run_coroutine_threadsafe(guarded(), self._client.loop.asyncio_loop)


def is_alive(future: Future | None) -> bool:
    return future is not None and future.status in ("pending", "finished")


@contextlib.contextmanager
def _losses() -> Iterator[None]:
    try:
        yield
    except (OSError, concurrent.futures.CancelledError, KilledWorker, KeyError, RuntimeError) as error:
        raise Lost from error


class _Envelope(pickle.Pickler):
    """A message's pickle, and beside it the futures that it names."""

    def __init__(self, message: Any) -> None:
        super().__init__(file := io.BytesIO(), protocol=5)
        self.futures: list[Future] = []
        self.dump(message)
        self.content = file.getvalue()

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Future):
            return None
        self.futures.append(value)
        return len(self.futures) - 1
