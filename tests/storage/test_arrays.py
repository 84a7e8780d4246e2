import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import xarray
import zarr
from zarr.dtype import VariableLengthUTF8, data_type_registry

from factorcd.errors import InputError
from factorcd.runners.threads import Threads
from factorcd.runtime.workspace import workspace
from factorcd.storage import chunking
from factorcd.storage.addresses import locate
from factorcd.storage.arrays import LazyArray
from factorcd.storage.chunking import _type_and_fill
from factorcd.storage.foreign import open_zarr
from factorcd.storage.stores import open_store
from factorcd.storage.writer import Writer

TEXT = ["007", "7", "", "NA", "a\0", " é😀\n", "=1+1"]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "_CHUNK_BYTES", 256)


def stored(path, source, runner=None):
    with Writer(path, "model") as writer:
        writer.commit({}, {"x": source}, runner or Threads(2), final=True)
    return open_store(path).arrays["x"]


@pytest.mark.parametrize(
    "array",
    [
        np.arange(231, dtype="f4").reshape(11, 7, 3),
        np.asfortranarray(np.arange(200.0).reshape(2, 100)),
        np.array([np.nan, np.inf, -0.0]),
        np.zeros((50, 2)),
        np.array([2**64 - 1, 2**64 - 2], "u8"),
        np.arange(70, dtype=">i4"),
        np.arange(300) % 3 == 0,
        np.array(["2020-02-29", "NaT"], "M8[ns]"),
        np.arange(3).astype("m8[s]"),
        np.array(TEXT, object),
        np.array(TEXT, "T"),
        np.array(["ab", "c"]),
        np.array([], object),
        np.zeros((0, 3)),
        np.zeros((3, 0)),
        np.array(2.5),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_we_and_plain_zarr_read_back_what_was_written(tmp_path, array):
    ours = stored(tmp_path, array)
    assert ours.dtype.name == array.dtype.name or (array.dtype.kind, ours.dtype) == ("U", object)
    for found in (np.asarray(ours), zarr.open(tmp_path, mode="r")["x"][...]):
        assert found.shape == array.shape
        np.testing.assert_equal(found.tolist(), array.tolist())


@pytest.mark.parametrize(
    "array", [np.array(["a", None]), np.array(["a", 7], object), np.array(["\ud800"], object), np.array([1j])]
)
def test_what_would_not_come_back_exactly_is_refused(tmp_path, array):
    with pytest.raises(InputError):
        stored(tmp_path, array)


def test_indexing_is_numpys(tmp_path):
    rng = np.random.default_rng(0)
    array = rng.random((101, 3))
    ours, rows, mask = stored(tmp_path, array), rng.integers(-101, 101, 40), rng.random(101) < 0.3
    s = np.s_
    keys = [
        0,
        -1,
        np.int32(57),
        s[:],
        s[9:31],
        s[30:9],
        s[-5:500],
        s[::-3],
        ...,
        (),
        None,
        [],
        [4],
        mask,
        rows,
    ]
    keys += [rows.reshape(4, 10), np.uint8([100, 3]), s[7, 1], s[7, :], s[:, 0], s[5:50, [2, 0]], s[..., 1]]
    keys += [s[rows, rows % 3], s[rows, 1:], s[mask, 2], s[:, None], s[rows[:, None], [0, 2]], array > 0.5]
    for key in keys:
        np.testing.assert_array_equal(ours[key], array[key], strict=True, err_msg=str(key))
    for key in (101, -102, [0, 101], 1.5, mask[1:], (0, 3), np.uint64([2**64 - 1])):
        with pytest.raises(IndexError):
            ours[key]
    np.testing.assert_array_equal(list(ours), array)
    np.testing.assert_allclose(ours @ ours.T, array @ array.T)


def test_changing_what_was_read_changes_no_later_read(tmp_path):
    ours = stored(tmp_path, np.ones((30, 1)))
    for key in (3, [3], slice(3, 4), slice(None)):
        ours[key][:] = 0
        assert ours[key].all()


def test_a_loader_is_small_however_long_its_array(tmp_path):
    ours = stored(tmp_path, np.arange(4000))
    for low, high in [(0, 0), (31, 33), (3990, 4000), (4000, 4000)]:
        pickled = pickle.dumps(ours.loader(low, high))
        assert pickle.loads(pickled)().tolist() == list(range(low, high))
        assert len(pickled) < len(pickle.dumps(ours)) / 3


@pytest.mark.parametrize("seed", range(8))
def test_blocks_may_be_cut_anywhere_and_are_loaded_twice_at_most(tmp_path, seed):
    rng = np.random.default_rng(seed)
    array, loaded = rng.random((rng.integers(1, 400), 2)), []
    cuts = np.sort([0, 0, *rng.integers(0, len(array) + 1, 3 * seed), len(array), len(array)])

    def part(number, low, high):
        loaded.append(number)
        return array[low:high]

    parts = [partial(part, number, *span) for number, span in enumerate(pairwise(cuts))]
    np.testing.assert_array_equal(stored(tmp_path, LazyArray(cuts, parts, array.shape, array.dtype)), array)
    assert np.bincount(loaded).max() <= 2


def test_a_part_of_the_wrong_length_is_never_committed(tmp_path):
    with pytest.raises(ValueError, match="not 5 rows"):
        stored(tmp_path, LazyArray(np.array([0, 5]), [partial(np.ones, 4)], (5,), np.dtype(float)))


def test_workers_write_and_read_their_own_rows(tmp_path, client):
    cuts = np.arange(0, 1201, 300)
    blocks = LazyArray(cuts, [partial(np.arange, *span) for span in pairwise(cuts)], (1200,), np.dtype(int))
    with workspace(client=client) as work:
        ours = stored(tmp_path, blocks, work.runner)
        read = list(work.runner.map(np.asarray, zip(work.runner.hold(LazyArray.of(ours).parts[:3], [0] * 3))))
    assert np.asarray(ours).tolist() == list(range(1200))
    np.testing.assert_array_equal(np.concatenate(read), np.arange(3 * ours.chunk_rows))


@pytest.mark.filterwarnings("error")
def test_xarray_shows_ids_as_coordinates(tmp_path):
    factor = np.arange(70.0).reshape(7, 10)
    arrays = {"factor_0": factor, "ids_0": np.array(TEXT, object), "state/step": np.ones(2)}
    with Writer(tmp_path, "model") as writer:
        writer.commit(
            {}, arrays, Threads(), dims={"factor_0": ("ids_0", "k"), "ids_0": ("ids_0",)}, final=True
        )
    model = xarray.open_zarr(tmp_path)
    assert list(model.data_vars) == ["factor_0"]
    np.testing.assert_array_equal(model.factor_0.sel(ids_0="7"), factor[1])


@pytest.mark.parametrize("version", [2, 3])
def test_other_programs_arrays_open_read_only(tmp_path, version):
    zarr.create_array(tmp_path / "x", data=np.arange(10), chunks=(3,), zarr_format=version)
    array = open_zarr(locate(tmp_path / "x"))
    assert array[:].tolist() == list(range(10))
    assert array.read_only
    with pytest.raises(InputError, match="not a Zarr"):
        open_zarr(locate(tmp_path))


@pytest.mark.parametrize("code", [*"?bBhHiIqQefdO", "M8[s]"])
def test_data_types_are_described_as_zarr_describes_them(code):
    dtype = np.dtype(code)
    kind = VariableLengthUTF8() if code == "O" else data_type_registry.match_dtype(np.dtype(dtype.str))
    theirs = kind.to_json(zarr_format=3), kind.to_json_scalar(kind.default_scalar(), zarr_format=3)
    assert repr(_type_and_fill(dtype)) == repr(theirs)
