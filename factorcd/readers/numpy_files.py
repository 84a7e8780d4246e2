"""NumPy's .npy and .npz, and SciPy's sparse .npz. Arrays of objects are pickles, and are refused."""

import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

from ..errors import InputError
from . import arrays, limits
from .failures import choose
from .files import File
from .options import ReadOptions
from .sources import Source, show_shape


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def open_npy(file: File, options: ReadOptions) -> Source:
    name = file.title(".npy")
    with file.open() as stream:
        header = _header(stream)
        _check(header, file.name, None if file.packing else file.size - stream.tell())
        if not file.packing and not header.dtype.names and options.stated_layout != "long":
            stored = arrays.Mapped(
                file.location, stream.tell(), header.shape, header.dtype, header.fortran, file.stored.version
            )
            return arrays.from_mapped(stored, name)
    limits.check_whole(header.nbytes, file.name)
    with file.open() as stream:
        return _source(np.lib.format.read_array(stream, allow_pickle=False), name, options)


def open_npz(file: File, options: ReadOptions) -> Source:
    with file.seekable() as stream, zipfile.ZipFile(stream) as archive:
        headers, sizes = {}, {}
        for entry in archive.infolist():
            key = entry.filename.removesuffix(".npy")
            with archive.open(entry) as member:
                headers[key], sizes[key] = _header(member), entry.file_size
        if {"format", "shape", "data"} <= set(headers):
            for key, header in headers.items():
                _check(header, file.name, sizes[key])
            limits.check_whole(sum(sizes.values()), file.name)
            return _sparse(stream, file)
        usable = {key: each.shape for key, each in headers.items() if len(each.shape) > 1 or each.dtype.names}
        key = choose({key: show_shape(shape) for key, shape in usable.items()}, options.array, file.name)
        _check(headers[key], file.name, sizes[key])
        limits.check_whole(sizes[key], file.name)
        with archive.open(f"{key}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
    return _source(array, file.title(f".npz, array {key}"), options)


def _sparse(stream: IO[bytes], file: File) -> Source:
    from scipy import sparse

    stream.seek(0)
    return arrays.from_stored_sparse(sparse.load_npz(stream), file.title("SciPy .npz"))


def _source(array: np.ndarray, name: str, options: ReadOptions) -> Source:
    if not array.dtype.names and options.stated_layout != "long":
        return arrays.from_numpy(array, name)
    from .frames import open_frame

    return open_frame(array, options, "long")


def _header(stream: IO[bytes]) -> _Header:
    if np.lib.format.read_magic(stream) == (1, 0):
        return _Header(*np.lib.format.read_array_header_1_0(stream))
    return _Header(*np.lib.format.read_array_header_2_0(stream))


def _check(header: _Header, name: str, available: int | None) -> None:
    if header.dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects as a pickle, which can run code and is never opened. "
            "Save an array of numbers instead."
        )
    if available is not None and header.nbytes > available:
        raise InputError(
            f"{name} declares the shape {show_shape(header.shape)}, which takes {header.nbytes:,} bytes, but "
            f"holds {available:,}. It is cut short: copy it again."
        )
