"""An input that is replaced or cut while it is read gives one version, or an error that says so."""

import os
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from scipy import io

import factorcd as fcd
from factorcd.data import ingestion
from factorcd.errors import InputError
from factorcd.readers import arrays
from factorcd.readers.sources import DenseSource
from factorcd.storage import location
from factorcd.storage.addresses import locate
from factorcd.storage.versions import PinnedFile
from tests.readers.reading import array_of, batches_of, source_of
from tests.storage.s3_mock import URL, serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CHANGED = "changed while it was read"


def table(value):
    return pd.DataFrame({"user": np.arange(40) % 8, "item": np.arange(40) % 5, "rating": value})


def matrix(value):
    return np.full((8, 5), value)


def write_hdf5(value, path):
    with h5py.File(path, "w") as file:
        file["x"] = matrix(value)


def labelled(value):
    return xarray.Dataset({"x": (("a", "b"), matrix(value))})


WRITERS = {
    "a.csv": lambda value, path: table(value).to_csv(path, index=False),
    "a.csv.gz": lambda value, path: table(value).to_csv(path, index=False),
    "a.jsonl": lambda value, path: table(value).to_json(path, orient="records", lines=True),
    "a.xlsx": lambda value, path: table(value).to_excel(path, index=False),
    "a.parquet": lambda value, path: table(value).to_parquet(path),
    "a.feather": lambda value, path: table(value).to_feather(path),
    "a.npy": lambda value, path: np.save(path, matrix(value)),
    "a.h5": write_hdf5,
    "a.nc": lambda value, path: labelled(value).to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda value, path: labelled(value).to_netcdf(path, engine="scipy"),
}


def values(source):
    if isinstance(source, DenseSource):
        return set(array_of(source).ravel())
    return {value for batch in batches_of(source) for value in batch.values}


def written(path, value):
    """The file, with a time that does not depend on the clock's resolution."""
    path.parent.mkdir(exist_ok=True)
    WRITERS[path.name](value, path)
    os.utime(path, (1e9, 1e9))
    return path


@pytest.mark.parametrize("change", ["renamed over", "rewritten", "cut"])
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_changes_after_it_was_opened_is_refused_and_a_rerun_reads_it(tmp_path, name, change):
    source, new = source_of(path := written(tmp_path / name, 1.5)), written(tmp_path / "new" / name, 2.5)
    assert values(source) == {1.5}
    if change == "renamed over":
        new.replace(path)
    else:
        path.write_bytes(new.read_bytes()[: 150 if change == "cut" else None])
    with pytest.raises(InputError, match=f"{name} {CHANGED}"):
        values(source)
    if change != "cut":
        assert values(source_of(path)) == {2.5}


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_file_that_is_cut_within_a_part_is_refused(tmp_path, name):
    frame = pd.concat([table(1.5)] * 10_000)
    path = tmp_path / name
    frame.to_csv(path, index=False) if name == "a.csv" else frame.to_parquet(path, row_group_size=100_000)
    [part] = source_of(path).parts
    batches = part()
    next(batches)
    os.truncate(path, path.stat().st_size * 3 // 4)
    with pytest.raises(InputError, match=CHANGED):
        list(batches)


def test_a_file_that_is_read_whole_is_of_one_version_too(tmp_path, monkeypatch):
    io.savemat(path := tmp_path / "a.mat", {"x": np.ones((300, 300))})
    load = io.loadmat
    monkeypatch.setattr(
        io, "loadmat", lambda *given, **more: (os.truncate(path, 999), load(*given, **more))[1]
    )
    with pytest.raises(InputError, match=CHANGED):
        source_of(path)


@pytest.mark.parametrize("heeds_conditions", [True, False])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npy", "a.h5", "a.nc"])
def test_an_object_that_is_replaced_is_refused(tmp_path, name, heeds_conditions):
    def heedless(request, serve):
        del request.headers["If-Match"]
        return serve()

    with serving() as bucket:
        if not heeds_conditions:
            bucket.fault = heedless
        bucket.objects[name] = written(tmp_path / name, 1.5).read_bytes()
        source = source_of(f"{URL}/{name}")
        assert values(source) == {1.5}
        bucket.objects[name] = written(tmp_path / name, 2.5).read_bytes()
        with pytest.raises(InputError, match=CHANGED):
            values(source)
        assert values(source_of(f"{URL}/{name}")) == {2.5}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("in_group", [False, True])
def test_a_zarr_array_that_is_replaced_is_refused(tmp_path, zarr_format, in_group):
    def write(value):
        if in_group:
            labelled(value).to_zarr(tmp_path, mode="w", zarr_format=zarr_format)
        else:
            zarr.create_array(tmp_path, data=matrix(value), overwrite=True, zarr_format=zarr_format)

    write(1.5)
    source = source_of(tmp_path)
    assert values(source) == {1.5}
    write(2.5)
    with pytest.raises(InputError, match=CHANGED):
        values(source)


@pytest.mark.parametrize("name", ["a.parquet", "a.npy"])
def test_workers_notice_it(tmp_path, client, monkeypatch, name):
    path, open_source = written(tmp_path / name, 1.5), ingestion.open_source

    def replaced_once_open(*arguments):
        source = open_source(*arguments)
        written(tmp_path / "new" / name, 2.5).replace(path)
        return source

    with monkeypatch.context() as patch, pytest.raises(InputError, match=f"{name} {CHANGED}"):
        patch.setattr(ingestion, "open_source", replaced_once_open)
        fcd.ingest(path, client=client)
    assert fcd.ingest(path, client=client).nnz == 40


def test_another_machine_may_have_a_copy_that_kept_its_time(tmp_path, monkeypatch):
    path, copy = tmp_path / "file", tmp_path / "copy"
    path.write_bytes(b"same")
    os.utime(path, (1e9, 1e9 + 0.25))
    pinned = pickle.loads(pickle.dumps(PinnedFile.of(locate(path))))
    monkeypatch.setattr(location, "_MACHINE", "another")
    copy.write_bytes(b"same")
    copy.replace(path)
    with pytest.raises(InputError, match="keep its modification time"):
        pinned.open().read()
    os.utime(path, (1e9, 1e9))
    assert pinned.open().read() == b"same"


@pytest.mark.parametrize("change", ["replaced", "moved aside", "deleted"])
def test_a_memory_map_gives_its_own_numbers_whatever_is_at_its_path(tmp_path, change):
    mapped = np.load(path := written(tmp_path / "a.npy", 1.5), mmap_mode="r")
    if change == "moved aside":
        path.rename(tmp_path / "old.npy")
    written(tmp_path / "new/a.npy", 2.5).replace(path)
    if change == "deleted":
        path.unlink()
    assert values(source_of(mapped)) == {1.5}


def test_a_memory_map_of_a_file_that_was_cut_is_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((900, 90)))
    mapped = np.load(path, mmap_mode="r")
    written(path, 2.5)
    with pytest.raises(InputError, match=r"cut short after it was mapped\. Load it again"):
        source_of(mapped)
    assert values(source_of(np.load(path, mmap_mode="r"))) == {2.5}


@pytest.mark.parametrize("window", [8, 50, 250, 10**6])
@pytest.mark.parametrize("order", "CF")
def test_any_box_of_a_file_is_that_of_its_array(tmp_path, monkeypatch, window, order):
    monkeypatch.setattr(arrays, "_WINDOW", window)
    rng = np.random.default_rng(0)
    np.save(tmp_path / "a.npy", array := np.asarray(rng.random((6, 5, 4)), order=order))
    source = source_of(tmp_path / "a.npy")
    for _ in range(30):
        box = tuple(slice(*sorted(rng.integers(0, size + 1, 2))) for size in array.shape[: rng.integers(4)])
        np.testing.assert_array_equal(array_of(source, box), array[box], strict=True)
