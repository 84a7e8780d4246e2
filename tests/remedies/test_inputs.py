"""Messages that advise a change to a file, a table or an array."""

import io
import pickle
import sys
import tarfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import factorcd as fcd
from tests.data.plain_cells import as_array, rows_of
from tests.remedies.following import cases, changed, file, follow, later, message_of, written

SQUARE = np.array([[1.0, 2], [3, 4]])
TABLE = {"user": ["a", "b"], "item": ["x", "y"], "rating": [1, 2]}
TEXT = "user,item,rating\na,x,1\nb,y,2\n"
MTX = "%%MatrixMarket matrix coordinate real general\n2 2 4\n1 1 1\n1 2 2\n2 1 3\n2 2 4\n"
TNS = "1 1 1\n1 2 2\n2 1 3\n2 2 4\n"
RECORDS = '[{"user": "a", "item": "x", "rating": 1}, {"user": "b", "item": "y", "rating": 2}]'


def source(name, content):
    return {"source": file(name, content)}


def given(data, **options):
    return {"source": data, **options}


def folder(files, then):
    return given(later(lambda: [written(*each) for each in files.items()] and then))


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def archived():
    with tarfile.open("a.tar", "w") as archive:
        archive.add(written("a.csv", TEXT))
    return "a.tar"


def with_a_store():
    fcd.ingest(written("all/a.csv", TEXT), "all/data.zarr")
    return "all"


def repeated(**more):
    return {"user": ["a", "b", "b"], "item": ["x", "y", "y"], "rating": [1, 2, 2], **more}


def damaged(part, value):
    array = sp.csr_array(SQUARE)
    getattr(array, part)[1] = value
    return array


CSV, PARQUET = source("a.csv", TEXT), source("a.parquet", pd.DataFrame(TABLE).to_parquet())
NPY, FIXED_MTX = source("a.npy", npy(SQUARE)), source("a.mtx", MTX)
UNKNOWN_CHUNKS = da.from_array(SQUARE)[da.ones(2, dtype=bool)]
TENX = {"a/barcodes.tsv": "p\nq\n", "a/genes.tsv": "g\nh\n"}
DENSE_MTX = "%%MatrixMarket matrix array real general\n2 2\n1\n3\n2\n4\n"

TABLES = cases(
    fcd.ingest,
    lambda data: rows_of(data) == [("a", "x", 1), ("b", "y", 2)],
    ("Did you mean a.csv?", folder({"a.csv": TEXT}, "a.cvs"), given("a.csv")),
    ("matches no data files. Check the path", folder({"a.csv": TEXT}, "b*.csv"), given("a*.csv")),
    ("Give a file, or a folder", given(later(lambda: Path("a").mkdir() or "a")), folder({"a/b": TEXT}, "a")),
    ("Give that path, or a glob", given(later(with_a_store)), given("all/data.zarr"), given("all/*.csv")),
    ("files of one kind", folder({"a1.csv": TEXT, "a2.csv": "p,q,r,s\n1,2,3,4"}, "a?.csv"), given("a1*")),
    ("export it again", source("a.csv", ""), CSV),
    ("Save its data as Parquet", source("a.pkl", pickle.dumps(TABLE)), PARQUET),
    ("Export the table as CSV or Parquet", source("a.db", b"SQLite format 3\0"), CSV, PARQUET),
    ("give the file or folder inside", given(later(archived)), given("a.csv")),
    ("Save it as .xlsx or CSV", source("a.xls", b"\xd0\xcf\x11\xe0"), CSV),
    ("Give a table", source("a.pdf", "%PDF-1.7"), CSV),
    ("name that with format=", source("a.parquet", TEXT), {"format": "csv"}, PARQUET),
    ("give format='csv' for a plain table", source("a.mtx", TEXT), {"format": "csv"}),
    ("give format= or encoding=", source("a.csv", TEXT + "\0"), CSV),
    ("or save it as UTF-8", source("a.csv", TEXT.encode() + b"\x81\x8d,z,1\n"), CSV),
    ("is not valid JSON", source("a.json", RECORDS[:-3] + "]"), source("a.json", RECORDS)),
    ("Save it as [{", source("a.json", "[1, 2]"), source("a.json", RECORDS), CSV),
    ("Save one object per row", source("a.json", '{"a": {"x": 1}}'), source("a.json", RECORDS)),
    ("Give one's name, or its position", given(TABLE, value="stars"), {"value": "rating"}, {"value": 2}),
    ("Give each a column of its own", given(TABLE, ids=[0, 1], value=1), {"value": 2}),
    ("Leave them out", given(TABLE, layout="wide", ids=[0, 1]), {"layout": None}),
    ("Give one of 'error', 'skip'", given(TABLE, bad_rows="drop"), {"bad_rows": "skip"}),
    ("Give columns of one length", given(TABLE | {"rating": [1]}), given(TABLE)),
    ("Give a column of plain ids", given(TABLE | {"item": [["x"], ["y"]]}, ids=[0, 1]), given(TABLE)),
    ("or a table if its columns are ids", given(pd.DataFrame(TABLE).to_numpy(str)), given(TABLE)),
    ("Give one with a row per cell", given(np.ones(3), layout="long"), given([("a", "x", 1), ("b", "y", 2)])),
    ("the table is complex", given(TABLE | {"rating": np.array([1, 2j])}), given(TABLE)),
    ("give duplicates= one of", given(repeated(), duplicates="error"), {"duplicates": "mean"}, given(TABLE)),
    ("Remove it if it is a row of sums", source("a.csv", TEXT + "Total,x,3\n"), CSV),
    ("Give one that has", given(TABLE | {"rating": [np.nan] * 2}), given(TABLE)),
    ("Give float32 or float64", given(TABLE, dtype="int8"), {"dtype": "float32"}, {"dtype": "float64"}),
    ("Ingest the original source", given(later(fcd.ingest, TABLE), value="rating"), given(TABLE)),
    ("Give a local path", given("ftp://localhost/a.csv"), CSV),
)
ARRAYS = cases(
    fcd.ingest,
    lambda data: np.array_equal(as_array(data._cells), SQUARE),
    ("Take its real part", given(SQUARE + 0j), given((SQUARE + 0j).real)),
    ("Give an array, a table or a path", given(object()), given(SQUARE), NPY),
    ("compute_chunk_sizes()", given(UNKNOWN_CHUNKS), given(later(UNKNOWN_CHUNKS.copy().compute_chunk_sizes))),
    ("Replace such values", given(changed(SQUARE, (0, 0), np.inf)), given(SQUARE)),
    ("Divide them by a constant", given(SQUARE * 2.0**600), given(SQUARE * 2.0**600 / 2.0**600)),
    ("a shape that holds every index", given(later(damaged, "indices", 5)), given(sp.csr_array(SQUARE))),
    ("does not rise", given(later(damaged, "indptr", 9)), given(sp.csr_array(SQUARE))),
    (
        "Make the labels distinct",
        given(pd.DataFrame(SQUARE, ["a", "a"]), layout="wide"),
        given(pd.DataFrame(SQUARE, ["a", "b"])),
    ),
    (
        "a row without a label. Give it one",
        source("a.csv", "id,p,q\na,1,2\n,3,4\n") | {"layout": "wide"},
        source("a.csv", "id,p,q\na,1,2\nb,3,4\n"),
    ),
    (
        "or give sep=",
        source("a.csv", "id;p;q\na;1;2\nb;3;4\n") | {"layout": "wide", "sep": ","},
        {"sep": ";"},
    ),
    (
        "has 2. Give a pattern",
        folder({"a1.csv": "p,q\n1,2\n3,4", "a2.csv": "p,q,r\n1,2,3"}, "a?.csv") | {"layout": "wide"},
        given("a1*"),
    ),
    ("Name one", folder({"a.npy": npy(SQUARE), "b.npy": npy(SQUARE)}, "*.npy"), given("a.npy")),
    ("Save an array of numbers", source("a.npy", npy(SQUARE.astype(object))), NPY),
    ("copy it again", source("a.npy", npy(SQUARE)[:-8]), NPY),
    ("else mend its header", source("a.mtx", MTX.replace("2 2 4\n1", "2 2 5\n1")), FIXED_MTX),
    ("should give sizes as 3", source("a.mtx", MTX.replace("2 2 4\n1", "2 2\n1")), FIXED_MTX),
    ("is not an entry of the kind", source("a.mtx", MTX.replace("1 2 2", "1 x 2")), FIXED_MTX),
    ("its index_base=", source("a.tns", "2 2\n" + TNS) | {"index_base": 0}, {"index_base": 1}),
    ("Mend its header", source("a.mtx", MTX.replace("general\n2 2", "symmetric\n2 3")), FIXED_MTX),
    (
        "lacks the order and sizes",
        source("a.tns", "sptensor\n" + TNS),
        source("a.tns", "sptensor\n2\n2 2\n4\n" + TNS),
    ),
    ("is not a Zarr array or group", folder({"a/b": ""}, "a") | {"format": "zarr"}, NPY | {"format": None}),
    ("indices and a value. Mend it", source("a.tns", "1 1\n1 2\n"), source("a.tns", TNS)),
    ("Give that file", folder(TENX | {"a/matrix.mtx": DENSE_MTX}, "a"), given("a/matrix.mtx")),
    (
        "three files in a folder of their own",
        folder(TENX, "a"),
        folder({"a/matrix.mtx": MTX.replace("1 2 2\n2 1 3", "2 1 2\n1 2 3")}, "a"),
    ),
    (
        "Give the folder",
        folder(TENX | {"a/matrix.mtx": MTX.replace("1 2 2\n2 1 3", "2 1 2\n1 2 3")}, "a/matrix.mtx")
        | {"format": "10x"},
        given("a"),
    ),
)
OTHERS = [
    *cases(
        fcd.ingest,
        lambda data: data.shape == (1, 4),
        ("reshape(1, -1) if it is one row", given(SQUARE.ravel()), given(SQUARE.ravel().reshape(1, -1))),
    ),
    *cases(
        fcd.ingest,
        lambda data: np.array_equal(as_array(data._cells), [[1, 2], [3, np.nan]], equal_nan=True),
        (
            "give missing=['lost']",
            source("a.csv", "id,p,q\na,1,2\nb,3,lost\n") | {"layout": "wide"},
            {"missing": "lost"},
        ),
    ),
    *cases(
        fcd.ingest,
        lambda data: rows_of(data) == [("a", "x", 1e60)],
        ('give dtype="float64"', source("a.csv", "user,item,rating\na,x,1e60\n"), {"dtype": "float64"}),
    ),
    *cases(
        fcd.ingest,
        lambda data: data.nnz == 3,
        ("name its columns", given(repeated(rating=[1, None, None])), {"value": "none"}),
    ),
    *cases(
        fcd.ingest,
        lambda data: rows_of(data) == [(1, 90_000_000, 5)],
        ("read it as a long table", source("a.tns", "1 90000000 5\n"), {"format": "csv"}),
    ),
]


@pytest.mark.parametrize("case", [*TABLES, *ARRAYS, *OTHERS])
def test_remedy(case):
    follow(case)


def test_a_missing_library_is_named_as_pip_knows_it(monkeypatch):
    pytest.importorskip("openpyxl")
    pd.DataFrame(TABLE).to_excel("a.xlsx", index=False)
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "openpyxl", None)
        assert "pip install openpyxl" in message_of(fcd.ingest, "a.xlsx")
    assert rows_of(fcd.ingest("a.xlsx")) == [("a", "x", 1), ("b", "y", 2)]


def test_a_sheet_with_one_column_or_a_stray_cell():
    pytest.importorskip("openpyxl")
    pd.Series(TEXT.split()).to_excel("a.xlsx", index=False, header=False)
    assert "Split it into columns" in message_of(fcd.ingest, "a.xlsx")
    rows = [line.split(",") for line in (TEXT + "c,z,3\n" * 300 + "d,z,4,stray").split()]
    pd.DataFrame(rows).to_excel("a.xlsx", index=False, header=False)
    assert "bad_rows='skip'" in message_of(fcd.ingest, "a.xlsx")
    assert fcd.ingest("a.xlsx", bad_rows="skip").ids[0].tolist() == ["a", "b", "c"]
