"""What passes between a client and its workers.

Large arrays leave the pickle, so that they go by a shared folder or straight to a worker, and never
sit in the scheduler's graph.
"""

import io
import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np

LARGE = 2**16  # bytes from which a buffer travels on its own


class Shelf(Protocol):
    """Files that the client and all workers can see. `put` gives a callable that reads one back."""

    def put(self, array: np.ndarray) -> Callable[[], np.ndarray]: ...

    def discard(self, parcels: Iterable[Any]) -> None: ...


class Packed(NamedTuple):
    """A pickle, then its large buffers. Each frame is bytes, an array of bytes or a shelved array."""

    frames: list[Any]
    nbytes: int

    def open(self) -> Any:
        return pickle.loads(self.frames[0], buffers=map(_buffer, self.frames[1:]))

    def parcels(self) -> list[Any]:
        return [frame for frame in self.frames if callable(frame)]


def pack(value: Any, shelf: Shelf | None) -> Packed:
    buffers: list[np.ndarray] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        data = np.frombuffer(buffer.raw(), np.uint8)
        if len(data) >= LARGE:
            buffers.append(data)
        return len(data) < LARGE

    file = io.BytesIO()
    _Pickler(file, protocol=5, buffer_callback=stays_inside).dump(value)
    frames = [file.getvalue(), *(map(shelf.put, buffers) if shelf else buffers)]
    return Packed(frames, file.tell() + sum(map(len, buffers)))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and not value.flags.forc:  # NumPy would copy it into the pickle
            return np.asarray, (np.ascontiguousarray(value),)
        return super().reducer_override(value)


def _buffer(frame: Any) -> np.ndarray:
    """Aligned and writable, as the original was. The pickle remembers if that was read-only."""
    if callable(frame):
        data = frame()
        data.flags.writeable = True  # freshly read, so no one else has it
        return data
    return frame if frame.flags.writeable and frame.ctypes.data % 16 == 0 else frame.copy()
