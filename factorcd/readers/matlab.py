"""MATLAB's .mat files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import io, sparse

from ..errors import InputError
from . import arrays, limits
from .arrays import text_of
from .containers import from_hdf5, hdf5_file, hdf5_nodes
from .failures import choose, listing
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
        nodes = hdf5_nodes(root).items()  # fields of structs too; #refs# has the insides of cell arrays
        shapes = {key: shape for key, node in nodes if key[0] != "#" and (shape := _shape(node))}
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
    every = {key: (shape, kind) for key, shape, kind in _variables(stream) if not key.startswith("__")}
    listed = {key: about for key, about in every.items() if about[1] in _NUMERIC}
    nested = any(kind in ("struct", "cell") for _, kind in every.values())
    in_sight = options.array in listed or any(_is_matrix(shape) for shape, _ in listed.values())
    if not listed or (nested and not in_sight):
        others = listing(f"{key} ({kind})" for key, (_, kind) in every.items()) or "objects"
        raise InputError(
            f"{file.name} holds no numeric array of two dimensions, only {others}. Save the matrix as a "
            "variable of its own, as with save(file, '-struct', 's'), or save with '-v7.3'."
        )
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


def _variables(stream: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """SciPy cannot list a file with an object such as a string or a table, but can cut it into variables."""
    with suppress(TypeError):
        return io.whosmat(stream)
    found = []
    for _, variable in io.matlab.varmats_from_mat(stream):
        with suppress(TypeError):
            found += io.whosmat(variable)
    return found


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) > 1


def _choose(shapes: dict[str, tuple[int, ...]], file: File, options: ReadOptions) -> str:
    """MATLAB saves scalars and vectors as matrices too; they are chosen only by name."""
    likely = [key for key, shape in shapes.items() if _is_matrix(shape)]
    return choose({key: show_shape(shape) for key, shape in shapes.items()}, options.array, file.name, likely)


def _shape(node: Any) -> tuple[int, ...] | None:
    if text_of(node.attrs.get("MATLAB_class", "")) not in _NUMERIC or "MATLAB_empty" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return node.shape[::-1]
