import csv

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from factorcd.data.writers import write_table
from factorcd.errors import FactorCDWarning, InputError
from tests.readers.reading import rows_of

IDS = ["007", "NA", "a,b", 'say "hi"', "two\nlines", " pad", "x;=1", "é", "-5", "<script>", "# note"]
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1"]


def frame(ids):
    return pd.DataFrame({"user": ids, "item": 2**53 + 1, "score": np.float32(0.25)})


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "a.parquet"])
def test_ids_come_back_exactly(tmp_path, name):
    write_table([frame([]), frame(IDS[:3]), pa.table(frame(IDS[3:]))], tmp_path / name)
    assert rows_of(tmp_path / name) == [(id, 2**53 + 1, 0.25) for id in IDS]


def test_formulas_stay_text_in_csv_and_exact_in_parquet(tmp_path):
    table = frame(FORMULAS).rename(columns={"score": "=score"})
    with pytest.warns(FactorCDWarning, match="7 cells"):
        write_table([table], tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[2] == "'=score" and [row[0] for row in rows] == [f"'{id}" for id in FORMULAS]
    write_table([table], tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet")["user"].tolist() == FORMULAS


def test_standard_output_has_a_header_even_without_rows(capsys):
    write_table([frame([])], None)
    write_table([pd.DataFrame({"a": [1, 2], "b": [-0.5, np.nan]})], None)
    assert capsys.readouterr().out == "user,item,score\na,b\n1,-0.5\n2,\n"


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_failure_keeps_the_old_file(tmp_path, name):
    def interrupted():
        yield frame(["a"])
        raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(interrupted(), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_paths_that_cannot_take_a_table(tmp_path):
    (tmp_path / "kept.csv").mkdir()
    (tmp_path / "file").touch()
    for name, cause in [
        ("kept.csv", "is a folder"),
        ("a.xlsx", "table format"),
        ("file/a.csv", "cannot be written"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_table([frame(["a"])], tmp_path / name)
