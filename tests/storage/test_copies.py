"""Stores that are copied over each other, and folders that only look used."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.data.writers import PartsFolder
from factorcd.errors import StoreError
from factorcd.runners.threads import Threads
from factorcd.storage import stores
from factorcd.storage.addresses import locate
from factorcd.storage.stores import open_store
from factorcd.storage.writer import Writer

MIXED = "mixes two stores"


def save(path, value, commits=1, overwrite=True, name="x", final=True):
    with Writer(path, "model", overwrite) as writer:
        for _ in range(commits):
            writer.commit({}, {name: np.full(3, value)}, Threads(), final=final)


def value(path):
    [array] = open_store(path).arrays.values()
    return array[0]


def copy_over(source, target):
    shutil.copytree(source, target, dirs_exist_ok=True)


@pytest.mark.parametrize("kind", ["model", "unmarked model", "unfinished", "data set"])
def test_a_copy_over_a_store_is_read_or_refused_but_never_hidden(tmp_path, kind):
    name = "cells/x" if kind == "data set" else "x"
    for old, new in [(1, 1), (1, 4), (2, 1), (3, 1), (3, 2), (4, 1)]:
        live, fresh = tmp_path / f"live-{old}-{new}", tmp_path / f"fresh-{old}-{new}"
        save(live, 1, old, name=name, final=kind != "unfinished")
        save(fresh, 2, new, name=name)
        if kind == "unmarked model":  # as the first release wrote them
            shutil.rmtree(live / "_factorcd/published")
        copy_over(fresh, live)
        if new >= old:
            assert value(live) == 2
            continue
        with Writer(live, "model", overwrite=True):  # which commits nothing
            pass
        for use in (open_store, lambda path: save(path, 3, overwrite=False)):
            with pytest.raises(StoreError, match=MIXED):
                use(live)
        save(live, 3, name=name)
        assert value(live) == 3


def test_a_backup_copied_over_its_own_successor_is_refused(tmp_path):
    save(tmp_path / "live", 1)
    copy_over(tmp_path / "live", tmp_path / "backup")
    save(tmp_path / "live", 2)
    copy_over(tmp_path / "backup", tmp_path / "live")
    with pytest.raises(StoreError, match=MIXED):
        open_store(tmp_path / "live")


def test_load_and_verify_name_the_conflict_and_a_fresh_copy_mends_it(tmp_path, capsys):
    live, new = tmp_path / "live", tmp_path / "new"
    old_model, new_model = (fcd.MF(1, max_iter=1, tol=0).fit(np.eye(3) + shift) for shift in (1, 2))
    for path, model in ((live, old_model), (live, old_model), (new, new_model)):
        model.save(path, overwrite=True)
    copy_over(new, live)
    with pytest.raises(StoreError, match=MIXED):
        fcd.load(live)
    assert main(["info", str(live), "--verify"]) == 2
    assert MIXED in capsys.readouterr().err
    shutil.rmtree(live)
    copy_over(new, live)
    np.testing.assert_array_equal(fcd.load(live).factors_[0], new_model.factors_[0])


def test_writers_that_die_before_they_publish_leave_no_conflict(tmp_path, monkeypatch):
    publish = Writer._publish

    def dying(writer, snapshot):
        if snapshot is writer.last:
            raise KeyboardInterrupt
        publish(writer, snapshot)

    save(tmp_path, 0)
    monkeypatch.setattr(Writer, "_publish", dying)
    for step in (1, 2, 3):
        with pytest.raises(KeyboardInterrupt):
            save(tmp_path, step)
        assert value(tmp_path) == step


def test_a_commit_between_a_readers_steps_is_no_conflict(tmp_path):
    save(tmp_path, 1)
    root = json.loads((tmp_path / "zarr.json").read_text())["attributes"]["factorcd"]
    save(tmp_path, 2)
    assert not stores.is_mixed(locate(tmp_path), [1, 2], root)


@pytest.mark.parametrize("litter", [".DS_Store", "._x", "Thumbs.db", "desktop.ini", "lost+found", ".gitkeep"])
def test_a_folder_of_litter_counts_as_empty_and_keeps_it(tmp_path, litter):
    for name in ("store", "parts", "input"):
        (tmp_path / name).mkdir()
        (tmp_path / name / litter).write_bytes(b"\0\1")
    with pytest.raises(StoreError, match="missing or empty"):
        open_store(tmp_path / "store")
    save(tmp_path / "store", 4, overwrite=False)
    assert value(tmp_path / "store") == 4
    PartsFolder.begin(str(tmp_path / "parts")).finish()
    pd.DataFrame({"user": [1, 1], "item": [1, 2]}).to_csv(tmp_path / "input/a.csv", index=False)
    assert fcd.ingest(tmp_path / "input").nnz == 2
    assert len(list(tmp_path.glob(f"*/{litter}"))) == 3
