import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from factorcd.errors import InputError, StoreError
from factorcd.runners.threads import Threads
from factorcd.storage.addresses import locate
from factorcd.storage.arrays import LazyArray
from factorcd.storage.location import Local
from factorcd.storage.stores import FORMAT, open_store
from factorcd.storage.writer import Writer

FAILING = LazyArray(np.array([0, 1]), [lambda: 1 / 0], (1,), np.dtype(float))


def save(path, value, kind="model", final=True, overwrite=False, name="x"):
    with Writer(path, kind, overwrite) as writer:
        return writer.commit({"value": value}, {name: np.full(9, value)}, Threads(), final=final)


def value(path):
    snapshot = open_store(path)
    assert set(np.asarray(snapshot.arrays["x"])) == {snapshot.meta["value"]}
    return snapshot.meta["value"]


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file() and file.name != "lock"}


def test_meta_comes_back_from_standard_json(tmp_path):
    meta = {"seed": np.uint64(2**63 + 1), "bounds": (0, np.inf), "history": [{"error": np.nan}], "x": 0.1}
    with Writer(tmp_path, "search") as writer:
        writer.commit(meta, {}, Threads())
    np.testing.assert_equal(open_store(tmp_path, "search").meta, meta)
    for file in tmp_path.rglob("*.json"):
        assert json.loads(file.read_text(), parse_constant=pytest.fail)


def test_two_commits_are_kept_and_carried_arrays_are_not_rewritten(tmp_path):
    with Writer(tmp_path, "model") as writer:
        snapshots = [writer.commit({}, {"seen/ids": np.arange(5), "x": np.zeros(2)}, Threads())]
        for step in range(1, 5):
            snapshots.append(writer.commit({}, snapshots[-1].arrays | {"x": np.full(2, step)}, Threads()))
    assert len(os.listdir(tmp_path / "_factorcd/commits")) == 2
    assert len(os.listdir(tmp_path / "_factorcd/arrays")) == 3
    assert snapshots[-1].arrays["seen/ids"].folder == snapshots[0].arrays["seen/ids"].folder
    assert open_store(tmp_path).arrays["seen/ids"][:].tolist() == [0, 1, 2, 3, 4]
    assert snapshots[-2].arrays["x"][:].tolist() == [3, 3]
    with pytest.raises(StoreError, match="open it again"):
        snapshots[-3].arrays["x"][:]


def test_a_copy_of_another_stores_array_outlives_that_store(tmp_path):
    first = save(tmp_path / "a", 4)
    with Writer(tmp_path / "b", "model") as writer:
        writer.commit(first.meta, first.arrays, Threads())
    shutil.rmtree(tmp_path / "a")
    assert value(shutil.move(tmp_path / "b", tmp_path / "moved")) == 4


def test_all_that_a_record_names_is_synced_before_it_appears(tmp_path, monkeypatch):
    synced, unsynced, fsync, create = set(), [], os.fsync, Local.create

    def checked_create(self, data):
        arrays = tmp_path / "_factorcd/arrays"
        unsynced.append([path for path in (arrays, *arrays.rglob("*")) if path.stat().st_ino not in synced])
        return create(self, data)

    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.add(os.fstat(file).st_ino)))
    monkeypatch.setattr(Local, "create", checked_create)
    save(tmp_path, 1)
    assert unsynced == [[]]
    assert (tmp_path / "_factorcd/commits/00000001.json").stat().st_ino in synced


def test_the_root_shows_the_finished_arrays_and_no_stale_ones(tmp_path):
    save(tmp_path, 1, name="old")
    (tmp_path / "notes.txt").write_text("mine")
    save(tmp_path, 2)
    assert {name: array[0] for name, array in zarr.open(tmp_path, mode="r").arrays()} == {"x": 2}
    save(tmp_path, 3, final=False)
    assert not list(zarr.open(tmp_path, mode="r").arrays())
    assert sorted(os.listdir(tmp_path)) == ["_factorcd", "notes.txt", "zarr.json"]


def test_a_users_folder_inside_a_store_is_never_replaced(tmp_path):
    save(tmp_path, 1, name="old")
    (tmp_path / "x").mkdir()
    (tmp_path / "x/c.0").write_text("mine")
    with pytest.raises(StoreError, match="in the way"):
        save(tmp_path, 2)
    assert (tmp_path / "x/c.0").read_text() == "mine"


@pytest.mark.parametrize(
    ("damage", "word"),
    [
        (Path.unlink, "missing"),
        (lambda file: file.write_bytes(file.read_bytes()[:-1]), "cut"),
        (lambda file: file.write_bytes(b"\1" + file.read_bytes()[1:]), "altered"),
    ],
)
def test_a_damaged_chunk_is_named_even_if_it_held_zeros(tmp_path, damage, word):
    snapshot = save(tmp_path, 0)
    assert snapshot.verify() > 0
    array = snapshot.arrays["x"]
    damage(file := Path(array.chunk_file(0).address))
    for read in (snapshot.verify, lambda: array[3], lambda: array[[1, 2]], lambda: np.asarray(array)):
        with pytest.raises(StoreError, match=f"{file} is {word}"):
            read()


def test_verify_covers_what_plain_zarr_would_read(tmp_path):
    save(tmp_path, 1)
    (tmp_path / "x/c.0").unlink()
    with pytest.raises(StoreError, match=r"x/c\.0 is missing"):
        open_store(tmp_path).verify()
    assert value(tmp_path) == 1


@pytest.mark.parametrize(
    "damage", [lambda text: text[:-9], lambda text: text.replace('"value": 2', '"value": 3')]
)
def test_a_damaged_record_is_named_and_its_remedy_works(tmp_path, damage):
    save(tmp_path, 1)
    save(tmp_path, 2)
    record = tmp_path / "_factorcd/commits/00000002.json"
    record.write_text(damage(record.read_text()))
    for use in (open_store, lambda path: save(path, 5)):
        with pytest.raises(StoreError, match=f"{record} is cut or altered"):
            use(tmp_path)
    record.unlink()
    assert value(tmp_path) == 1
    save(tmp_path, 7)
    assert value(tmp_path) == zarr.open(tmp_path, mode="r")["x"][0] == 7


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("obstacle", ["files", "zarr", "file", "kind", "newer root", "newer record"])
def test_a_path_that_holds_something_else_is_refused_and_untouched(tmp_path, obstacle, overwrite):
    path, message = tmp_path / "out", "not a factorcd store"
    if obstacle == "files":
        path.mkdir()
        (path / "thesis.tex").write_text("mine")
    elif obstacle == "zarr":
        zarr.create_array(path, data=np.ones(3))
    elif obstacle == "file":
        path.write_text("mine")
    elif obstacle == "kind":
        save(path, 1, "dataset")
        message = "holds a data set, not a model"
    else:
        save(path, 1)
        file = path / ("zarr.json" if "root" in obstacle else "_factorcd/commits/00000001.json")
        file.write_text(file.read_text().replace(f'"format": {FORMAT}', f'"format": {FORMAT + 1}'))
        message = "Upgrade"
    before = contents(tmp_path)
    with pytest.raises(StoreError, match=message):
        save(path, 2, overwrite=overwrite)
    with pytest.raises(StoreError, match=message):
        open_store(path, "model")
    assert contents(tmp_path) == before


def test_a_second_writer_is_refused_until_the_first_is_done(tmp_path):
    with Writer(tmp_path, "model") as writer:
        (writer.scratch / "work").write(b"1")
        with pytest.raises(StoreError, match="Another writer"):
            save(tmp_path, 2, overwrite=True)
        with pytest.raises(StoreError, match="no commit yet"):
            open_store(tmp_path)
        assert (writer.scratch / "work").is_file()
    save(tmp_path, 3)
    assert value(tmp_path) == 3


def test_a_failed_overwrite_leaves_the_old_store_as_it_was(tmp_path):
    save(tmp_path, 1)
    before = contents(tmp_path)
    with pytest.raises(ZeroDivisionError), Writer(tmp_path, "model", overwrite=True) as writer:
        assert writer.last is None
        writer.commit(
            {}, {"x": LazyArray(np.array([0, 1]), [lambda: [1]], (1,), int), "y": FAILING}, Threads()
        )
    assert contents(tmp_path) == before


def test_a_failed_first_write_leaves_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError), Writer(tmp_path / "out", "model") as writer:
        writer.commit({}, {"x": FAILING}, Threads())
    assert not list(tmp_path.iterdir())
    with pytest.raises(StoreError, match="missing"):
        open_store(tmp_path / "out")


def test_a_file_system_without_hard_links_will_do(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    save(tmp_path, 6)
    assert value(tmp_path) == zarr.open(tmp_path, mode="r")["x"][0] == 6


def test_a_path_below_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="Cannot write"):
        save(tmp_path / "file/out", 1)


@pytest.mark.parametrize("name", ["../x", "/x", "zarr.json", "_factorcd", ""])
def test_names_cannot_lead_out_of_the_store(tmp_path, name):
    with pytest.raises(ValueError, match="cannot name"):
        save(tmp_path, 1, name=name)


@pytest.mark.parametrize(
    "url",
    ["s3://key:hunter2@bucket/x", "s3://bucket/x?sig=hunter2", "ftp://hunter2/x", "s3://", "s3://b//x", ""],
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError) as caught:
        locate(url)
    assert "hunter2" not in str(caught.value)
