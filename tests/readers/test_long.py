"""The roles of columns, times, and tables that are not delimited text."""

import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.readers import columnar
from tests.readers.reading import left_out_of, rows_of, source_of, times_of

FRAME = pd.DataFrame({"rating": [4.5, 1, 0, 2], "item": ["007", "7", "=A1", "7"], "user": [3, 3, 1, 2**40]})
ROWS = list(FRAME[["user", "item", "rating"]].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    ("text", "first", "timed"),
    [
        ("1,2,881250949\n3,4,891717742\n", (1, 2), True),
        ("1,2,881250949000\n3,4,891717742000\n", (1, 2), True),
        ("1,2,20200131\n3,4,20210228\n", (1, 2), True),
        ("1,2,2020-01-31\n3,4,2021-02-28\n", (1, 2), True),
        ("1,2,352698\n3,4,1\n", (1, 2, 352698), False),
        ("1,2,881250949,5\n3,4,891717742,4\n", (1, 2, 5), True),
        ("1000000001,1000000002,5\n1000000003,1000000004,4\n", (1000000001, 1000000002, 5), False),
        ("1,2,3,4.5\n1,3,2,1\n", (1, 2, 3, 4.5), False),
        ("user,item,time\n1,2,3\n", (1, 2), True),
        ("user,item,count\n1,2,881250949\n", (1, 2, 881250949), False),
        ("title,movieId,user_name,userId,user_age,score\nUp,2,ann,1,30,5\n", (1, 2, 5), False),
        ("session_id,user_id,item_id,created_at\n9,1,2,2020-01-31\n", (1, 2), True),
        ("id,who,what,value\n1,7,8,5\n2,7,9,4\n", (7, 8, 5), False),
        ("user,item,label\n1,2,0\n", (1, 2, 0), False),
        ("user,item,play_time\n1,2,300\n", (1, 2, 300), False),
        ("row,col,slice,value\n1,2,3,4\n", (1, 2, 3, 4), False),
        ("value,product,shop\n5,2,1\n", (1, 2, 5), False),
        ("sample,nm,intensity\na,2.5,1\nb,2.5,2\n", ("a", "2.5", 1), False),
    ],
)
def test_columns_are_found_by_name_or_by_value(saved, text, first, timed):
    assert rows_of(saved(text))[0] == first
    assert ("time:" in source_of(saved(text)).describe()) == timed


def test_a_time_is_a_mode_only_when_named(saved):
    path = saved("user,item,date\n1,2,2020-01-31\n")
    assert rows_of(path, ids=["user", "item", "date"]) == [(1, 2, "2020-01-31")]


def test_a_wrong_column_lists_the_right_ones(saved):
    with pytest.raises(InputError, match=r"'stars'.*user \(1\), item \(2\), rating \(3\)"):
        source_of(saved("user,item,rating\n1,2,3\n"), value="stars")


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC", "%Y/%m/%d", "%d/%m/%Y",
     "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%d-%m-%y", "%d %B %Y", "%b %d, %Y", "%d-%b-%y",
     "%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S +0000 %Y"],
)  # fmt: skip
def test_dates_in_the_usual_spellings(saved, form):
    hour = 15 if "%M" in form else 0
    days = [
        datetime.datetime(*day, hour, tzinfo=datetime.UTC)
        for day in ((2020, 2, 1), (1999, 5, 25), (2021, 12, 3))
    ]
    path = saved("".join(f"1\t2\t3\t{day.strftime(form)}\n" for day in days))
    assert times_of(path).tolist() == [day.timestamp() for day in days]


def test_day_and_month_are_settled_by_the_whole_file_or_by_the_user(saved, small_blocks):
    text = "user,item,date\n" + "1,2,1/2/2020\n" * 3000
    february = pd.Timestamp("2020-02-01").timestamp()
    with pytest.raises(InputError, match=r"1/2/2020.*date_order='dmy'.*date_order='mdy'"):
        source_of(saved(text))
    assert times_of(saved(text), date_order="dmy")[0] == february
    assert times_of(saved(text + "1,2,13/2/2020\n"))[0] == february
    with pytest.raises(InputError, match=r"line 3,002 .*not a time"):
        times_of(saved(text + "1,2,2/13/2020\n"), date_order="dmy")


def test_zones_and_empty_times(saved):
    path = saved("user,item,time\n1,2,1970-01-01T02:00:00+02:00\n1,2,\n1,2,1970-01-01 00:01:00\n")
    np.testing.assert_array_equal(times_of(path), [0, np.nan, 60])
    assert times_of(pd.DataFrame({"user": [1], "item": [2], "time": pd.to_datetime(["1970-01-02"])})) == [
        86400
    ]


WRITERS = {
    "a.parquet": lambda path: FRAME.set_axis([9, 4, 7, 1]).to_parquet(path),
    "indexed.parquet": lambda path: FRAME.set_index(["user", "item"]).to_parquet(path),
    "coded.parquet": lambda path: FRAME.astype({"item": "category"}).to_parquet(path),
    "parquet.bin": FRAME.to_parquet,
    "a.feather": FRAME.to_feather,
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "a.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "a.json": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "a.npy": lambda path: np.save(path, FRAME.to_records(index=False, column_dtypes={"item": "U3"})),
}


@pytest.mark.parametrize("name", WRITERS)
def test_table_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert rows_of(tmp_path / name) == ROWS


def test_json_keeps_ids_exactly_and_names_broken_lines(saved):
    ids = [2**53 + 1, 2**70, "007", 7]
    lines = [json.dumps({"user": id, "item": 1.0, "rating": 2, "tags": [1]}) for id in ids]
    assert rows_of(saved("\n".join(lines), "a.jsonl")) == [(str(id), 1, 2) for id in ids]
    path = saved("\n".join([*lines, "", '{"user": 1, "it']), "a.jsonl")
    with pytest.raises(InputError, match=r'a.jsonl, line 6 \(\{"user": 1, "it\)'):
        rows_of(path)
    assert left_out_of(path, bad_rows="skip") == {"broken": 1}


def test_workbooks(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes alone"])
    sheet = book.create_sheet("May")
    day = datetime.datetime(1970, 1, 2)
    for row in (
        ["Ratings"],
        [],
        [None, "User", "Item", "Rating", "Date"],
        [None, 1, 7, 1.234, day],
        [None, 2.0, "x", "3", day],
    ):
        sheet.append(row)
    sheet["C4"].number_format = "000"
    book.save(path)
    assert rows_of(path) == [(1, "007", 1.234), (2, "x", 3)]
    assert times_of(path).tolist() == [86400, 86400]
    book.copy_worksheet(sheet)["D5"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(InputError, match=r"'May'.*'May Copy'.*array="):
        rows_of(path)
    with pytest.raises(InputError, match=r"sheet May Copy, row 5 .*#DIV/0!"):
        rows_of(path, array="May Copy")


def test_partitioned_folders_and_row_groups(tmp_path, monkeypatch):
    pq.write_to_dataset(pa.table(FRAME), tmp_path / "by [user]", partition_cols=["user"])
    (tmp_path / "by [user]/_SUCCESS").touch()
    assert sorted(rows_of(tmp_path / "by [user]")) == sorted(ROWS)
    monkeypatch.setattr(columnar, "_PART_CELLS", 1)
    FRAME.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    assert len(source_of(tmp_path / "a.parquet").parts) == 2
    assert rows_of(tmp_path / "a.parquet") == ROWS


def test_globs_match_columns_by_name_in_natural_order(saved, tmp_path):
    saved("user,item,rating\n1,1,1\n", "part.1.csv")
    saved("RATING;ITEM;USER\n2,5;3;2\n", "part.2.csv")
    saved("user,item,rating\n", "part.3.csv")
    saved("", "part.4.csv")
    saved("4,4,4\n", "part.10.csv")
    assert rows_of(tmp_path / "part.*.csv") == [(1, 1, 1), (2, 3, 2.5), (4, 4, 4)]
    saved("movie,title,year\n1,Up,2009\n", "part.11.csv")
    with pytest.raises(InputError, match=r"part.11.csv has the columns movie, title, year"):
        rows_of(tmp_path / "part.*.csv")


def test_paths_that_lead_nowhere(saved, tmp_path):
    saved("1,2\n", "ratings.csv")
    with pytest.raises(InputError, match=r"Did you mean ratings\.csv"):
        source_of(tmp_path / "rating.csv")
    with pytest.raises(InputError, match="matches no data files"):
        source_of(tmp_path / "*.parquet")


def _polars():
    return pytest.importorskip("polars").from_pandas(FRAME)


def _dask():
    return pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: FRAME,
        lambda: FRAME.convert_dtypes(),
        lambda: FRAME.astype({"item": "category"}),
        lambda: FRAME.set_index(["user", "item"]),
        lambda: FRAME.assign(notes=[{}, [1], None, 2.5]),
        lambda: FRAME.to_dict("list"),
        lambda: pa.table(FRAME),
        lambda: pa.table(FRAME).to_batches()[0],
        _polars,
        lambda: _polars().lazy(),
        _dask,
    ],
)
def test_tables_in_memory(make):
    assert rows_of(make()) == ROWS


def test_an_array_is_a_long_table_when_told():
    assert rows_of(np.array([[1, 2, 5], [3, 4, 1]]), layout="long") == [(1, 2, 5), (3, 4, 1)]


def test_a_frame_counts_what_it_lacks_and_names_a_bad_row():
    frame = pd.DataFrame({"user": [1, None, 3], "item": ["a", "b", 7], "rating": [None, 1, 2]})
    assert rows_of(frame) == [(3, "7", 2)]
    assert left_out_of(frame) == {"without an id": 1, "without a value": 1}
    with pytest.raises(InputError, match=r"row 2 .*'good' is not a number"):
        rows_of(frame.assign(rating=["1", "2", "good"]))


@pytest.mark.slow
def test_a_frame_that_lives_on_the_cluster(client):
    frame = client.persist(_dask())
    assert fcd.ingest(frame, client=client).nnz == len(ROWS)
    assert sorted(fcd.ingest(frame).ids[0]) == [1, 3, 2**40]
