"""MATLAB's .mat files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import math
from typing import Any

import numpy as np
from scipy import io, sparse

from . import arrays, limits
from .arrays import text_of
from .containers import from_hdf5, hdf5_file
from .failures import choose
from .files import File
from .options import ReadOptions
from .sources import Source, show_shape

_NUMERIC = {"double", "single", "logical", "sparse"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def open_mat(file: File, options: ReadOptions) -> Source:
    with file.seekable() as stream:
        if io.matlab.matfile_version(stream)[0] < 2:
            return _open_classic(stream, file, options)
    with hdf5_file(file) as root:
        shapes = {key: shape for key, node in _variables(root) if (shape := _shape(node))}
        key = _choose(shapes, file, options)
        node, name = root[key], file.title(f"MATLAB 7.3, variable {key}")
        if "MATLAB_sparse" not in node.attrs:
            return from_hdf5(file, node, name, transposed=True)
        limits.check_whole(sum(part.nbytes for part in node.values()), file.name)
        data, rows = (node[part][()] if part in node else np.zeros(0, int) for part in ("data", "ir"))
        arrays.check_array(shapes[key], np.dtype(complex) if data.dtype.names else data.dtype, name, False)
        matrix = sparse.csc_array((data, rows.astype(np.int64), node["jc"][()].astype(np.int64)), shapes[key])
        return arrays.from_stored_sparse(matrix, name)


def _open_classic(stream: Any, file: File, options: ReadOptions) -> Source:
    listed = {key: (shape, kind) for key, shape, kind in io.whosmat(stream) if kind in _NUMERIC}
    key = _choose({key: shape for key, (shape, _) in listed.items()}, file, options)
    shape, kind = listed[key]
    limits.check_shape(shape, file.name)
    if kind not in ("sparse", "logical"):  # a logical array may be sparse too
        limits.check_whole(math.prod(shape) * np.dtype(kind).itemsize, file.name)
    stream.seek(0)
    array = io.loadmat(stream, variable_names=[key], spmatrix=False)[key]
    name = file.title(f"MATLAB, variable {key}")
    as_source = arrays.from_stored_sparse if sparse.issparse(array) else arrays.from_numpy
    return as_source(array, name)


def _choose(shapes: dict[str, tuple[int, ...]], file: File, options: ReadOptions) -> str:
    """MATLAB saves scalars and vectors as matrices too; they are chosen only by name."""
    likely = [key for key, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    return choose({key: show_shape(shape) for key, shape in shapes.items()}, options.array, file.name, likely)


def _variables(root: Any) -> list[tuple[str, Any]]:
    """Variables and the fields of structs, without the insides of cell arrays."""
    found: list[tuple[str, Any]] = []
    root.visititems(lambda key, node: None if key.startswith("#") else found.append((key, node)))
    return found


def _shape(node: Any) -> tuple[int, ...] | None:
    if text_of(node.attrs.get("MATLAB_class", "")) not in _NUMERIC or "MATLAB_empty" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return node.shape[::-1]
