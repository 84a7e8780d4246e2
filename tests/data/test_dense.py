import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

import factorcd as fcd
from factorcd.data import dense
from factorcd.data.bad_cells import describe_negative
from factorcd.data.ingestion import as_cells
from factorcd.data.reshaping import missing_entries, observed_entries
from factorcd.data.slab_entries import slab_entries
from factorcd.errors import FactorCDWarning, InputError
from factorcd.runtime.workspace import workspace
from factorcd.solve.objective.poisson import PoissonLoss
from tests.data.plain_cells import as_array, assert_holds


@pytest.fixture
def work(monkeypatch):
    """A workspace in which small arrays have several slabs."""
    monkeypatch.setattr(dense, "_LEAST_CELLS", 100)
    monkeypatch.setattr(dense, "_MOST_CELLS", 400)
    with workspace() as work:
        yield work


def with_gaps(shape, dtype=np.float64):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.2, np.nan, rng.standard_normal(shape)).astype(dtype)


SHAPES = [(60, 31), (31, 60), (9, 11, 13), (3, 50, 17)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("order", "CF")
def test_slabs_are_views_with_true_sums(work, shape, order):
    array = np.asarray(with_gaps(shape), order=order)
    cells = as_cells(array, work, layout="wide")
    assert len(cells.slabs) > 1 and all(np.shares_memory(load(), array) for load in cells.slabs)
    np.testing.assert_array_equal(as_array(cells), array)
    assert cells.squares == pytest.approx(np.nansum(array**2), rel=1e-13)
    assert cells.total == pytest.approx(np.nansum(array), rel=1e-10)
    assert (cells.missing, cells.negative) == (np.isnan(array).sum(), (array < 0).sum())
    shares = [
        np.moveaxis(~np.isnan(array), mode, 0).reshape(size, -1).mean(1) for mode, size in enumerate(shape)
    ]
    assert cells.thinnest == pytest.approx(np.concatenate(shares).min())


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_float32_squares_neither_overflow_nor_vanish(work, scale):
    cells = as_cells(np.full((30, 20), scale, np.float32), work, layout="wide")
    assert cells.squares / scale**2 == pytest.approx(600)
    assert (cells.missing, cells.negative, cells.thinnest) == (0, 0, 1)


def test_slab_sizes():
    for shape, lead in [((21_025, 200), 0), ((200, 10**6), 1), ((145, 145, 200), 0), ((3, 3000, 4000), 2)]:
        found, cuts = dense.cut_slabs(shape)
        sizes = np.diff(cuts) * np.prod(shape) // shape[lead]
        assert found == lead and len(sizes) >= 8 and 2**18 <= sizes.min() <= sizes.max() <= 2**22


@pytest.mark.parametrize("shape", SHAPES)
def test_observed_and_missing_entries(work, shape):
    array = with_gaps(shape)
    cells, gaps = as_cells(array, work, layout="wide"), np.isnan(array)
    assert_holds(observed_entries(cells, work), np.nonzero(~gaps), array[~gaps])
    missing = missing_entries(cells, work)
    assert_holds(missing, np.nonzero(gaps), np.zeros(gaps.sum()))
    np.testing.assert_array_equal(missing.layouts[cells.lead].cuts, cells.cuts)


@pytest.mark.parametrize("hidden", [0, -999, np.inf])
def test_what_is_under_a_mask_does_not_matter(work, hidden):
    array = with_gaps((40, 30))
    masked = np.ma.masked_array(np.nan_to_num(array, nan=hidden), np.isnan(array))
    np.testing.assert_array_equal(as_array(as_cells(masked, work, layout="wide")), array)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("chunk", [(-1, 2, -1), (7, -1, -1), (5, 6, 4)])
def test_lazy_input_is_read_once_in_any_chunking(work, shape, chunk):
    array, read = with_gaps(shape), []

    def note(block):
        read.append(block.size)
        return block

    lazy = da.from_array(array, chunk[: len(shape)]).map_blocks(note, meta=array[:0])
    cells = as_cells(lazy, work, layout="wide")
    for _ in range(2):
        np.testing.assert_array_equal(as_array(cells), array)
    assert sum(read) == array.size


def test_files_are_frozen(work, tmp_path):
    array = with_gaps((31, 60))
    stored = zarr.create_array(tmp_path / "x.zarr", data=array, chunks=(20, 25))
    np.save(tmp_path / "x.npy", array)
    frozen = [as_cells(x, work, layout="wide") for x in (stored, np.load(tmp_path / "x.npy", mmap_mode="r"))]
    stored[:] = 0
    np.load(tmp_path / "x.npy", mmap_mode="r+")[:] = 0
    for cells in frozen:
        np.testing.assert_array_equal(as_array(cells), array)


def test_flaws_are_named_by_their_labels(work):
    array = xr.DataArray(np.ones((3, 200)), coords={"site": list("abc"), "day": np.arange(200) + 1000})
    assert describe_negative(as_cells(array, work, layout="wide"), work) is None
    array[2, 1] = array[1, 190] = -2
    cells = as_cells(array, work, layout="wide")
    for form in (cells, observed_entries(cells, work)):
        assert describe_negative(form, work) == "2 values are negative: the first is -2 at site 'b', day 1190"
    array[2, 5] = np.inf
    with pytest.raises(InputError, match="1 value is infinite: inf at site 'c', day 1005"):
        as_cells(array, work, layout="wide")
    with pytest.raises(InputError, match="squares overflow"):
        as_cells(np.full((2, 2), 1e200), work, layout="wide")


def test_repeated_labels_keep_their_rows(work):
    with pytest.warns(FactorCDWarning, match="1 labels of gene repeat"):
        cells = as_cells(
            xr.DataArray(np.eye(3), {"gene": list("bab")}, ("gene", "cell")), work, layout="wide"
        )
    assert cells.ids[0].positions(["a", "b"]).tolist() == [1, 0] and cells.shape == (3, 3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, lambda array: da.from_array(array, 9)])
def test_weights_of_zero_hide_wild_cells(work, form):
    array = with_gaps((31, 60))
    weights = np.random.default_rng(1).integers(0, 3, array.shape)
    kept = ~np.isnan(array) & (weights > 0)
    cells = as_cells(np.where(weights > 0, array, np.inf), work, layout="wide", weights=form(weights))
    assert_holds(cells, np.nonzero(kept), array[kept], weights[kept])


def test_weights_for_sparse_data_in_each_form(work):
    entries = sp.coo_array(([1.0, 2, 3], ([2, 0, 1], [0, 1, 1])))
    full = np.array([[9, 0], [9, 6], [5, 9]])
    for weights in ([5, 0, 6], full, sp.csc_array(full)):
        cells = as_cells(entries, work, layout="wide", weights=weights)
        assert_holds(cells, [[2, 1], [0, 1]], [1, 3], [5, 6])
    by_row = as_cells(entries, work, layout="wide", weights=[[1], [2], [3]])
    assert_holds(by_row, entries.coords, entries.data, [3, 1, 2])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([[1, 1], [-1, np.nan]], r"2 weights are negative or not finite: the first is -1 at \(1, 0\)"),
        ([1, 2, 3], "weights have shape 3 and the data 2 × 2"),
        (np.ones((3, 2)), "shape 3 × 2"),
        ("heavy", "not an array of real numbers"),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_bad_weights_are_refused(work, form, weights, message):
    with pytest.raises(InputError, match=message):
        as_cells(form(np.ones((2, 2))), work, layout="wide", weights=weights)


def test_slabs_as_entries_copy_no_cell_and_share_their_positions():
    X = np.random.default_rng(0).random((1280, 32, 32))
    shards, loss = slab_entries(fcd.ingest(X)._cells).layouts[0].shards, PoissonLoss(1.0)
    first, second = (loss.terms(shard, False, X.dtype) for shard in (shards[0], shards[2]))
    assert np.shares_memory(first.others, second.others) and np.shares_memory(second.targets, X)
    cells = shards[2]().loose(0)
    np.testing.assert_array_equal(cells.values, X[cells.coords])
