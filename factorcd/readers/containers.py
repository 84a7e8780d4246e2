"""Containers of named arrays: HDF5, NetCDF and Zarr. Each task opens the container for itself."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..storage import foreign
from ..storage.location import Location
from ..storage.versions import PinnedFile
from . import arrays, limits, single_cell
from .failures import choose, library, reading
from .files import File
from .options import ReadOptions
from .sources import Box, DenseSource, Source, show_shape

Opener = Callable[[], AbstractContextManager[Any]]


@dataclass(frozen=True)
class _Member:
    opener: Opener
    key: str | None  # None where the container is the array
    shape: tuple[int, ...]
    dtype: np.dtype
    transposed: bool = False

    def __getitem__(self, box: Box) -> np.ndarray:
        box = box + (slice(None),) * (len(self.shape) - len(box))
        with self.opener() as root:
            array = root if self.key is None else root[self.key]
            return np.asarray(array[box[::-1]]).T if self.transposed else np.asarray(array[box])


@contextmanager
def hdf5_file(file: File) -> Iterator[Any]:
    h5py = library("h5py", file.name)
    with file.seekable() as stream, h5py.File(file.local_path or stream, "r") as root:
        yield root


def open_hdf5(file: File, options: ReadOptions) -> Source:
    with hdf5_file(file) as root:
        if single_cell.is_anndata(root):
            return open_h5ad(file, options)
        if "matrix/barcodes" in root:
            return single_cell.from_10x_hdf5(root["matrix"], file)
        if "PYTABLES_FORMAT_VERSION" in root.attrs and any("pandas_type" in n.attrs for n in root.values()):
            raise InputError(
                f"{file.name} is a pandas store, which may hold pickles. Save its table as Parquet."
            )
        if "_NCProperties" in root.attrs and options.format is None:
            return open_netcdf(file, options)
        nodes: dict[str, Any] = {}
        root.visititems(lambda key, node: nodes.update({key: node}))
        found = {key: show_shape(node.shape) for key, node in nodes.items() if _is_matrix(node)}
        key = choose(found, options.array, file.name)
        dataset = nodes[key]
        source = from_hdf5(file, dataset, file.title(f"HDF5, array {key}"))
        dims = list(dataset.dims)
        labels = tuple(arrays.stored_labels(scales[0], file.name) if len(scales) else None for scales in dims)
        return arrays.labelled(source, labels, tuple(scales.label or None for scales in dataset.dims))


def open_h5ad(file: File, options: ReadOptions) -> Source:
    with hdf5_file(file) as root:
        return single_cell.from_anndata(root, file.name, options, partial(from_hdf5, file))


def from_hdf5(file: File, dataset: Any, name: str, transposed: bool = False) -> DenseSource:
    step = -1 if transposed else 1
    dtype = np.dtype(complex) if dataset.dtype.names == ("real", "imag") else dataset.dtype
    member = _Member(partial(hdf5_file, file), dataset.name, dataset.shape[::step], dtype, transposed)
    chunks = dataset.chunks or (1, *dataset.shape[1:])
    return _whole_if_packed(arrays.from_lazy(member, name, chunks[::step]), file)


def open_netcdf(file: File, options: ReadOptions) -> Source:
    classic = file.head(3) == b"CDF"
    library("xarray", file.name)
    if not classic:
        library("h5netcdf", file.name)
        library("h5py", file.name)
    opener = partial(_netcdf_file, file, "scipy" if classic else "h5netcdf")
    with opener() as dataset:
        found = {str(key): _show(array) for key, array in dataset.items() if _is_matrix(array)}
        key = choose(found, options.array, file.name)
        return _whole_if_packed(_labelled(opener, dataset[key], file.title(f"NetCDF, variable {key}")), file)


def open_zarr(location: Location, name: str, options: ReadOptions) -> Source:
    with reading(name):
        root = foreign.open_zarr(location)
        is_array = hasattr(root, "shape")
        nodes = {"": root} if is_array else dict(sorted(root.members(max_depth=None)))
        for key, node in nodes.items():
            _refuse_pickles(node, f"{name}/{key}")
        if not is_array and single_cell.is_anndata(root):
            dense = lambda node, title: _zarr_array(location, node.path.removeprefix(root.path), node, title)  # noqa: E731
            return single_cell.from_anndata(root, name, options, dense)
        found = {key: show_shape(node.shape) for key, node in nodes.items() if _is_matrix(node)}
        key = "" if is_array else choose(found, options.array, name)
        array = nodes[key]
        title = f"{name}: Zarr {array.metadata.zarr_format}" + f", array {key}" * bool(key)
        dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        if is_array or not dims or not all(dims):
            names = tuple(dims or (None,) * array.ndim)
            return arrays.labelled(_zarr_array(location, key, array, title), (None,) * array.ndim, names)
        group, _, key = key.rpartition("/")
        folder = location / group if group else location
        opener = partial(
            _zarr_dataset, folder, foreign.pin_metadata(folder / key, array.metadata.zarr_format)
        )
        with opener() as dataset:
            return _labelled(opener, dataset[key], title)


def _is_matrix(node: Any) -> bool:
    return len(getattr(node, "shape", None) or ()) > 1 and node.dtype.kind in "biufc"


def _show(array: Any) -> str:
    return " × ".join(f"{size:,} {dim}" for dim, size in array.sizes.items())


def _labelled(opener: Opener, array: Any, name: str) -> DenseSource:
    """A variable as xarray decodes it: fill values become NaN, and packed numbers are scaled."""
    preferred = array.encoding.get("preferred_chunks")
    chunks = [preferred.get(dim, 1) for dim in array.dims] if preferred else (1, *array.shape[1:])
    source = arrays.from_lazy(_Member(opener, array.name, array.shape, array.dtype), name, chunks)
    return arrays.with_coordinates(source, array)


def _whole_if_packed(source: DenseSource, file: File) -> DenseSource:
    """A compressed file would be unpacked again for every box."""
    if not file.packing:
        return source
    limits.check_whole(int(np.prod(source.shape)) * source.dtype.itemsize, file.name)
    return arrays.labelled(arrays.from_numpy(source.block(())(), source.reading), source.labels, source.names)


@contextmanager
def _netcdf_file(file: File, engine: str) -> Iterator[Any]:
    import xarray

    with file.seekable() as stream:
        target: Any = file.local_path or stream
        with xarray.open_dataset(target, engine=engine, decode_timedelta=False, cache=False) as dataset:
            yield dataset


@contextmanager
def _zarr_root(location: Location, metadata: PinnedFile) -> Iterator[Any]:
    with metadata.unchanged():
        yield foreign.open_zarr(location)


def _zarr_array(location: Location, key: str, array: Any, name: str) -> DenseSource:
    key = key.strip("/")
    metadata = foreign.pin_metadata(location / key if key else location, array.metadata.zarr_format)
    member = _Member(partial(_zarr_root, location, metadata), key or None, array.shape, array.dtype)
    return arrays.from_lazy(member, name, array.chunks)


@contextmanager
def _zarr_dataset(location: Location, metadata: PinnedFile) -> Iterator[Any]:
    xarray = library("xarray", str(location))
    settings = {"chunks": None, "consolidated": False, "decode_timedelta": False}
    with (
        _zarr_root(location, metadata) as group,
        xarray.open_zarr(group.store, group=group.path or None, **settings) as dataset,
    ):
        yield dataset


def _refuse_pickles(node: Any, name: str) -> None:
    codecs = [getattr(node.metadata, part, None) for part in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():
        raise InputError(
            f"{name} is stored as a pickle, which can run code and is never opened. Save it anew."
        )
