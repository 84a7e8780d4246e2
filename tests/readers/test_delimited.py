import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.readers import delimited, limits
from tests.readers.reading import left_out_of, rows_of, source_of

ROWS = [(1, "Zoë", 4.5), (1, "007", 3.0), (20, "7", 0.5), (3, "NA", 0.0), (20, "1e5", -2.0)]
BODY = "".join(f"{user},{item},{rating}\n" for user, item, rating in ROWS)
CLEAN = "user,item,rating\n" + BODY


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


FORMS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas, no header": BODY.replace(",", "\t").replace(".", ","),
    "bars": CLEAN.replace(",", "|"),
    "runs of spaces": each_line(lambda line: "".join(cell.rjust(9) for cell in line.split(","))),
    "double colons": BODY.replace(",", "::"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "single quotes": each_line(lambda line: "'" + line.replace(",", "','") + "'"),
    "quotes after spaces": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "a sep line": "sep=!\n" + CLEAN.replace(",", "!"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN[:-1],
    "an end-of-file mark": CLEAN + "\x1a",
    "BOM": CLEAN.encode("utf-8-sig"),
    "BOM, no header": BODY.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a BOM": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"README.txt": "hello", "__MACOSX/._a.csv": "x", "data/a.csv": CLEAN}),
    "no header": BODY,
    "other names": "Customer ID,PRODUCT_ID,Stars\n" + BODY,
    "unknown names": "wer,was,wie\n" + BODY,
    "another order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a title": "Ratings, as of May\n\n" + CLEAN,
    "a padded title": "Ratings,,\nExported,2024-05-01,\n,,\n" + CLEAN,
    "a title, no header": "Ratings\n" + BODY,
    "comments": "# one, two, three\n" + CLEAN.replace("3,NA", '% "note\n// more\n3,NA'),
    "a header as a comment": "# " + CLEAN,
    "a row of units": "user,item,rating\n,,stars\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a trailing separator below the header": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "extra columns": each_line(
        lambda line: f"review_id,{line},note" if "user" in line else f'9,{line},"a,\nb"'
    ),
    "pandas' index": each_line(lambda line: f",{line}" if "user" in line else f"5,{line}"),
    "R's row names": "user,item,rating\n"
    + "".join(f"{n},{line}\n" for n, line in enumerate(BODY.split(), 1)),
    "two files joined": CLEAN.replace("20,7", "user,item,rating\n20,7"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(saved, form):
    assert rows_of(saved(FORMS[form])) == ROWS


@pytest.mark.parametrize("sep", [", ", ",  ", ",\t", "; ", ";\t", "|\t", " , "])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("time", ["", "2020-01-13 10:00:00"])
def test_blanks_after_a_separator_are_no_separator(saved, sep, header, time):
    """Among whole numbers too, though `10,` could have a decimal comma."""
    rows = [(10, 7, 4), (10, 8, 3), (20, 7, 5), (30, 9, 1)]
    lines = [("user", "item", "rating", time and "time")] * header + [(*row, time) for row in rows]
    text = "".join(sep.join(str(cell) for cell in line if cell) + "\n" for line in lines)
    assert rows_of(saved(text)) == rows


@pytest.mark.parametrize("sep", [" ", "\t"])
def test_blanks_separate_numbers_with_decimal_commas(saved, sep):
    text = "10 7 4,\n10 8 3,5\n20 7 5,\n".replace(" ", sep)
    assert rows_of(saved(text)) == [(10, 7, 4), (10, 8, 3.5), (20, 7, 5)]


def test_a_form_gives_the_clean_data_set(saved):
    clean, other = fcd.ingest(saved(CLEAN, "a.csv")), fcd.ingest(saved(FORMS["UTF-16"], "b.csv"))
    assert (other.shape, other.nnz) == (clean.shape, clean.nnz) == ((3, 5), 5)
    assert [list(ids) for ids in other.ids] == [[1, 3, 20], ["007", "1e5", "7", "NA", "Zoë"]]


def test_the_line_says_how_it_was_read(saved):
    text = "Title\nuser;note;item;rating\n1;é;2;4,5\n1;b;3;\n"
    source = source_of(saved(gzip.compress(text.encode("cp1252"))))
    line = source.describe((1, 1), {"without a value": 1})
    for fact in ("semicolon", "Windows-1252", "1 title row", "gzip", "decimal commas", "ids: user, item",
                 "value: rating", "ignored: note", "1 × 1", "1 without a value"):  # fmt: skip
        assert fact in line


def test_late_text_ids_are_all_kept(saved):
    path = saved(
        "user,item,rating\n" + "".join(f"{n},{n % 7},1\n" for n in range(200_000)) + "007,1,1\nabc,1,1\n"
    )
    users = fcd.ingest(path).ids[0]
    assert len(users) == 200_002 and {"007", "7", "abc"} <= set(users)


@pytest.mark.parametrize("odd", ["007", "+7", "-0", "0x1F", "1e5", "7.0", "9223372036854775808", "٧", "null"])
def test_only_plain_integers_become_integers(saved, odd):
    assert rows_of(saved(f"user,item\n0,-5\n{odd},9007199254740993\n")) == [("0", -5), (odd, 2**53 + 1)]


def test_missing_values_and_ids_are_left_out_and_counted(saved):
    path = saved("user,item,rating\n1,1,\n1,2,NaN\n1,3,n/a\n,4,2\n1,5,-999\n2,2,0\n")
    assert rows_of(path, missing="-999") == [(2, 2, 0.0)]
    assert left_out_of(path) == {"without a value": 3, "without an id": 1}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("5,6", "2 comma-separated"),
        ("5,6,7,8", "4 comma-separated"),
        ("5,6,good", "not a number"),
        ('5,"6,7', "never closes"),
    ],
)
@pytest.mark.parametrize("at", [0, 3, 2500])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_broken_row_is_named_or_skipped(saved, small_blocks, line, cause, at, newline):
    lines = [f"{n},{n},1.5" for n in range(3000)]
    path = saved(newline.join(["Title", "", "user,item,rating", *lines[:at], line, *lines[at:]]))
    with pytest.raises(InputError, match=rf"table.csv, line {at + 4:,} \({line}\).*{cause}.*bad_rows='skip'"):
        rows_of(path)
    assert len(rows_of(path, bad_rows="skip")) == 3000
    assert left_out_of(path, bad_rows="skip") == {"broken": 1}


@pytest.mark.parametrize(
    "text", ["1,2\n3,4,5\n6,7,8\n9,1,2\n", "1,2,good\n3,4,5\n6,7,8\n", "u1,i1,good\nu2,i2,4\nu3,i1,5\n"]
)
def test_a_broken_first_row_is_not_taken_for_a_title_or_header(saved, text):
    with pytest.raises(InputError, match="line 1 "):
        rows_of(saved(text))


def test_bare_decimal_commas_do_not_shift_the_columns(saved):
    with pytest.raises(InputError, match="line 2 "):
        rows_of(saved("user,item,rating\n1,7,4,5\n2,8,3,5\n"))


def test_an_open_quote_never_swallows_rows(saved):
    with pytest.raises(InputError, match=r"line 2 .*never closes"):
        rows_of(saved('user,item,rating,note\n1,1,1,"great\n2,2,2,"bad\n3,3,3,fine\n'))


def test_quotes_inside_ids_stay(saved):
    text = 'user\titem\n1\t12" single\n2\t"Weird Al" Yankovic\n3\t"a ""b"""\n4\t" c "\n5\t#tag\n'
    assert [row[1] for row in rows_of(saved(text))] == [
        '12" single',
        '"Weird Al" Yankovic',
        'a "b"',
        " c ",
        "#tag",
    ]


def test_large_files_split_into_parts_but_not_inside_quotes(saved, small_blocks):
    rows = [(n, f"a\n{n},b" if 3000 < n < 4000 else f"c{n}") for n in range(5000)]
    text = "user,item\n" + "".join(f'{user},"{item}"\n' for user, item in rows)
    assert rows_of(saved(text)) == rows
    assert len(source_of(saved(text.replace("a\n", "a"))).parts) > 4


def test_arrow_parses_blocks_that_end_inside_a_quoted_cell(saved, small_blocks, monkeypatch):
    rows = [(n, f'say\n"{n}"\nagain\nand again', n % 5) for n in range(2000)]
    lines = ('{},"{}",{}\n'.format(user, item.replace('"', '""'), stars) for user, item, stars in rows)
    text = "user,item,rating\n" + "".join(lines)
    monkeypatch.setattr(delimited.Reader, "_irregular", None)
    assert rows_of(saved(text)) == rows
    with pytest.raises(InputError, match="line 8,002"):
        rows_of(saved(text + "7,a,good\n"))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "2.000", "7"], [1234.5, 2000, 7]),
        (["1,234.5", "2,000", "1e-3"], [1234.5, 2000, 0.001]),
        (["1\xa0234,5", "−2", "0,125"], [1234.5, -2, 0.125]),
        (["$4.50", "(3)", "50%", "TRUE", "２．５"], [4.5, -3, 0.5, 1, 2.5]),
    ],
)
def test_numbers_as_people_write_them(saved, cells, values):
    assert [
        row[2] for row in rows_of(saved("user;item;value\n" + "".join(f"1;2;{c}\n" for c in cells)))
    ] == values


def test_a_decimal_comma_far_down_is_read(saved, small_blocks):
    assert rows_of(saved("user;item;rating\n" + "1;2;3\n" * 5000 + "1;2;3,5\n"))[-1] == (1, 2, 3.5)


def test_windows_text_far_down_is_read(saved, small_blocks):
    text = "user,item\n" + "1,abcdefgh\n" * 8000 + "2,café\n"
    assert rows_of(saved(text.encode("cp1252")))[-1] == (2, "café")


@pytest.mark.parametrize(
    ("text", "option", "last"),
    [
        ("user;item;count\n1;2;1.234\n", {"decimal": ","}, (1, 2, 1234)),
        ("user\titem\tcount\n1\t2\t1,234\n", {"decimal": ","}, (1, 2, 1.234)),
        ("ann,tea\nbob,jam\n", {"header": False}, ("bob", "jam")),
        ("0,1,2\n3,4,5\n", {"header": True}, (3, 4, 5)),
        ("a;b|c\nd;e|f\na;b|f\n", {"sep": "bar"}, ("a;b", "f")),
        ("1,2,3\n4,5,6\n#7,8,9\n", {"comment": "#"}, (4, 5, 6)),
        ("1,2,1999\n3,4,2004\n", {"time": 2}, (3, 4)),
        ("user,item,clicks,views\n1,2,3,4\n", {"value": "VIEWS"}, (1, 2, 4)),
        ("user,item,a,b\n1,2,3,4\n", {"value": "none"}, (1, 2)),
        ("user,movie,book\n1,2,3\n", {"ids": "user,book"}, (1, 3)),
        ("1,2,3,nice\n4,5,6,poor\n", {"ids": (0, 1)}, (4, 5, 6)),
        ("1!2\n3!4\n", {"sep": "!"}, (3, 4)),
        ("user,item\nИван,книга\n".encode("cp1251"), {"encoding": "cp1251"}, ("Иван", "книга")),
        (zipped(**{"a/one.csv": "1,2\n", "a/two.csv": "3,4\n"}), {"array": "two.csv"}, (3, 4)),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(saved, text, option, last):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        rows_of(saved(text))
    assert rows_of(saved(text), **option)[-1] == last


def test_skip_rows_and_quote_override_the_guesses(saved):
    assert rows_of(saved('9,9,9\n8,8\n1,"a,3\n2,b",4\n'), skip_rows=2, quote="none") == [
        (1, '"a', 3),
        (2, 'b"', 4),
    ]


@pytest.mark.parametrize(
    "content", [b"", b"\n\n", b"\xef\xbb\xbf", b"user,item,rating\n", gzip.compress(b"", mtime=0)]
)
def test_an_empty_file_is_refused(saved, content):
    with pytest.raises(InputError, match="is empty"):
        rows_of(saved(content))


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zstd", "zip"])
def test_a_cut_archive_is_refused(saved, form):
    with pytest.raises(InputError, match="cut short"):
        rows_of(saved(FORMS[form][:-9]))


def test_limits_refuse(saved, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 100_000)
    monkeypatch.setattr(limits, "COLUMNS", 1000)
    monkeypatch.setattr(limits, "UNPACK_FREE", 1000)
    for content, cause in [
        (b"1," * 200_000, "line of over"),
        (b"1," * 2000 + b"1\n", "2,001 columns"),
        (bz2.compress(b"1,2,3\n" * 100_000), "times its size"),
    ]:
        with pytest.raises(InputError, match=cause):
            rows_of(saved(content))


def random_file(rng):
    """A random table in a random dialect, and its rows."""
    pick = lambda *choices: choices[rng.integers(len(choices))]  # noqa: E731
    sep, header = pick(",", ";", "\t", "|", "::", " ", "   "), rng.random() < 0.7
    words = [
        "007",
        "7",
        "1e5",
        "NA",
        "é",
        "a b",
        'say "hi"',
        "x,y",
        "p;q",
        "=1+1",
        "two\nlines",
        " pad",
        "O'Neil",
    ]
    pools = [pick(range(-3, 50), [f"u{n}" for n in range(30)], *[words] * header) for _ in range(2)]
    rows = [
        (*(pick(*pool) for pool in pools), int(rng.integers(-20, 200)) / 4) for _ in range(pick(8, 30, 900))
    ]
    mark, quote_all = pick(".", ".", ","), rng.random() < 0.2
    table = [[str(user), str(item), str(value).replace(".", mark)] for user, item, value in rows]
    if pick(True, False):
        table = [[*row, str(rng.integers(10**9, 15 * 10**8))] for row in table]
    if header:
        names = [
            pick("user", "UserID", "customer_id"),
            pick("item", "movieId", "SKU"),
            pick("rating", "Count"),
            "time",
        ]
        order = rng.permutation(len(table[0]))
        table = [[row[at] for at in order] for row in (names, *table)]

    def cell(text):
        needed = quote_all or sep[0] in text or set(text) & set('"\n') or text != text.strip()
        return '"' + text.replace('"', '""') + '"' if needed else text

    end = pick("", "", sep)
    lines = [sep.join(map(cell, row)) + end for row in table]
    for extra in pick([], ["", ""], ["# a note"]):
        lines.insert(rng.integers(len(lines) + 1), extra)
    text = pick("", "", "Report\n\n") + "\n".join(lines) + pick("", "\n")
    data = text.replace("\n", pick("\n", "\r\n", "\r")).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    for column in range(2):  # a column of words that all happen to be integers is integer
        if all(row[column] == "7" for row in rows):
            rows = [(*row[:column], 7, *row[column + 1 :]) for row in rows]
    return pick(bytes, bytes, gzip.compress)(data), rows


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_in_random_dialects_read_back(saved, small_blocks, seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        data, rows = random_file(rng)
        assert rows_of(saved(data)) == rows, data[:300]
