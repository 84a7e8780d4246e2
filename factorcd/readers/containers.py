"""Containers of named arrays: HDF5, NetCDF and Zarr. Each task opens the container for itself."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..storage import foreign
from ..storage.location import Location
from ..storage.versions import PinnedFile
from . import arrays, conventions, limits, single_cell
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
    kind: np.dtype
    transposed: bool = False
    decode: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.promote_types(self.kind, np.float32) if self.decode else self.kind

    def __getitem__(self, box: Box) -> np.ndarray:
        box = box + (slice(None),) * (len(self.shape) - len(box))
        with self.opener() as root:
            array = root if self.key is None else root[self.key]
            cells = np.asarray(array[box[::-1]]).T if self.transposed else np.asarray(array[box])
            return self.decode(cells) if self.decode else cells


@contextmanager
def hdf5_file(file: File) -> Iterator[Any]:
    h5py = library("h5py", file.name)
    with file.seekable() as stream, h5py.File(file.local_path or stream, "r") as root:
        yield root


def hdf5_nodes(root: Any) -> dict[str, Any]:
    nodes: dict[str, Any] = {}
    root.visititems(nodes.__setitem__)
    return nodes


def open_hdf5(file: File, options: ReadOptions) -> Source:
    with hdf5_file(file) as root:
        if single_cell.is_anndata(root):
            return open_h5ad(file, options)
        key = options.array or "matrix"
        if "row_attrs" in root and key in root and key.startswith(("matrix", "layers/")):
            return single_cell.from_loom(root, from_hdf5(file, root[key], file.title(f"Loom, {key}"), True))
        if genomes := [key for key in root if f"{key}/barcodes" in root and f"{key}/indptr" in root]:
            return single_cell.from_10x_hdf5(root, genomes, file, options)
        if "PYTABLES_FORMAT_VERSION" in root.attrs and any("pandas_type" in n.attrs for n in root.values()):
            raise InputError(
                f"{file.name} is a pandas store, which may hold pickles. Save its table as Parquet."
            )
        if "_NCProperties" in root.attrs and options.format is None:
            return open_netcdf(file, options)
        nodes = hdf5_nodes(root)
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
    engine, groups = "scipy" if file.head(3) == b"CDF" else "h5netcdf", [""]
    library("xarray", file.name)
    if engine == "h5netcdf":
        library("h5netcdf", file.name)
        with hdf5_file(file) as root:
            groups += [f"{key}/" for key, node in hdf5_nodes(root).items() if hasattr(node, "keys")]
    with ExitStack() as stack:
        stored = {group: stack.enter_context(_netcdf_file(file, engine, group)) for group in groups}
        decoded = {group: conventions.decoded(dataset) for group, dataset in stored.items()}
        every = {f"{group}{key}": array for group in groups for key, array in decoded[group].items()}
        found = {key: _show(array) for key, array in every.items() if _is_matrix(array)}
        likely = [key for key in found if not key.endswith(("_bnds", "_bounds"))]
        key = choose(found, options.array, file.name, [key for key in likely if "/" not in key] or likely)
        array, group = every[key], key.removesuffix(every[key].name)
        above = {dim: at for dim, at in decoded[""].indexes.items() if len(at) == array.sizes.get(dim)}
        decode = partial(conventions.netcdf_numbers, stored[group][array.name].attrs)
        opener = partial(_netcdf_file, file, engine, group)
        member = _Member(opener, array.name, array.shape, array.dtype, decode=decode)
        preferred = array.encoding.get("preferred_chunks")
        chunks = [preferred.get(dim, 1) for dim in array.dims] if preferred else (1, *array.shape[1:])
        source = arrays.from_lazy(member, file.title(f"NetCDF, variable {key}"), chunks)
        labels, names = arrays.coordinates(array.assign_coords(above | dict(array.indexes)))
        return _whole_if_packed(arrays.labelled(source, labels, names), file)


def open_zarr(location: Location, name: str, options: ReadOptions) -> Source:
    with reading(name):
        root = foreign.open_zarr(location)
        is_array = hasattr(root, "shape")
        nodes = {"": root} if is_array else dict(sorted(root.members(max_depth=None)))
        for key, node in nodes.items():
            _refuse_pickles(node, f"{name}/{key}")
        if not is_array and single_cell.is_anndata(root):
            return single_cell.from_anndata(root, name, options, partial(_zarr_array, location, root))
        found = {key: show_shape(node.shape) for key, node in nodes.items() if _is_matrix(node)}
        key = "" if is_array else choose(found, options.array, name)
        array = nodes[key]
        title = f"{name}: Zarr {array.metadata.zarr_format}" + f", array {key}" * bool(key)
        source = _zarr_array(location, root, array, title)
        dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        if is_array or not dims or not all(dims):
            return arrays.labelled(source, (None,) * array.ndim, tuple(dims or (None,) * array.ndim))
        group, _, key = array.path.rpartition("/")
        settings = {"group": group or None, "chunks": None, "consolidated": False, **conventions.RAW}
        with library("xarray", name).open_zarr(root.store, **settings) as dataset:
            return arrays.labelled(source, *arrays.coordinates(conventions.decoded(dataset)[key]))


def _is_matrix(node: Any) -> bool:
    return len(getattr(node, "shape", None) or ()) > 1 and node.dtype.kind in "biufc"


def _show(array: Any) -> str:
    return " × ".join(f"{size:,} {dim}" for dim, size in array.sizes.items())


def _whole_if_packed(source: DenseSource, file: File) -> DenseSource:
    """A compressed file would be unpacked again for every box."""
    if not file.packing:
        return source
    limits.check_whole(int(np.prod(source.shape)) * source.dtype.itemsize, file.name)
    return arrays.labelled(arrays.from_numpy(source.block(())(), source.reading), source.labels, source.names)


@contextmanager
def _netcdf_file(file: File, engine: str, group: str) -> Iterator[Any]:
    import xarray

    with file.seekable() as stream:
        target: Any = file.local_path or stream
        settings = {"engine": engine, "group": group.strip("/") or None, "cache": False, **conventions.RAW}
        with xarray.open_dataset(target, **settings) as dataset:
            yield dataset


@contextmanager
def _zarr_root(location: Location, metadata: PinnedFile) -> Iterator[Any]:
    with metadata.unchanged():
        yield foreign.open_zarr(location)


def _zarr_array(location: Location, root: Any, array: Any, name: str) -> DenseSource:
    key, coding = array.path.removeprefix(root.path).strip("/"), conventions.zarr_coding(array)
    metadata = foreign.pin_metadata(location / key if key else location, array.metadata.zarr_format)
    opener, decode = partial(_zarr_root, location, metadata), partial(conventions.unpacked, coding)
    member = _Member(opener, key or None, array.shape, array.dtype, decode=decode if coding else None)
    return arrays.from_lazy(member, name, array.chunks)


def _refuse_pickles(node: Any, name: str) -> None:
    codecs = [getattr(node.metadata, part, None) for part in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():
        raise InputError(
            f"{name} is stored as a pickle, which can run code and is never opened. Save it anew."
        )
