"""Text that is not quite a table. Rows never vanish uncounted, and to skip is offered only for a few."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.readers import limits
from tests.data.plain_cells import as_array
from tests.readers.reading import array_of, left_out_of, rows_of, source_of
from tests.remedies.following import message_of, quietly

PLAYS = [(f"u{n % 7}", f"song {n}", n % 5 + 1) for n in range(3000)]


def table(rows, sep="\t", header=("user", "track", "plays")):
    return "".join(sep.join(map(str, row)) + "\n" for row in [header, *rows] if row)


@pytest.mark.parametrize("sep", ["\t", ",", "::"])
@pytest.mark.parametrize(("opens", "closes"), [(5, 6), (5, 20), (2000, 2900)])
def test_stray_quotes_swallow_no_rows(saved, small_blocks, sep, opens, closes):
    rows = list(PLAYS)
    rows[opens], rows[closes] = ("u1", '"tin parade', 3), ("u2", 'night mix 12"', 4)
    path = saved(table(rows, sep))
    with pytest.raises(InputError, match=rf"line {opens + 2:,} .*opens a quote.*quote='none'"):
        rows_of(path)
    assert rows_of(path, quote="none") == rows
    assert rows_of(path, bad_rows="skip") == rows[:opens] + rows[opens + 1 :]
    assert left_out_of(path, bad_rows="skip") == {"broken": 1}
    assert len(rows_of(path, quote='"')) == len(rows) - (closes - opens)


def test_prose_over_several_lines_is_one_cell(saved):
    notes = ["fine"] * 2990 + ["good\nbad, ugly, sad, and more", "a\n\nb"] * 5
    frame = pd.DataFrame(PLAYS, columns=["user", "track", "plays"]).assign(note=notes)
    assert rows_of(saved(frame.to_csv(index=False))) == PLAYS


@pytest.mark.parametrize("at", [0, 5, 2999])
@pytest.mark.parametrize("header", [("user", "track", "plays"), ()])
@pytest.mark.parametrize("id", ["% Beans", "# 1 fan", "// x"])
def test_a_row_that_starts_like_a_comment_is_warned_of(saved, at, header, id):
    rows = [*PLAYS[:at], (id, "song 1", 4), *PLAYS[at:]]
    path = saved(table(rows, ",", header))
    assert "1 lines that are written like rows" in (message := message_of(fcd.ingest, path))
    assert "comment='none'" in message and rows_of(path, comment="none") == rows
    assert quietly(fcd.ingest, path, comment=id.split()[0]).nnz == len(PLAYS)


def test_the_same_in_a_wide_table(saved):
    path = saved("measure,a,b\nsales,1,2\n% growth,3,4\ncosts,5,6\n")
    assert "comment='none'" in message_of(fcd.ingest, path, layout="wide")
    assert quietly(fcd.ingest, path, layout="wide", comment="none").shape == (3, 2)


def test_plain_comments_get_no_warning(saved):
    path = saved("# who, what, how often\n1,2,3\n# 4,5,6\n% one, two, three\n7,8,9\n")
    assert quietly(fcd.ingest, path).nnz == 2


@pytest.mark.parametrize("options", [{}, {"bad_rows": "skip"}])
def test_notes_as_wide_as_the_rows(saved, options):
    notes = '!Series_title\t"A study"\n!Sample_title\t"a"\t"b"\t"c"\n!Sample_taxid\t"9606"\t"9606"\t"9606"\n'
    rows = [(f'"{n}_at"', n % 4 + 0.5, 2, 3) for n in range(9)]
    path = saved(notes + "!begin\n" + table(rows, header=('"ID_REF"', "GSM1", "GSM2", "GSM3")) + "!end\n")
    assert "comment='!'" in (message := message_of(fcd.ingest, path, layout="wide", **options))
    assert "bad_rows" not in message
    data = quietly(fcd.ingest, path, layout="wide", comment="!")
    np.testing.assert_array_equal(as_array(data._cells), [row[1:] for row in rows])


def test_a_late_line_with_a_rare_mark(saved):
    path = saved(table(PLAYS[:9]) + "; end of file\n")
    assert "comment=';'" in message_of(fcd.ingest, path)
    assert rows_of(path, comment=";") == PLAYS[:9]


def test_sizes_above_the_entries(saved):
    path = saved("2\n3\n4\n1 1 4\n1 3 1\n2 2 3\n2 3 2\n")
    assert "skip_rows=3" in message_of(fcd.ingest, path)
    assert rows_of(path, skip_rows=3) == rows_of(path, bad_rows="skip")
    assert rows_of(path, skip_rows=3) == [(1, 1, 4), (1, 3, 1), (2, 2, 3), (2, 3, 2)]


BLOCK = "".join(f"{300 + n},{n % 5 + 1},2005-01-{10 + n}\n" for n in range(9))


@pytest.mark.parametrize("options", [{}, {"bad_rows": "skip"}])
@pytest.mark.parametrize(
    ("text", "form"),
    [
        (f"7:\n{BLOCK}", "'7:' heads a block of rows"),
        (f"m1:\n{BLOCK}m2:\n{BLOCK}", "'m1:' heads a block of rows"),
        (table([range(n, 2 * n + 2 + n % 5) for n in range(12)], " ", ()), "a user followed by items"),
        (
            table([["milk", "tea", "jam", "egg", "ham"][: 2 + n % 4] for n in range(40)], ",", ()),
            "many lengths",
        ),
        (
            table([range(n, n + max(3, n % 10)) for n in range(3, 13)] * 2 + [(1, 2, 3)] * 20, " ", ()),
            "many lengths",
        ),
        ("1 0:3:1 1:12:1\n0 0:4:1 1:11:0.5\n", "libFFM"),
        ("#1.3\n1\t2\t0\t1\nid\tS0\tS1\ndose\t1\t10\ng0\t3\t4\n", "GCT 1.3"),
    ],
    ids=["one block", "two blocks", "adjacency list", "baskets", "few lengths", "libFFM", "GCT 1.3"],
)
def test_other_forms_are_named_and_never_skipped_into_a_table(saved, options, text, form):
    assert form in (message := message_of(fcd.ingest, saved(text), **options))
    assert "bad_rows" not in message


@pytest.mark.parametrize(
    ("line", "name"),
    [("u1\ta\t2\t5", "a.tsv"), ("u1\ta\tgood", "a.tsv"), ("{'user': 1, 'track': 2}", "a.jsonl")],
)
@pytest.mark.parametrize(("count", "offered"), [(1, True), (8, True), (40, False)])
def test_to_skip_is_offered_where_few_rows_are_bad(saved, line, name, count, offered):
    frame = pd.DataFrame(PLAYS[:90], columns=["user", "track", "plays"])
    good = frame.to_json(orient="records", lines=True) if name == "a.jsonl" else table(PLAYS[:90])
    message = message_of(fcd.ingest, saved(good + f"{line}\n" * count, name))
    assert ("bad_rows='skip'" in message) == offered
    assert offered or "40 of the 130 rows" in message


def test_a_word_that_many_cells_have(saved):
    path = saved("gene,a,b\n" + "".join(f"g{n},{n % 3},{'<LOD' if n % 3 == 1 else 2}\n" for n in range(30)))
    message = message_of(fcd.ingest, path, layout="wide")
    assert "missing=['<LOD']" in message and "bad_rows" not in message
    assert np.isnan(as_array(quietly(fcd.ingest, path, layout="wide", missing=["<LOD"])._cells)).sum() == 10


@pytest.mark.parametrize(
    "settings", [{}, {"zero_based": False, "comment": "hello"}, {"query_id": range(300)}]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_libsvm(tmp_path, saved, settings, pack):
    features = sparse.random_array((300, 12), density=0.4, rng=0).toarray().round(3)
    dump_svmlight_file(features, np.arange(300) % 2, str(tmp_path / "a"), **settings)
    source = source_of(saved(pack((tmp_path / "a").read_bytes()), "a.txt"))
    np.testing.assert_allclose(array_of(source), features)
    assert "without the labels" in source.describe()


def test_times_of_day_are_not_libsvm(saved):
    assert rows_of(saved("1 10:30\n2 11:45\n3 11:45\n")) == [(1, "10:30"), (2, "11:45"), (3, "11:45")]
    assert rows_of(saved("1 08:10 17:10\n1 09:10 17:10\n"))[0] == (1, "08:10", "17:10")


def test_fortran_s_exponents(saved):
    path = saved("%%MatrixMarket matrix coordinate real general\n1 2 2\n1 1 1.5D+03\n1 2 -2d-1\n", "a.mtx")
    assert array_of(source_of(path)).tolist() == [[1500, -0.2]]


def test_a_line_over_the_true_limit(saved):
    with pytest.raises(InputError, match="a line of over 67,108,864 bytes"):
        source_of(saved(gzip.compress(b"1," * (limits.LINE_BYTES // 2 + 2**17), 1)))


def test_what_pandas_would_take_for_dates_stays_ids(saved):
    for ids in (["12-34", "11-56"], ["1.2.3", "1.2.4"], ["MAR45", "DEC99"], ["2020Q1", "2020Q2"]):
        assert rows_of(saved(f"1,{ids[0]},3\n2,{ids[1]},4\n")) == [(1, ids[0], 3), (2, ids[1], 4)]
