"""Any bytes end in a source or a message, and Arrow's quick path never differs from our own splitting."""

import numpy as np
import pytest

from factorcd.errors import FactorCDError
from factorcd.readers import delimited, json_lines
from factorcd.readers.sources import TableSource
from tests.readers.reading import array_of, batches_of, source_of

SEEDS = [
    ("a.csv", b"user,item,rating,time\n1,2,4.5,2020-01-31\n3,007,1,2021-02-01\n3,x,2,2021-02-03\n"),
    ("a.csv", b'Title\n"user";"item";"n"\n"a";"b;c";1,5\n"d";"e""f";2\n'),
    ("a.csv", b"1 2 3 13/01/2020\n4 5 6 14/01/2020\n7  8 9 1/2/2020\n"),
    ("a.csv", 'user,item,n\né,"a\nb",1\n"c,""d""",ü,2\nx,y,3\n'.encode()),
    ("a.csv", b"1::2::3::881250949\n4::5::6::881250950\n"),
    ("a.csv", b",a,b,c\nr1,1.5,2,3\nr2,4,,6\nr3,7,8,9\n"),
    ("a.csv", b"1\t2\t\n3\t4\t\n5\t6\t\n"),
    ("a.jsonl", b'{"user":1,"item":"a","rating":2.5}\n{"user":2,"item":"b","rating":3}\n'),
    ("a.json", b'[{"user":1,"item":"a"},{"user":2,"item":null}]'),
    ("a.tns", b"sptensor\n3\n2 2 2\n2\n1 1 1 1.5\n2 2 1 3\n"),
    ("a.tns", b"# c\n0 1 1 1.5\n2 2 1 3\n"),
    ("a.tns", b"tensor\n2\n2 1\n1.5\n3\n"),
    ("a.mtx", b"%%MatrixMarket matrix coordinate real symmetric\n%c\n3 3 2\n1 1 1.5\n3 2 -1\n"),
    ("a.mtx", b"%%MatrixMarket matrix array integer skew-symmetric\n3 3\n1\n2\n3\n"),
]
PIECES = [*(bytes([byte]) for byte in b'\n\n\r,,;\t ""\'#%-+.019e:|/\\{}[]\0\xff\xe9\x0c\x1f')]
PIECES += [b"\xef\xbb\xbf", b"\xc2\xa0", b"nan", b"inf", b"9" * 25, b"sep=", b"1e999", b"\\ud800", b'="1"']


def mutated(rng):
    name, data = SEEDS[rng.integers(len(SEEDS))]
    for _ in range(rng.integers(1, 5)):
        low = rng.integers(len(data) + 1)
        high = low + rng.choice([0, 0, 1, 1, 4, 20])
        piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.7 else data[rng.integers(low + 1) : low]
        data = data[:low] + piece + data[high:]
    return name, data, ["long", "wide"][rng.integers(2)], [{}, {"bad_rows": "skip"}][rng.integers(2)]


def outcome(path, layout, options):
    """What was read, or None for a refusal. A bug of ours must not pass for a damaged file."""
    try:
        source = source_of(path, layout, **options)
        if isinstance(source, TableSource):
            batches = batches_of(source)
            return repr(
                [([i.to_pylist() for i in b.ids], b.values, b.times) for b in batches if len(b.ids[0])]
            )
        return repr((source.labels, source.array.data if hasattr(source, "array") else array_of(source)))
    except FactorCDError as error:
        cause = error.__cause__
        if cause and not (path.suffix == ".mtx" and isinstance(cause, ValueError | OverflowError)):
            raise
        return None


def check(saved, monkeypatch, name, data, layout, options):
    path = saved(data, name)
    quick = outcome(path, layout, options)
    with monkeypatch.context() as patch:
        patch.setattr(delimited.Reader, "_regular", lambda *_: None)
        patch.setattr(json_lines, "_regular", lambda *_: None)
        assert outcome(path, layout, options) == quick, data


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.tns", b"tensor\n2\n2 1\n1.5\n\x1f\n"),
        ("a.tns", b"tensor\n2\n2 1\n1.5\nx\n"),
        ("a.tns", b"3\n2 2 2\n1 1 1\x1f 1.5\n"),
        ("a.csv", b"1 2 3\n4 5 6\n7 8 1\xc2\xa0234\n"),
        ("a.jsonl", b'{"user":1,"item":"\\ud800"}\n{"us\\ud800r":2,"item":"b"}\n'),
    ],
)
def test_what_fuzzing_found(saved, monkeypatch, name, data):
    check(saved, monkeypatch, name, data, "long", {"bad_rows": "skip"})


@pytest.mark.parametrize("seed", range(2))
def test_mutated_files(saved, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    for _ in range(150):
        check(saved, monkeypatch, *mutated(rng))
