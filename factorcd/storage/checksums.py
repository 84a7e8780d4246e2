"""Files of raw bytes, read back only if they are what was written."""

import numpy as np
import xxhash

from ..errors import StoreError
from .location import Buffer, Location


def raw_bytes(array: np.ndarray) -> np.ndarray:
    """The array's bytes in C order, without a copy if it is in that order."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def checksum(data: Buffer) -> str:
    digest = xxhash.xxh3_64()
    digest.update(data.data if isinstance(data, np.ndarray) else data)  # releases the GIL
    return digest.hexdigest()


def read_checked(file: Location, size: int, expected: str, remedy: str) -> np.ndarray:
    try:
        data = file.read()
    except FileNotFoundError:
        raise StoreError(f"{file} is missing. {remedy}") from None
    if len(data) != size:
        raise StoreError(f"{file} is cut or altered: it has {len(data):,} bytes, not {size:,}. {remedy}")
    if checksum(data) != expected:
        raise StoreError(f"{file} is altered: its checksum is not the recorded one. {remedy}")
    return data
