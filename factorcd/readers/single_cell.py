"""10x Genomics and AnnData counts. Either way, rows are cells and columns are genes."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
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
_GENES = "Gene Expression"
_LOOM_LABELS = (
    ("col_attrs/CellID", "col_attrs/obs_names"),
    ("row_attrs/Accession", "row_attrs/Gene", "row_attrs/var_names"),
)


def open_10x(folder: Location, name: str, options: ReadOptions) -> Source:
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
    cells, features = (_tab_separated(file) for file in files[1:])
    kinds = np.array([row[2] if len(row) > 2 and not row[2].isdigit() else _GENES for row in features])
    labels = tuple(np.array([row[0] for row in rows], object) for rows in (cells, features))
    source = replace(counts, array=counts.array.T, reading=f"{name}: 10x Genomics, cells × genes")
    return _of_one_kind(arrays.labelled(source, labels, _MODES), kinds, options.array)


def from_10x_hdf5(root: Any, genomes: list[str], file: File, options: ReadOptions) -> Source:
    """Cell Ranger 3 has one group, and its forerunners one for each genome."""
    named = options.array if len(genomes) > 1 or options.array in genomes else None
    group = root[choose(dict.fromkeys(genomes, "genome"), named, file.name)]
    parts = [group[part] for part in ("data", "indices", "indptr")]
    limits.check_whole(sum(part.nbytes for part in parts), file.name)
    counts = sparse.csr_array(tuple(part[()] for part in parts), shape=tuple(group["shape"][()][::-1]))
    genes = "genes" if "genes" in group else "features/id"
    labels = tuple(stored_labels(group[key], file.name) for key in ("barcodes", genes))
    source = arrays.from_stored_sparse(counts, file.title("10x Genomics, cells × genes"))
    source, kinds = arrays.labelled(source, labels, _MODES), group.get("features/feature_type")
    return source if kinds is None else _of_one_kind(source, stored_labels(kinds, file.name), options.array)


def _of_one_kind(source: SparseSource, kinds: np.ndarray, wanted: str | None) -> Source:
    """Antibodies and peaks are counted on other scales than genes."""
    found = {kind: f"{count:,} features" for kind, count in Counter(kinds.tolist()).items()}
    if len(found) < 2 or wanted == "all":
        return source
    kind = choose(found | {"all": "together"}, wanted, source.reading, found.keys() & {_GENES})
    keep, labels = np.flatnonzero(kinds == kind), list(source.labels)
    others = listing(f"{other} ({about})" for other, about in found.items() if other != kind)
    line, labels[1] = f"{source.reading}, {kind} alone, without {others}", np.asarray(labels[1])[keep]
    return replace(source, array=source.array.tocsr()[:, keep], labels=tuple(labels), reading=line)


def from_loom(root: Any, source: Source) -> Source:
    found = (next((root[key] for key in keys if key in root), None) for keys in _LOOM_LABELS)
    labels = tuple(None if node is None else stored_labels(node, source.reading) for node in found)
    return arrays.labelled(source, labels, _MODES)


def is_anndata(root: Any) -> bool:
    """Files before version 0.8 do not say so."""
    frames = (root.get(key) for key in ("obs", "var"))
    old = "X" in root and all(at is not None and ("_index" in at.attrs or _has_fields(at)) for at in frames)
    return old or text_of(root.attrs.get("encoding-type", "")) == "anndata"


def from_anndata(root: Any, name: str, options: ReadOptions, dense: Callable[[Any, str], Source]) -> Source:
    """X, or the layer that `array` names, from an HDF5 or Zarr group."""

    def read_elem(node: Any) -> Any:
        if _has_fields(node):  # a frame before version 0.7
            frame = pd.DataFrame(node[()]).map(text_of)
            return frame.set_index(frame.columns[0])
        with warnings.catch_warnings(action="ignore"):  # of old formats
            return library("anndata", name).io.read_elem(node)

    keys = [key for key in ("X", "raw/X") if key in root]
    keys += [f"layers/{layer}" for layer in root.get("layers", ())]
    stated = {key: root[key].attrs.get("shape", root[key].attrs.get("h5sparse_shape")) for key in keys}
    shapes = {key: getattr(root[key], "shape", stated[key]) for key in keys}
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


def _has_fields(node: Any) -> bool:
    return bool(getattr(getattr(node, "dtype", None), "names", None))


def _tab_separated(file: File) -> list[list[str]]:
    lines = (line for data, _ in open_text(file, None).blocks() for line in data.decode().split("\n"))
    return [[cell.strip() for cell in line.split("\t")] for line in lines if line.strip()]
