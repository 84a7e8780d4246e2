"""Messages that advise a reading option, followed from Python, from a command and from a job file."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd import diagnostics
from tests.data.plain_cells import as_array, rows_of
from tests.remedies.following import MATRIX, RATINGS, message_of, quietly, words, written

ROWS = [("a", "x", 1.0), ("b", "y", 2.0)]
COUNTED = [("a", "x", 1.0), ("b", "y", 1.0)]
SQUARE = [[1.0, 2.0], [3.0, 4.0]]
HEAD = "user,item,rating\n"


def table(header, first="", second=""):
    """ROWS, with more cells."""
    return f"{header}\na,x,1{first}\nb,y,2{second}\n".lstrip()


def saved(save, *args, **keywords):
    save(buffer := io.BytesIO(), *args, **keywords)
    return buffer.getvalue()


TWO_TIMES = table("user,item,rating,date,time", ",2020-01-01,5", ",2020-01-02,6")
TWO_DATES = table("", ",2020-01-01,2021-01-01", ",2020-01-02,2021-01-02")
TWO_EPOCHS = table("", ",1600000000,1700000000", ",1600000001,1700000001")
TWO_VALUES = table("user,item,rating,stars", ",7", ",8")
NO_TIME = table("user,item,rating,time", ",5", ",soon")
UNCLEAR_DAYS = table("user,item,rating,date", ",01/02/2020", ",03/04/2020")
YEARS = "user,item,n\na,x,1999\nb,y,2001\n"
HASHED = "1,2,3\n#7,8,9\n4,5,6\n"
LISTS = pd.DataFrame({"user": ["a", "b"], "item": ["x", "y"], "rating": [[1], [2]]})

# The file, the options that its message advises, and the cells that it then gives.
LONG = {
    "unusual separator": ("user!item!rating\na!x!1\nb!y!2\n", {"sep": "!"}, ROWS),
    "two separators": ("1;2|3\n4;5|6\n", {"sep": "bar"}, [("1;2", 3, 1.0), ("4;5", 6, 1.0)]),
    "header": ("who,what\na,x\nb,y\n", {"header": True}, COUNTED),
    "no header": ("who,what\na,x\nb,y\n", {"header": False}, [*COUNTED, ("who", "what", 1.0)]),
    "decimal comma": ("user;item;rating\na;x;1,500\n", {"decimal": ","}, [("a", "x", 1.5)]),
    "decimal point": ("user;item;rating\na;x;1,500\n", {"decimal": "."}, [("a", "x", 1500.0)]),
    "comment": (HASHED, {"comment": "#"}, [(1, 2, 3.0), (4, 5, 6.0)]),
    "no comment": (HASHED, {"comment": "none"}, [("#7", 8, 9.0), ("1", 2, 3.0), ("4", 5, 6.0)]),
    "open quote": (HEAD + 'a,x,1\nb,"y,2\n', {"quote": "none"}, [ROWS[0], ("b", '"y', 2.0)]),
    "open quote skipped": (HEAD + 'a,x,1\nb,"y,2\n', {"bad_rows": "skip"}, ROWS[:1]),
    "ragged": (table(HEAD[:-1]) + "c,z,3,4\n", {"bad_rows": "skip"}, ROWS),
    "word for a value": (table(HEAD[:-1]) + "c,z,good\n", {"bad_rows": "skip"}, ROWS),
    "broken JSON": ('{"user":"a","item":"x","rating":1}\n{"user":\n', {"bad_rows": "skip"}, ROWS[:1]),
    "encoding": (
        f"{HEAD}東京、山,x,1\n".encode("shift_jis"),
        {"encoding": "shift_jis"},
        [("東京、山", "x", 1.0)],
    ),
    "day first": (UNCLEAR_DAYS, {"date_order": "dmy"}, ROWS),
    "month first": (UNCLEAR_DAYS, {"date_order": "mdy"}, ROWS),
    "unclear days ignored": (UNCLEAR_DAYS, {"time": "none"}, ROWS),
    "word for a time": (NO_TIME, {"time": "none"}, ROWS),
    "one of two times": (TWO_TIMES, {"time": "date"}, ROWS),
    "neither time": (TWO_TIMES, {"time": "none"}, ROWS),
    "one of two dates": (TWO_DATES, {"time": 3, "ids": [0, 1]}, ROWS),
    "neither date": (TWO_DATES, {"time": "none"}, ROWS),
    "neither epoch": (TWO_EPOCHS, {"time": "none"}, ROWS),
    "one of two values": (TWO_VALUES, {"value": "rating"}, ROWS),
    "neither value": (TWO_VALUES, {"value": "none"}, COUNTED),
    "two values, unknown ids": (
        table("p,q,rating,stars", ",7", ",8"),
        {"value": "rating", "ids": ["p", "q"]},
        ROWS,
    ),
    "years as values": (YEARS, {"value": "n"}, [("a", "x", 1999.0), ("b", "y", 2001.0)]),
    "years as times": (YEARS, {"time": "n"}, COUNTED),
    "two users": (table("User ID,item,rating,customer id", ",p", ",q"), {"ids": ["User ID", "item"]}, ROWS),
    "text after the value": (table("", ",so", ",so"), {"ids": [0, 1], "value": 2}, ROWS),
    "one id": ("user,rating\na,1\nb,2\n", {"ids": [0, 1]}, [("a", 1, 1.0), ("b", 2, 1.0)]),
    "lists as values": (saved(LISTS.to_parquet), {"value": "none"}, COUNTED),
    "looks wide": ("id,p,q\na,1.5,2\nb,3,4\n", {"layout": "wide"}, [[1.5, 2], [3, 4]]),
    "two arrays": (saved(np.savez, first=SQUARE, second=np.eye(3)), {"array": "first"}, SQUARE),
}

# The same, for tables that are read with layout="wide".
WIDE = {
    "word for a number": ("id,p,q\na,1,2\nc,5,lost\nb,3,4\n", {"bad_rows": "skip"}, SQUARE),
    "labels in a later column": ("p,town,q\n1,a,2\n3,b,4\n", {"row_labels": 1}, SQUARE),
    "a long table": ("p,town,q\n1,a,2\n3,b,4\n", {"layout": "long"}, [(1, "a", 2.0), (3, "b", 4.0)]),
    "a column without a name": ("id,,q\na,1,2\nb,3,4\n", {"header": False, "skip_rows": 1}, SQUARE),
}
CASES = [pytest.param({}, *case, id=name) for name, case in LONG.items()]
CASES += [pytest.param({"layout": "wide"}, *case, id=name) for name, case in WIDE.items()]
every_case = pytest.mark.parametrize(("given", "content", "advised", "right"), CASES)


def held(data, like):
    return rows_of(data) if isinstance(like[0], tuple) else as_array(data._cells).tolist()


@every_case
def test_in_ingest(given, content, advised, right):
    message = message_of(fcd.ingest, written("data", content), **given)
    assert all(f"{name}={value!r}" in message for name, value in advised.items()), message
    assert held(quietly(fcd.ingest, "data", **given | advised), right) == right


def as_flags(options):
    for name, value in options.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        yield [f"--{name.replace('_', '-')}", {"True": "yes", "False": "no"}.get(text, text)]


@every_case
def test_in_a_command(shell, given, content, advised, right):
    """The flags are pasted from the message into a shell."""
    line = f"ingest {written('data', content)} --out data.zarr" + " --layout wide" * bool(given)
    message = shell.message(line)
    assert not re.search(r" [a-z_]+=", message)
    offered = re.findall(r"--[a-z-]+ (?:'[^']*'|\S+?)(?=[.,;]?\s)", message)
    pasted = [next(each for each in offered if words(each) == flag) for flag in as_flags(advised)]
    shell.output(" ".join([line, *pasted]))
    assert held(fcd.ingest("data.zarr"), right) == right


@every_case
def test_in_a_job(shell, given, content, advised, right):
    def job(options):
        keys = "".join(f"input.{name} = {json.dumps(value)}\n" for name, value in options.items())
        model = 'model = {kind = "cp", rank = 1, max_iter = 1, tol = 0}'
        rest = f'input.path = "data"\n{model}\noutput = {{path = "out", report = false}}'
        return f"run {written('job.toml', keys + rest)}"

    written("data", content)
    message = shell.message(job(given))
    assert all(f"input.{name} = {json.dumps(value)}" in message for name, value in advised.items()), message
    shell.output(job(given | advised))
    assert held(fcd.ingest(next(Path("out/steps").glob("ingest-*/data.zarr"))), right) == right


def fitted(kind, data):
    return kind(2, random_state=0, max_iter=3, tol=0).fit(data)


CALLS = {
    "fit": lambda data: fitted(fcd.Completion, data).factors_[0],
    "validation": lambda data: (
        fcd.CP(1, random_state=0, absent="missing").fit(RATINGS, validation=data).n_iter_
    ),
    "partial_fit": lambda data: fitted(fcd.ImplicitMF, RATINGS).partial_fit(data).factors_[0],
    "score": lambda data: fitted(fcd.Completion, RATINGS).score(data),
    "transform": lambda data: fitted(fcd.Completion, RATINGS).transform(data),
    "history": lambda data: fitted(fcd.ImplicitMF, RATINGS).recommend(history=data)["score"],
    "evaluate": lambda data: fcd.evaluate(fitted(fcd.Completion, RATINGS), data, k=None)["rmse"],
    "split": lambda data: fcd.split(data, random_state=0)[1].nnz,
    "residuals": lambda data: diagnostics.residuals(fitted(fcd.Completion, RATINGS), data),
}
WIDE_CALLS = {
    "fit": lambda data: fitted(fcd.NMF, data).components_,
    "transform": lambda data: fitted(fcd.MF, MATRIX).transform(data),
    "score": lambda data: fitted(fcd.MF, MATRIX).score(data),
    "select_rank": lambda data: (
        fcd.select_rank(fcd.MF(random_state=0), data, [1, 2], starts=1, holdout=0.2).best_rank
    ),
    "consensus": lambda data: fcd.consensus(fcd.NMF(1, random_state=0), data, starts=2).errors,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_without_reading_options_points_to_ingest(call):
    RATINGS.to_csv("data", sep="!", index=False)
    message = message_of(call, "data")
    assert "sep='!'" in message and "factorcd.ingest(data, sep=...)" in message and "wide" not in message
    np.testing.assert_allclose(call(fcd.ingest("data", sep="!")), call("ratings.csv"), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The best rank")
@pytest.mark.parametrize("call", WIDE_CALLS.values(), ids=WIDE_CALLS)
def test_a_call_that_expects_a_matrix_adds_the_layout(call):
    np.savetxt("data", MATRIX, delimiter="!")
    message = message_of(call, "data")
    assert "factorcd.ingest(data, sep=...)" in message and "layout='wide'" in message
    found = call(fcd.ingest("data", sep="!", layout="wide"))
    np.testing.assert_allclose(found, call(MATRIX.astype(np.float32)), rtol=1e-3, atol=1e-5)


def test_a_long_table_given_to_a_matrix_model(shell):
    assert "factorcd.ingest(data, layout=...)" in message_of(fitted, fcd.MF, RATINGS)
    line = "fit ratings.csv --model mf --rank 1 --out model.zarr --overwrite"
    for layout, shape in (("long", [12, 8]), ("wide", [72, 2])):
        assert f"--layout {layout}" in shell.message(line)
        assert shell.result(f"{line} --layout {layout}")["shape"] == shape
    assert list(map(len, fitted(fcd.MF, fcd.ingest(RATINGS, layout="long")).ids_)) == [12, 8]


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("info {}", "preview"),
        ("split {} --out sides --overwrite", "test"),
        ("fit {} --model completion --rank 1 --seed 0 --out new.zarr --overwrite", "training_error"),
        ("fit data.zarr --validation {} --model completion --rank 1 --holdout 0.2", "rmse"),
        ("select {} --model completion --ranks 1,2 --starts 1 --holdout 0.3 --seed 0", "best_rank"),
        ("evaluate model.zarr {} --top 0", "rmse"),
        ("predict model.zarr {}", "predictions"),
        ("recommend model.zarr --history {}", "recommendations"),
        ("report model.zarr --data {}", "report"),
    ],
)
def test_every_command_that_reads_takes_the_flag(shell, line, key):
    RATINGS.to_csv("data", sep="!", index=False)
    fitted(fcd.Completion, fcd.ingest(RATINGS, "data.zarr")).save("model.zarr")
    message = shell.message(line.format("data"))
    assert "--sep '!'" in message and "ingest" not in message
    found, right = (shell.result(line.format(data))[key] for data in ("data --sep '!'", "ratings.csv"))
    assert found == right
