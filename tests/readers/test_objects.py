"""AnnData objects, and objects of types that no reader knows."""

import array
import collections
import decimal
import fractions
import sys
from pathlib import Path

import dask
import dask.bag
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.errors import InputError
from tests.readers.reading import array_of, labels_of, rows_of, source_of

COUNTS = np.arange(12, dtype=np.float32).reshape(4, 3) % 5
SQUARE = [[1.0, 2.0], [3.0, 4.0]]


def annotated(X, symbols="xyz"):
    anndata = pytest.importorskip("anndata")
    cells, genes = (pd.DataFrame(index=pd.Index(list(ids), dtype=object)) for ids in ("abcd", symbols))
    genes["gene_ids"] = np.array(["g0", "g1", "g2"], object)
    data = anndata.AnnData(X, cells, genes, layers={"twice": 2 * COUNTS})
    data.raw = data.copy()
    return data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("backed", [None, "r", "r+"])
def test_anndata_is_read_like_its_file(tmp_path, form, backed):
    data = annotated(form(COUNTS))
    data.write_h5ad(path := tmp_path / "a.h5ad")
    data = sys.modules["anndata"].read_h5ad(path, backed) if backed else data
    for key, scale in ((None, 1), ("twice", 2), ("raw/X", 1)):
        source = source_of(data, array=key)
        np.testing.assert_array_equal(array_of(source), scale * COUNTS)
        assert labels_of(source) == [list("abcd"), list("xyz")] and source.names == ("cell", "gene")
    view = source_of(data[["b", "d"], 1:])
    np.testing.assert_array_equal(array_of(view), COUNTS[1::2, 1:])
    assert labels_of(view) == [list("bd"), list("yz")]
    ours, theirs = (fcd.NMF(2, random_state=0, max_iter=5, tol=0).fit(each) for each in (data, path))
    np.testing.assert_array_equal(ours.components_, theirs.components_)
    np.testing.assert_array_equal(ours.transform(data[1:3]), theirs.transform(data[1:3].to_memory()))


@pytest.mark.filterwarnings("ignore")
def test_anndata_with_repeated_symbols_or_without_x():
    data = annotated(COUNTS, "xxz")
    assert labels_of(source_of(data))[1] == ["g0", "g1", "g2"]
    data.X = None
    with pytest.raises(InputError, match=r"'layers/twice'.*ingest\(data, array=\.\.\.\)"):
        fcd.NMF(1).fit(data)


class Rows:
    """A sequence by its methods alone."""

    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.rows[index]


class Bottomless:
    """Each of its items is another one, as in a container of single-cell data."""

    visits = 0

    def __len__(self):
        return 1000

    def __getitem__(self, index):
        Bottomless.visits += 1
        assert Bottomless.visits < 1000
        return Bottomless()


class Convertible:
    def __array__(self, dtype=None, copy=None):
        return np.array(SQUARE)


class Unwilling:
    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Densify it first.")


class Exposed:
    numbers = np.array(SQUARE)
    __array_interface__ = numbers.__array_interface__


class Stream:
    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table({"user": ["a"], "item": ["x"], "rating": [2]}).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "given",
    [
        SQUARE,
        tuple(np.array(SQUARE)),
        collections.deque(SQUARE),
        [range(1, 3), range(3, 5)],
        [array.array("d", row) for row in SQUARE],
        [pd.Series(row) for row in SQUARE],
        [[decimal.Decimal(1), fractions.Fraction(2)], [3, 4]],
        memoryview(np.array(SQUARE)),
        Rows([Rows(row) for row in SQUARE]),
        Convertible(),
        Exposed(),
    ],
    ids=lambda given: type(given).__name__,
)
def test_whatever_numpy_converts_is_data(given):
    assert array_of(source_of(given)).tolist() == SQUARE


def test_whatever_arrow_converts_is_a_long_table():
    assert rows_of(Stream(), layout="long") == [("a", "x", 2)]


@pytest.mark.parametrize("layout", [None, "long"])
@pytest.mark.parametrize(
    "given",
    [
        Bottomless(),
        Unwilling(),
        Rows([{"image": 1}]),
        {1, 2},
        iter(SQUARE),
        None,
        fcd.MF(),
        pd.DataFrame(SQUARE).groupby(0),
        dask.delayed(SQUARE),
        dask.bag.from_sequence(SQUARE),
    ],
    ids=lambda given: type(given).__name__,
)
def test_other_objects_are_refused_by_their_type(given, layout):
    with pytest.raises(InputError, match=f"type {type(given).__name__} is not data"):
        fcd.ingest(given, layout=layout)


def test_a_list_of_such_objects_is_refused_too():
    with pytest.raises(InputError, match="holds a Bottomless"):
        fcd.MF(1).fit([Bottomless(), Bottomless()])


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_lines_put_results_back_into_an_anndata(tmp_path):
    anndata = pytest.importorskip("anndata")
    counts = np.random.default_rng(0).poisson(1, (70, 60)).astype(np.float32)
    cells, genes = (
        pd.DataFrame(index=pd.Index([f"id{n}" for n in range(size)], dtype=object)) for size in counts.shape
    )
    data = anndata.AnnData(sp.csr_matrix(counts), cells, genes)
    page = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")
    exec(page.split("```py\n")[-1].split("```")[0], {"fcd": fcd, "adata": data})
    data.write_h5ad(tmp_path / "a.h5ad")
    stored = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert stored.obsm["X_nmf"].index.equals(cells.index) and stored.varm["nmf"].shape == (60, 20)
    np.testing.assert_allclose(
        stored.obsm["X_pca"], (counts - counts.mean(0)) @ stored.varm["PCs"], atol=1e-2
    )
