"""Large values of the client's, which a task asks for when it runs.

In the graph they would fill the scheduler's memory, and Dask cannot bring scattered data back when its
worker dies. A task that asks can run again anywhere.
"""

import contextlib
import io
import pickle
import queue
import threading
import uuid
import weakref
from typing import Any

import numpy as np
from distributed import get_worker

from ..errors import FactorCDError
from .base import Held

TOPIC = "factorcd-uploads"
_PIECE = 2**25  # bytes that pass through the scheduler at a time
_OFFERED: "weakref.WeakValueDictionary[str, Upload]" = weakref.WeakValueDictionary()
_SENDING = threading.Lock()
_ARRIVING: dict[str, queue.SimpleQueue[bytes]] = {}  # on a worker, by ticket


class Upload:
    """On offer for as long as the client refers to it."""

    def __init__(self) -> None:
        self.name = uuid.uuid4().hex
        self.items: list[np.ndarray | bytes | Held] = []
        _OFFERED[self.name] = self


def serve(client: Any) -> None:
    def answer(event: tuple[float, tuple[str, str, str]]) -> None:
        name, address, ticket = event[1]
        if upload := _OFFERED.get(name):
            threading.Thread(target=_send, args=(upload, _Line(client, address, ticket)), daemon=True).start()

    client.subscribe_topic(TOPIC, answer)


class _Line:
    """A file whose bytes go to one task. An empty piece ends it."""

    def __init__(self, client: Any, address: str, ticket: str) -> None:
        self._client, self._address, self._ticket = client, address, ticket
        self._waiting = bytearray()

    def write(self, data: Any) -> None:
        view = pickle.PickleBuffer(data).raw()
        for low in range(0, len(view), _PIECE):
            self._waiting += view[low : low + _PIECE]
            if len(self._waiting) >= _PIECE:
                self.flush()

    def flush(self, last: bool = False) -> None:
        piece, self._waiting = bytes(self._waiting), bytearray()
        self._client.run(_arrive, self._ticket, piece, last, workers=[self._address])


def _send(upload: Upload, line: _Line) -> None:
    with _SENDING, contextlib.suppress(OSError, RuntimeError):  # the worker or the client has gone
        for item in upload.items:
            try:
                value = item.get() if isinstance(item, Held) else item
            except FactorCDError as error:
                value = error
            pickle.dump(value, line, protocol=5)
        line.flush(last=True)


def _arrive(ticket: str, piece: bytes, last: bool) -> None:
    if pieces := _ARRIVING.get(ticket):
        pieces.put(piece)
        if last:
            pieces.put(b"")


def receive(name: str) -> list[Any]:
    """In a task: the items of an upload."""
    worker, ticket, file, items = get_worker(), uuid.uuid4().hex, io.BytesIO(), []
    task = worker.state.tasks.get(worker.get_current_task())
    _ARRIVING[ticket] = pieces = queue.SimpleQueue[bytes]()
    try:
        worker.log_event(TOPIC, (name, worker.address, ticket))
        while True:
            try:
                if not file.write(pieces.get(timeout=0.5)):
                    break
            except queue.Empty:
                if task is None or task.state == "cancelled" or worker.status.name.startswith("clos"):
                    raise FactorCDError("The call that this task belongs to has ended.") from None
    finally:
        del _ARRIVING[ticket]
    end = file.tell()
    file.seek(0)
    while file.tell() < end:
        items.append(pickle.load(file))
        if isinstance(items[-1], FactorCDError):
            raise items[-1]
    return items
