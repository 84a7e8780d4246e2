"""A clean CSV of 10M ratings, against the least that any tool must do: parse it, and sort it both ways."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import scipy.sparse as sp

import factorcd as fcd

from . import workloads


def write_ratings(path):
    """The rows are shuffled, as a log's are."""
    entries = workloads.ratings().tocoo()
    table = pa.table({"user": entries.row, "item": entries.col, "rating": entries.data})
    with open(path, "wb") as file:
        file.write(b"user,item,rating\n")
        shuffled = table.take(np.random.default_rng(0).permutation(entries.nnz))
        pyarrow.csv.write_csv(shuffled, file, pyarrow.csv.WriteOptions(include_header=False))


def _parse_and_sort(path):
    """The peer is told the types, and takes the ids for positions."""
    types = {"user": pa.int32(), "item": pa.int32(), "rating": pa.float32()}
    table = pyarrow.csv.read_csv(path, convert_options=pyarrow.csv.ConvertOptions(column_types=types))
    users, items, ratings = (column.to_numpy() for column in table.columns)
    return sp.coo_array((ratings, (users, items))).tocsr().tocsc()


def run(report):
    seconds, qualities = {_parse_and_sort: [], fcd.ingest: []}, {}
    with tempfile.TemporaryDirectory() as folder:
        write_ratings(path := Path(folder, "ratings.csv"))
        for _ in range(4):
            for read, times in seconds.items():
                began = time.perf_counter()
                qualities[read] = f"{read(path).nnz:,} entries"
                times.append(time.perf_counter() - began)
    medians = [statistics.median(times[1:]) for times in seconds.values()]  # the first loads the kernels
    report.add("Ingest a CSV of 10M rows", "PyArrow + SciPy", *medians, *qualities.values(), target=0.5)
