"""10x Genomics and AnnData counts. Either way, rows are cells and columns are genes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..storage.location import Location
from . import arrays, limits
from .arrays import stored_labels, text_of
from .coordinates import open_mtx
from .failures import choose, library, listing, reading
from .files import File, find_file
from .options import ReadOptions
from .sources import Source, SparseSource, show_shape
from .text import open_text

_MODES = ("cell", "gene")


def open_10x(folder: Location, name: str) -> Source:
    files = []
    for endings in (("matrix.mtx",), ("barcodes.tsv",), ("features.tsv", "genes.tsv")):
        found = [entry for entry in folder.names() if entry.removesuffix(".gz").endswith(endings)]
        if len({entry.removesuffix(".gz") for entry in found}) != 1:
            raise InputError(
                f"{name} needs one {' or '.join(endings)} to be a 10x Genomics folder, but has "
                f"{listing(found) or 'none'}. Put one sample's three files in a folder of their own."
            )
        files.append(find_file(folder / found[0], f"{name.rstrip('/')}/{found[0]}"))
    with reading(files[0].name):
        counts = open_mtx(files[0], ReadOptions())
    if not isinstance(counts, SparseSource):
        raise InputError(
            f"{files[0].name} is a dense matrix, which 10x Genomics does not write. Give that file."
        )
    source = replace(counts, array=counts.array.T, reading=f"{name}: 10x Genomics, cells × genes")
    return arrays.labelled(source, (_first_column(files[1]), _first_column(files[2])), _MODES)


def from_10x_hdf5(group: Any, file: File) -> Source:
    parts = [group[part] for part in ("data", "indices", "indptr")]
    limits.check_whole(sum(part.nbytes for part in parts), file.name)
    counts = sparse.csr_array(tuple(part[()] for part in parts), shape=tuple(group["shape"][()][::-1]))
    labels = tuple(stored_labels(group[key], file.name) for key in ("barcodes", "features/id"))
    source = arrays.from_stored_sparse(counts, file.title("10x Genomics, cells × genes"))
    return arrays.labelled(source, labels, _MODES)


def is_anndata(root: Any) -> bool:
    return text_of(root.attrs.get("encoding-type", "")) == "anndata"


def from_anndata(root: Any, name: str, options: ReadOptions, dense: Callable[[Any, str], Source]) -> Source:
    """X, or the layer that `array` names, from an HDF5 or Zarr group."""
    library("anndata", name)
    from anndata.io import read_elem

    keys = [key for key in ("X", "raw/X") if key in root]
    keys += [f"layers/{layer}" for layer in root.get("layers", ())]
    shapes = {key: getattr(root[key], "shape", None) or root[key].attrs.get("shape") for key in keys}
    key, title = _choose_matrix(shapes, name, options)
    node = root[key]
    if hasattr(node, "shape"):
        source = dense(node, title)
    else:
        limits.check_whole(sum(node[part].nbytes for part in ("data", "indices", "indptr")), name)
        source = arrays.from_stored_sparse(read_elem(node), title)
    cells, genes = read_elem(root["obs"]), read_elem(root["raw/var" if key == "raw/X" else "var"])
    return _with_names(source, cells, genes)


def from_anndata_object(data: Any, options: ReadOptions, opened: Callable[[Any, str], Source]) -> Source:
    """The same from an `AnnData`, which may be a view, or backed by its file."""
    main = data.X  # a view makes it anew each time
    shapes = {"X": getattr(main, "shape", None), "raw/X": getattr(data.raw, "shape", None)}
    shapes |= {f"layers/{layer}": data.shape for layer in data.layers if layer is not None}
    key, title = _choose_matrix(shapes, "the object", options)
    if key == "raw/X":
        return _with_names(opened(data.raw.X, title), data.obs, data.raw.var)
    counts = main if key == "X" else data.layers[key.removeprefix("layers/")]
    return _with_names(opened(counts, title), data.obs, data.var)


def _choose_matrix(shapes: dict[str, Any], name: str, options: ReadOptions) -> tuple[str, str]:
    """Its key, and the words that say how it was read. A matrix that is absent has the shape None."""
    found = {key: show_shape(shape) for key, shape in shapes.items() if shape is not None}
    wanted = f"layers/{options.array}" if f"layers/{options.array}" in found else options.array
    key = choose(found, wanted, name, [key for key in found if key == "X"])
    others = [other for other in found if other != key]
    return key, f"{name}: AnnData, {key}" + f" (it also has {listing(others)})" * bool(others)


def _with_names(source: Source, cells: Any, genes: Any) -> Source:
    # Gene symbols often repeat, and scanpy keeps the unique ids beside them.
    gene_ids = genes["gene_ids"] if not genes.index.is_unique and "gene_ids" in genes else genes.index
    return arrays.labelled(source, (np.asarray(cells.index, object), np.asarray(gene_ids, object)), _MODES)


def _first_column(file: File) -> np.ndarray:
    lines = (line for data, _ in open_text(file, None).blocks() for line in data.decode().split("\n"))
    return np.array([line.partition("\t")[0].strip() for line in lines if line.strip()], object)
