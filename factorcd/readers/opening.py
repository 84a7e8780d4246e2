"""The way in: anything that a user passes as data becomes a source."""

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.workspace import Workspace
from ..storage.addresses import locate
from . import arrays, limits, objects
from .failures import choose
from .files import find_file
from .options import ReadOptions
from .sources import Source, show_shape

if TYPE_CHECKING:
    from .tables import Table

_TABLE_PACKAGES = ("pandas", "pyarrow", "polars", "dask", "dask_expr")


def open_source(
    source: Any, options: ReadOptions, default_layout: str, work: Workspace | None = None
) -> Source:
    """Open a path, URL, glob, list of paths, table or array. Only tables have a layout to default.

    A Dask frame is computed into the scratch of `work`, if that is given.
    """
    if isinstance(source, np.ndarray) and source.dtype.names is None and options.stated_layout != "long":
        return arrays.from_numpy(source)
    if _is_path(source) or (isinstance(source, list | tuple) and source and all(map(_is_path, source))):
        from .formats import open_paths

        return open_paths([source] if _is_path(source) else source, options, default_layout)
    if _is_instance(source, "anndata", "AnnData"):
        from .single_cell import from_anndata_object

        return from_anndata_object(source, options, _open_counts)
    if _is_instance(source, "scipy.sparse", "sparray", "spmatrix"):
        return arrays.from_sparse(source)
    if _is_instance(source, "dask.array", "Array"):
        return arrays.from_dask(source)
    if _is_instance(source, "xarray", "DataArray"):
        return arrays.from_xarray(source)
    if _is_instance(source, "xarray", "Dataset"):
        found = {str(key): show_shape(item.shape) for key, item in source.items() if item.ndim > 1}
        return arrays.from_xarray(source[choose(found, options.array, "the xarray data set")])
    if _is_instance(source, "zarr", "Array"):
        return arrays.from_lazy(source, "the Zarr array", source.chunks)
    if _is_instance(source, "pandas", "Series") and source.index.nlevels > 1:  # as a groupby leaves it
        source = source.reset_index(name="value")
    if _is_table(source) or options.stated_layout == "long":
        from .frames import open_frame

        plain = isinstance(source, dict | list | tuple | np.ndarray)
        if not (plain or _is_instance(source, "pandas", "DataFrame")):
            objects.check_table_like(source)
        return open_frame(source, options, default_layout, work)
    objects.check_array_like(source)
    try:
        return arrays.from_numpy(source)
    except RuntimeError as error:  # how sparse and GPU arrays of other libraries decline to be converted
        raise objects.not_data(source, str(error).rstrip(".")) from error


def open_tables(source: Any, options: ReadOptions) -> "list[Table] | None":
    """A table, or those of some files, before its columns have roles. None if the source is an array."""
    from . import formats, frames

    if _is_path(source):
        return formats.open_tables(source, options)
    source = source.compute() if hasattr(source, "npartitions") and hasattr(source, "columns") else source
    source = source.to_frame() if _is_instance(source, "pandas", "Series") else source
    if not _is_table(source) or (isinstance(source, np.ndarray) and not source.dtype.names):
        return None
    return [frames.memory_table(source, wide=True)]


def _open_counts(counts: Any, name: str) -> Source:
    """A matrix of an AnnData object. That of a backed object is still in its file."""
    if _is_instance(counts, "h5py", "Dataset"):
        from .containers import from_hdf5

        path = counts.file.filename
        return from_hdf5(find_file(locate(path), path), counts, name)
    if hasattr(counts, "to_memory"):
        limits.check_whole(sum(part.nbytes for part in counts.group.values()), name)
        return arrays.from_stored_sparse(counts.to_memory(), name)
    return replace(open_source(counts, ReadOptions(), "wide"), reading=name)


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_instance(source: object, module: str, *classes: str) -> bool:
    """Whoever holds an instance has imported its module already, so we need not."""
    home = sys.modules.get(module)
    return home is not None and isinstance(source, tuple(getattr(home, name) for name in classes))


def _is_table(source: Any) -> bool:
    if isinstance(source, dict | np.ndarray):
        return True
    homes = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    return not homes.isdisjoint(_TABLE_PACKAGES) and not type(source).__name__.endswith(("Series", "Array"))
