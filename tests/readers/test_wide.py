import numpy as np
import pandas as pd
import pytest

from factorcd.errors import InputError
from factorcd.readers import wide
from factorcd.readers.options import ReadOptions
from factorcd.readers.preview import preview
from tests.readers.reading import array_of, labels_of, source_of

NUMBERS = np.random.default_rng(0).random((6, 5)).round(2)
NUMBERS[2, 3] = np.nan
SIDE, TOP = [f"s{n}" for n in range(6)], list("abcde")
FRAME = pd.DataFrame(NUMBERS, SIDE, TOP)
SPECTRA = FRAME.set_axis(range(400, 405), axis=1)
COUNTED = FRAME.set_axis(range(10, 16))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (FRAME.to_csv(), [SIDE, TOP]),
        (FRAME.to_csv(sep=";", decimal=",", na_rep="NA"), [SIDE, TOP]),
        (FRAME.to_csv(sep=" ", index_label=False, na_rep="NA"), [SIDE, TOP]),
        (FRAME.to_csv(index=False), [None, TOP]),
        (FRAME.to_csv(header=False), [SIDE, None]),
        (FRAME.to_csv(header=False, index=False), [None, None]),
        (COUNTED.to_csv(), [list(range(10, 16)), TOP]),
        (COUNTED.to_csv(index_label="Sample ID"), [list(range(10, 16)), TOP]),
        (SPECTRA.to_csv(), [SIDE, list(range(400, 405))]),
        ("Run 7\n" + SPECTRA.to_csv(index_label="sample"), [SIDE, list(range(400, 405))]),
        (pd.DataFrame(NUMBERS).to_csv(), [list(range(6)), list(range(5))]),
        (pd.DataFrame(NUMBERS).to_csv(index=False), [None, list(range(5))]),
        (FRAME.assign(Remarks="fine").to_csv(), [SIDE, TOP]),
        (FRAME.assign(Total=FRAME.sum(axis=1)).to_csv(), [SIDE, TOP]),
        (pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv(), [SIDE, TOP]),
        (FRAME.to_csv().replace("\n", "\n,kg,kg,g,g,g\n", 1), [SIDE, TOP]),
    ],
)
def test_wide_text(saved, text, labels):
    source = source_of(saved(text), "wide")
    np.testing.assert_array_equal(array_of(source), NUMBERS)
    assert labels_of(source) == labels


@pytest.mark.parametrize("kind", ["pandas", "nullable", "column", "polars", "dask", "parquet", "xlsx"])
def test_wide_tables(tmp_path, kind):
    given = {
        "pandas": lambda: FRAME,
        "nullable": FRAME.convert_dtypes,
        "column": FRAME.reset_index,
        "polars": lambda: pytest.importorskip("polars").from_pandas(FRAME.reset_index()),
        "dask": lambda: pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2),
        "parquet": lambda: FRAME.to_parquet(tmp_path / "a.parquet") or tmp_path / "a.parquet",
        "xlsx": lambda: FRAME.to_excel(tmp_path / "a.xlsx") or tmp_path / "a.xlsx",
    }[kind]()
    source = source_of(given, "wide")
    np.testing.assert_array_equal(array_of(source), NUMBERS)
    assert labels_of(source) == [SIDE, TOP]


def test_a_large_table_waits_on_disk(saved, small_blocks, monkeypatch):
    monkeypatch.setattr(wide, "_KEPT_BYTES", 1000)
    numbers = np.random.default_rng(1).random((2000, 4)).round(4)
    source = source_of(saved(pd.DataFrame(numbers, columns=TOP[:4]).to_csv(index=False)), "wide")
    assert not source.in_memory and source.shape == numbers.shape
    for box in [(), (slice(5, 9),), (slice(300, 1700), slice(1, 3)), (slice(1999, 2000),)]:
        np.testing.assert_array_equal(array_of(source, box), numbers[box])


def test_numbers_on_top_that_may_be_labels_get_a_message(saved):
    path = saved(SPECTRA.to_csv(index=False))
    with pytest.raises(InputError, match="header=True"):
        source_of(path, "wide")
    assert source_of(path, "wide", header=True).shape == (6, 5)
    assert source_of(path, "wide", header=False, row_labels="none").shape == (7, 5)


@pytest.mark.parametrize("word", ["#DIV/0!", "about 3"])
def test_a_word_in_the_first_cell_is_not_a_header(saved, word):
    with pytest.raises(InputError, match=r"line 1 .*not a number"):
        source_of(saved(word + FRAME.to_csv(header=False, index=False)[4:]), "wide")


def test_the_wrong_layout_is_refused_with_a_hint(saved):
    ratings = pd.DataFrame({"user": np.arange(40) % 5, "item": np.arange(40) % 8, "rating": 1.0})
    for given in (
        ratings,
        saved(ratings.to_csv(index=False)),
        saved(ratings.to_csv(index=False, header=False), "b"),
    ):
        with pytest.raises(InputError, match="layout='long'"):
            source_of(given, "wide")
        assert source_of(given, layout="wide", row_labels="none").shape == (40, 3)
    counts = (FRAME.fillna(0) * 9).astype(int)
    for given in (FRAME, saved(FRAME.to_csv()), saved(counts.to_csv()), pd.DataFrame(np.ones((3, 50)))):
        with pytest.raises(InputError, match="layout='wide'"):
            source_of(given, "long")


def test_preview_finds_the_layout(saved):
    line, corner = preview(saved(FRAME.to_csv()), ReadOptions(), rows=2)
    assert "wide" in line and "6 × 5" in line
    assert corner.values.tolist() == [[SIDE[row], *NUMBERS[row]] for row in range(2)]
    line, top = preview(saved("user,item,rating\n1,a,2\n1,b,\n2,a,3\n3,c,4\n"), ReadOptions(), rows=2)
    assert "3 × 2" in line and "1 without a value" in line
    assert top.values.tolist() == [[1, "a", 2], [2, "a", 3]]
