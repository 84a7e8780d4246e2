import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data import dealing
from factorcd.data.ingestion import as_cells
from factorcd.data.sorting import cut_rows
from factorcd.data.stored import fingerprint
from factorcd.errors import InputError
from factorcd.runtime.workspace import workspace
from tests.data.plain_cells import assert_holds


def cells_of(X, **settings):
    with workspace() as work:
        return as_cells(X, work, layout="long", **settings)


def random_entries(shape, count, seed=0):
    rng = np.random.default_rng(seed)
    coords = np.array([(size * rng.random(count) ** 3).astype(np.int64) for size in shape])
    return coords, rng.integers(-3, 9, count).astype(np.float64)


@pytest.mark.parametrize(
    ("shape", "count"),
    [((1, 1), 3), ((7, 5), 0), ((900, 400), 90_000), ((60, 3, 5000), 70_000), ((100_000,) * 5, 24)],
)
def test_every_mode_is_sorted_with_repeats_in_input_order(shape, count):
    coords, values = random_entries(shape, count)
    cells = cells_of(sp.coo_array((values, tuple(coords)), shape=shape))
    assert cells.shape == shape
    assert_holds(cells, coords, values)


def test_several_parts_keep_input_order(monkeypatch):
    monkeypatch.setattr("factorcd.data.compressed.SHARD_COST", 7000)
    coords, values = random_entries((300, 50), 80_000)
    assert_holds(cells_of(sp.coo_array((values, tuple(coords)))), coords, values)


def shuffled_rows(matrix):
    rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    order = np.lexsort([np.random.default_rng(0).random(matrix.nnz), rows])
    return type(matrix)((matrix.data[order], matrix.indices[order], matrix.indptr), matrix.shape)


def wide_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


@pytest.mark.parametrize("compress", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("change", [lambda matrix: matrix, shuffled_rows, wide_indices])
def test_any_form_gives_the_same_cells_and_is_left_unchanged(compress, change):
    coords, values = random_entries((2000, 300), 100_000)
    entries = sp.coo_array((values, tuple(coords)), shape=(2100, 300))
    entries.sum_duplicates()
    assert (entries.data == 0).any()
    matrix = change(compress(entries))
    arrays = (matrix.data, matrix.indices, matrix.indptr)
    before = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    cells, expected = cells_of(matrix), cells_of(entries)
    assert_holds(cells, entries.coords, entries.data)
    assert all(map(np.array_equal, before, (matrix.data, matrix.indices, matrix.indptr)))
    assert all(np.array_equal(a.cuts, b.cuts) for a, b in zip(cells.layouts, expected.layouts, strict=True))
    with workspace() as work:
        assert fingerprint(cells, work) == fingerprint(expected, work)


@pytest.mark.parametrize("form", ["lil", "dok", "dia", "bsr"])
def test_other_formats(form):
    array = np.diag([1.0, 2, 3]) + np.diag([4.0, 5], 1)
    assert_holds(cells_of(sp.csr_array(array).asformat(form)), np.nonzero(array), array[array != 0])


def test_a_canonical_matrix_is_not_copied():
    matrix = sp.random_array((50, 40), density=0.3, format="csr", rng=0)
    shard = cells_of(matrix).layouts[0].shards[0]()
    assert np.shares_memory(shard.values, matrix.data) and np.shares_memory(shard.others, matrix.indices)


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_nan_entries_are_left_out_and_counted(form):
    cells = cells_of(sp.coo_array(([1, np.nan, 0], ([0, 1, 2], [2, 1, 0]))).asformat(form))
    assert cells.left_out == 1
    assert_holds(cells, [[0, 2], [2, 0]], [1, 0])


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_infinite_values_are_named(form):
    matrix = sp.coo_array(([np.inf, 1, -np.inf], ([4, 0, 2], [0, 1, 3]))).asformat(form)
    with pytest.raises(InputError, match=r"2 values are infinite: the first is -inf at \(2, 3\)"):
        cells_of(matrix)


def test_a_value_too_large_for_float32_is_named():
    with pytest.raises(InputError, match=r"1e\+60 at \(0, 1\).*float64"):
        cells_of(sp.csr_array([[0, 1e60]]), dtype="float32")


@pytest.mark.parametrize("index", [-1, 3])
@pytest.mark.parametrize("form", ["coo", "csr"])
def test_an_index_outside_the_shape_is_refused(form, index):
    matrix = sp.eye_array(3, format=form)
    (matrix.indices if form == "csr" else matrix.coords[1])[1] = index
    with pytest.raises(InputError, match=f"index {index}"):
        cells_of(matrix)


@pytest.mark.parametrize(("given", "kept"), [("f8", "f8"), ("f4", "f4"), ("i8", "f4"), ("?", "f4")])
def test_only_float64_stays_float64(given, kept):
    array = np.eye(3, dtype=given)
    assert cells_of(array).dtype == cells_of(sp.csr_array(array)).dtype == kept


def test_cuts_are_balanced_and_a_huge_row_is_alone():
    counts = np.random.default_rng(0).integers(0, 200, 50_000)
    costs = np.add.reduceat(counts + 16, cut_rows(counts)[:-1])
    assert len(costs) == 16 and costs.min() > 0.98 * costs.max()
    counts[777] = 40_000_000
    cuts = cut_rows(counts)
    assert {777, 778} <= set(cuts.tolist())
    assert np.sort(np.add.reduceat(counts + 16, cuts[:-1]))[-2] <= 2**20


@pytest.mark.parametrize("compress", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("last", [1.0, 2.0])
def test_cells_that_hold_one_value_or_nearly(compress, last):
    matrix = compress(np.random.default_rng(0).random((2000, 300)) < 0.2, dtype=float)
    matrix.data[-1] = last
    entries = matrix.tocoo()
    assert_holds(cells_of(matrix), np.array(entries.coords), entries.data)


def test_dealing_in_rounds_gives_the_same_shards_with_few_reads_for_each(monkeypatch):
    rng = np.random.default_rng(0)
    table = {name: rng.integers(size, size=400_000) for name, size in (("user", 30_000), ("item", 900))}
    table |= {"rating": rng.random(400_000), "timestamp": rng.integers(10**9, size=400_000)}
    monkeypatch.setattr("factorcd.data.tables.SHARD_COST", 10_000)
    expected, reads, runs = fcd.ingest(table)._cells, [], dealing._runs
    monkeypatch.setattr(dealing, "MOST_BUCKETS", 3)
    monkeypatch.setattr(dealing, "_runs", lambda *args: reads.append(len(found := runs(*args))) or found)
    cells = fcd.ingest(table)._cells
    assert cells.timed and sum(reads) < 40 * len(cells.layouts[0].shards)
    for ours, theirs in zip(cells.layouts[0].shards, expected.layouts[0].shards, strict=True):
        for one, other in zip(ours(), theirs(), strict=True):
            np.testing.assert_array_equal(one, other)
