"""Ingests in processes of their own: within a budget as the system measures it, and killed."""

import os
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import factorcd as fcd
from factorcd.data.stored import fingerprint
from factorcd.runtime.workspace import workspace

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

SCRIPT = """
import sys, factorcd as fcd
data = fcd.ingest(sys.argv[1], sys.argv[2] + "/data.zarr", memory="650MB")
fcd.split(data, 0.05, random_state=0, memory="650MB", out=sys.argv[2])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def start(source, folder):
    return subprocess.Popen([sys.executable, "-c", SCRIPT, source, folder], stdout=subprocess.PIPE)


def assert_same(store, source):
    with workspace() as work:
        assert fingerprint(fcd.ingest(store)._cells, work) == fingerprint(fcd.ingest(source)._cells, work)


def events(path, rows):
    rng = np.random.default_rng(0)
    columns = {"user": rng.integers(0, rows // 5, rows) * 10**9, "item": rng.zipf(1.3, rows) % 9000}
    pq.write_table(pa.table(columns | {"rating": rng.random(rows, np.float32)}), path)
    return path


def columns_in_zarr(path):
    array = np.random.default_rng(0).random((60_000, 2000), np.float32)
    zarr.create_array(path, data=array, chunks=(60_000, 25), compressors=None)
    return path


@pytest.mark.parametrize("form", ["parquet", "zarr"])
def test_ingest_and_split_keep_the_budget(tmp_path, form):
    path = tmp_path / f"source.{form}"
    source = events(path, 10_000_000) if form == "parquet" else columns_in_zarr(path)
    kilobytes, _ = start(source, tmp_path).communicate()
    assert int(kilobytes) * 1024 < 650e6
    assert_same(tmp_path / "data.zarr", source)


@pytest.mark.parametrize("stage", ["scratch", "arrays"])
def test_a_killed_ingest_is_run_again(tmp_path, stage):
    rows = 10_000_000 if stage == "scratch" else 3_000_000  # only the larger needs scratch files
    source, store = events(tmp_path / "source.parquet", rows), tmp_path / "data.zarr"
    with start(source, tmp_path) as process:
        while process.poll() is None and not os.path.isdir(store / "_factorcd" / stage):
            time.sleep(0.002)
        process.kill()
    assert process.returncode < 0
    fcd.ingest(source, store)
    assert_same(store, source)
    assert not (store / "_factorcd/scratch").exists()
