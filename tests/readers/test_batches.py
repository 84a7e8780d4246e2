"""However long the ids are, and however they are stored, a batch has a bounded number of bytes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import factorcd as fcd
from factorcd.readers import limits
from tests.readers.reading import source_of

ROWS = 30_000
NAMES = [f"u{user}".ljust(10 if user < 100 else 1000, "x") for user in range(300)]
USERS = [NAMES[row // 100] for row in range(ROWS)]  # the short ids come first


def table(users):
    return pa.table({"user": users, "item": np.arange(ROWS), "rating": np.arange(ROWS) % 5})


def written(write, content, path):
    write(content, path)
    return path


FORMS = {
    "arrow": lambda _: table(pa.chunked_array([USERS[:7], USERS[7:]], pa.large_string())),
    "views": lambda _: table(pa.array(USERS, pa.string_view())),
    "categories": lambda _: table(USERS).to_pandas().astype({"user": "category"}),
    "feather": lambda path: written(feather.write_feather, table(USERS), path / "a.feather"),
    "parquet": lambda path: written(pq.write_table, table(USERS), path / "a.parquet"),
    "parquet categories": lambda path: written(
        pq.write_table, table(pa.array(USERS).dictionary_encode()), path / "a.parquet"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_batches_are_cut_by_bytes_and_lose_no_row(tmp_path, form):
    batches = [batch for part in source_of(FORMS[form](tmp_path)).parts for batch in part()]
    users = [batch.ids[0].to_pylist() for batch in batches]
    assert max(sum(map(len, each)) for each in users) <= limits.BATCH_BYTES
    assert [user for each in users for user in each] == USERS
    assert [item for batch in batches for item in batch.ids[1].to_pylist()] == list(range(ROWS))


@pytest.mark.parametrize("in_file", [False, True])
def test_a_bad_cell_in_a_later_batch_is_named_by_its_row(tmp_path, in_file):
    frame = pd.DataFrame({"user": USERS, "item": 1, "rating": ["4"] * (ROWS - 1) + ["good"]})
    source = written(pd.DataFrame.to_parquet, frame, tmp_path / "a.parquet") if in_file else frame
    with pytest.raises(fcd.FactorCDError, match="row 29,999"):
        fcd.ingest(source)


def test_long_ids_come_back_from_a_store(tmp_path):
    users = [f"u{user:05}".ljust(1000, "é") for user in range(10_000)]
    fcd.ingest({"user": users, "item": [1] * len(users)}, tmp_path)
    assert fcd.ingest(tmp_path).ids[0].tolist() == users
