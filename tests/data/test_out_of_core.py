"""Ingests in processes of their own: within a budget as the system measures it, and killed."""

import os
import re
import subprocess
import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import zarr

import factorcd as fcd
from factorcd.data.stored import fingerprint
from factorcd.runners.machine import parse_memory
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


LONG_IDS = """
import sys, factorcd as fcd
try:
    print(fcd.ingest(sys.argv[1], sys.argv[2], memory=sys.argv[3]))
except fcd.FactorCDError as refusal:
    print(refusal)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def long_ids(path, rows, users, letters):
    """The first rows have short ids, which must not be taken for the rule."""
    numbers = np.arange(rows) % users
    names = pa.array([f"u{user}".ljust(letters * (user >= 5000), "x") for user in range(users)])
    table = pa.table({"user": names.take(numbers), "item": np.arange(rows) % 7})
    if path.suffix == ".parquet":
        pq.write_table(table, path)
    elif path.suffix == ".csv":
        pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    else:
        with open(path, "w") as file:
            for batch in table.to_batches(50_000):
                pairs = zip(*batch.to_pydict().values(), strict=True)
                file.writelines(f'{{"user": "{user}", "item": {item}}}\n' for user, item in pairs)
    return path


def ingest_within(memory, source, store):
    line = [sys.executable, "-c", LONG_IDS, source, store, str(memory)]
    said, kilobytes = subprocess.check_output(line, encoding="utf-8").splitlines()
    assert int(kilobytes) * 1024 < parse_memory(memory)
    return said


@pytest.mark.parametrize("form", ["parquet", "csv", "jsonl"])
def test_long_ids_keep_the_budget(tmp_path, form):
    source = long_ids(tmp_path / f"long.{form}", 600_000, 40_000, 1000)
    assert "40,000 × 7 (user × item), 600,000 entries" in ingest_within("700MB", source, tmp_path / "a.zarr")
    source.unlink()


def test_ids_that_outgrow_the_budget_are_refused_within_it_and_with_one_that_holds_them(tmp_path):
    source, store = long_ids(tmp_path / "long.parquet", 400_000, 400_000, 1000), tmp_path / "a.zarr"
    named = re.search(r'memory="(.+?)"', ingest_within("650MB", source, store))[1]
    assert "400,000 × 7" in ingest_within(named, source, store)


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
