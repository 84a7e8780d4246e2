import os
import pickle
import tempfile
import traceback
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from factorcd.errors import StoreError
from factorcd.runners.connection import connect
from factorcd.runners.threads import Threads
from factorcd.runtime.workspace import workspace
from factorcd.storage.addresses import locate
from factorcd.storage.arrays import LazyArray
from factorcd.storage.foreign import open_zarr
from factorcd.storage.stores import open_store
from factorcd.storage.versions import PinnedFile
from factorcd.storage.writer import Writer

pytestmark = pytest.mark.faults


def test_a_bucket_lists_globs_and_deletes_like_a_folder(s3, tmp_path):
    def observed(root):
        for name in [
            "a.csv",
            "b.csv",
            "b.csv.gz",
            ".hidden.csv",
            "day=1/c.csv",
            "day=1/deep/é d.csv",
            "day=10/e",
        ]:
            (root / name).write(name.encode())
        patterns = ["*.csv", "**/*.csv", "**", "day=?/*", "day=1/**", "[ab].csv", "a.csv", "day=1", "none/*"]
        seen = [[bytes(file.read()) for file in (root / pattern).glob()] for pattern in patterns]
        seen += [(root / name).is_file() for name in ("a.csv", "day=1", "none")]
        seen += [(root / "a.csv").create(b"late"), (root / "new").create(b"first"), (root / "a.csv").size()]
        seen += [bytes((root / "a.csv").read(*span)) for span in [(1, 3), (2,), (2, 2), (3, 99)]]
        for name in ("day=1", "b.csv", "none"):
            (root / name).remove()
        return [*seen, [file.name for file in (root / "**").glob()], (root / "none").names()]

    assert observed(locate(s3)) == observed(locate(tmp_path))


def test_an_object_reads_as_a_seekable_file(s3):
    table, sink = pa.table({"x": np.random.default_rng(0).random(400_000)}), pa.BufferOutputStream()
    pq.write_table(table, sink, row_group_size=100_000)
    locate(s3).write(sink.getvalue().to_pybytes())
    with PinnedFile.of(locate(s3)).open() as file:
        assert pq.ParquetFile(file).read_row_group(2) == table.slice(200_000, 100_000)
    with pytest.raises(FileNotFoundError):
        PinnedFile.of(locate(s3) / "none")


def test_one_of_many_racing_creators_wins(s3):
    racers = 4  # SeaweedFS serves them in turn with growing pauses: eight would outlast the client's timeout
    for race in range(5):
        file = locate(s3) / str(race)
        won = list(Threads(racers).map(file.create, [(b"%d" % n,) for n in range(racers)]))
        assert won.count(True) == 1
        assert bytes(file.read()) == b"%d" % won.index(True)


def test_workers_write_a_store_that_plain_zarr_opens_and_no_secret_is_in_it(s3, tmp_path, monkeypatch):
    cuts = np.arange(0, 6_000_001, 1_000_000)
    blocks = LazyArray(
        cuts, [partial(np.arange, *span) for span in pairwise(cuts)], (6_000_000,), np.dtype(int)
    )
    with connect(workers=2) as client, Writer(s3, "model") as writer:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(tempfile, "tempdir", "/proc/self/cwd")  # a folder that workers cannot see
        with workspace(client=client, scratch_root=writer.scratch) as work:
            scratch = work.scratch(1e18)
            [kept] = work.runner.map(scratch.put, [(np.arange(9),)])
            assert scratch.on_disk  # the workers' own, and not the bucket
            assert kept.rows(2, 4)().tolist() == [2, 3]
            writer.commit({}, {"x": blocks, "ids": np.array(["007", "7"])}, work.runner, final=True)
        monkeypatch.undo()
    snapshot = open_store(s3)
    np.testing.assert_array_equal(snapshot.arrays["x"], np.arange(6_000_000))
    plain = open_zarr(locate(s3))
    assert (plain["x"][-2:].tolist(), plain["ids"][:].tolist()) == ([5_999_998, 5_999_999], ["007", "7"])
    files = (locate(s3) / "**").glob()
    assert not [file for file in files if "scratch" in file.address]
    for content in [pickle.dumps((snapshot, scratch)), *(bytes(file.read()) for file in files)]:
        assert b"made-up" not in content


def test_a_missing_or_altered_object_is_named(s3):
    with Writer(s3, "dataset") as writer:
        arrays = writer.commit({}, {"a": np.zeros(5), "b": np.zeros(5)}, Threads()).arrays
    arrays["a"].chunk_file(0).remove()
    arrays["b"].chunk_file(0).write(np.ones(5).tobytes())
    with pytest.raises(StoreError, match=r"(?s)2 chunks.*-a/c\.0 is missing.*-b/c\.0 is altered"):
        open_store(s3).verify()


def test_other_objects_under_the_path_are_refused_and_kept(s3):
    (locate(s3) / "reports/may.csv").write(b"mine")
    with pytest.raises(StoreError, match="other files"), Writer(s3, "model", overwrite=True):
        pass
    assert [file.name for file in (locate(s3) / "**").glob()] == ["may.csv"]


def test_a_wrong_key_is_explained_and_never_shown(s3):
    os.environ["AWS_SECRET_ACCESS_KEY"] = secret = "made-up-and-wrong"  # the fixture restores it
    with pytest.raises(StoreError, match="credentials in the AWS_") as caught:
        open_store(s3)
    assert secret not in "".join(traceback.format_exception(caught.value))
