"""What killed processes leave beside an output or in a store goes with a later run."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from factorcd.data.writers import PartsFolder, write_table
from factorcd.runners.threads import Threads
from factorcd.storage.arrays import LazyArray
from factorcd.storage.writer import Writer, remove_temporary_stores

TABLE = pd.DataFrame({"id": [1, 2]})
HALF_WAY = """
import pathlib, sys
from factorcd.storage.drafts import replacing_file
with replacing_file(pathlib.Path(sys.argv[1])) as file:
    print(file.write(b"half"), flush=True)
    sys.stdin.read()
"""


def test_a_draft_stays_while_its_writer_lives_and_goes_once_it_is_dead(tmp_path):
    command = [sys.executable, "-c", HALF_WAY, tmp_path / "monday.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"4\n"
        write_table([TABLE], tmp_path / "monday.csv")
        assert len(list(tmp_path.glob(".*.part"))) == 1
        writer.kill()
    write_table([TABLE], tmp_path / "tuesday.csv")
    assert sorted(os.listdir(tmp_path)) == ["monday.csv", "tuesday.csv"]


def test_drafts_without_a_lock_go_by_their_name_and_age(tmp_path):
    stale, recent, foreign = ".a.csv.0123abcd.part", ".a.csv.4567abcd.part", ".film.0123abcd.part"
    for name in (stale, recent, foreign):
        (tmp_path / name).touch()
    for name in (stale, foreign):
        os.utime(tmp_path / name, (1e9, 1e9))
    write_table([TABLE], tmp_path / "a.csv")
    assert set(os.listdir(tmp_path)) == {"a.csv", recent, foreign}


def test_a_file_system_without_locks_will_do(tmp_path, monkeypatch):
    def refuse(*arguments, **settings):
        raise NotImplementedError

    def beside_another():
        write_table([TABLE], tmp_path / "b.csv")
        yield TABLE

    monkeypatch.setattr(FileLock, "acquire", refuse)
    write_table(beside_another(), tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["id\n1\n2\n"] * 2


def test_a_folder_of_parts_keeps_nothing_of_a_dead_worker(tmp_path):
    folder = PartsFolder.begin(str(tmp_path))
    (tmp_path / "part-0000000000.parquet.0123abcd.partial").write_bytes(b"PAR1")
    folder.write(0, TABLE)
    folder.finish()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path), TABLE)


def test_a_store_keeps_nothing_of_a_dead_worker_or_writer(tmp_path):
    class Workers(Threads):
        remote = True

        def map(self, function, tasks):
            for task in tasks:
                (task[0].folder / "c.0.0123abcd.partial").write(b"half")
                yield function(*task)

    with Writer(tmp_path, "model") as writer:
        writer.commit({}, {"x": LazyArray.of(np.ones(3))}, Workers())
    for name in ("zarr.json", "_factorcd/commits/00000002.json"):
        (tmp_path / f"{name}.0123abcd.partial").touch()
    with Writer(tmp_path, "model"):
        assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("name", ["model.zarr", "a+b (1)"])
def test_temporary_stores_go_unless_they_are_being_written(tmp_path, name):
    dead, alive, no_store = (f"{name}.{digit * 8}.part" for digit in "012")
    for each in (dead, "other.00000000.part"):
        with Writer(tmp_path / each, "model") as writer:
            writer.commit({}, {}, Threads())
    (tmp_path / no_store).mkdir()
    with Writer(tmp_path / alive, "model"):
        remove_temporary_stores(tmp_path / name)
        assert set(os.listdir(tmp_path)) == {alive, no_store, "other.00000000.part"}
