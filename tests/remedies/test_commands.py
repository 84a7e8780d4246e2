"""Messages on the command line and in job files. They name flags and keys, never Python's keywords."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import factorcd as fcd
from factorcd.cli import build_parser
from factorcd.cli.wording import for_command
from factorcd.jobs.ledger import open_ledger
from factorcd.jobs.wording import for_job
from tests.remedies.following import MATRIX, RATINGS, TENSOR, written

BORDER = np.array([[[0.0, 1], [1, 0]], [[1, 0], [0, 0]]])


@pytest.fixture(scope="module")
def made_once(tmp_path_factory):
    home = tmp_path_factory.mktemp("inputs")
    for name, array in {"matrix": MATRIX, "negative": -MATRIX, "tensor": TENSOR, "border": BORDER}.items():
        np.save(home / name, array)
    RATINGS[["user", "item"]].to_csv(home / "clicks.csv", index=False)
    RATINGS.rename(columns={"rating": "day"}).to_csv(home / "days.csv", index=False)
    RATINGS.assign(tag="new").to_csv(home / "tags.csv", index=False)
    RATINGS.assign(rating=-RATINGS.rating).to_csv(home / "dislikes.csv", index=False)
    RATINGS.assign(rating=1e60).to_csv(home / "huge.csv", index=False)
    RATINGS.iloc[[*range(72), 0]].to_csv(home / "twice.csv", index=False)
    model = fcd.Completion(1, random_state=0).fit(RATINGS)
    model.save(home / "model.zarr")
    model.save(home / "bare.zarr", entries=False)
    fcd.MF(1).fit(MATRIX).save(home / "mf.zarr")
    fcd.ingest(TENSOR, home / "data.zarr")
    return home


@pytest.fixture(autouse=True)
def inputs(folder, made_once):
    shutil.copytree(made_once, ".", dirs_exist_ok=True)


def fit(data, model, more=""):
    return f"fit {data} --model {model} --rank 1 --tol 0.01 --seed 0 --out new.zarr --overwrite {more}"


TABLE, MF = {"shape": [12, 8]}, fit("matrix.npy", "mf")
# A command, the flags that its message advises, and part of the result once they are added.
ADDED = [
    ("fit matrix.npy --model mf --rank 1", "--out", "new.zarr", {"out": "new.zarr"}),
    ("fit matrix.npy --model mf --rank 1", "--holdout", "0.2", {"held_out": "20% by entry"}),
    (fit("tensor.npy", "mf"), "--model cp", "", {"shape": [12, 8, 5]}),
    (fit("negative.npy", "nmf"), "--model mf", "", {"model": "mf"}),
    (fit("matrix.npy", "nmf", "--bounds=-1:1"), "--model mf", "", {"model": "mf"}),
    (fit("clicks.csv", "completion"), "--model implicit", "", TABLE),
    (fit("dislikes.csv", "implicit"), "--model completion", "", TABLE),
    (fit("days.csv", "completion"), "--value", "day", TABLE),
    (fit("tags.csv", "implicit"), "--ids", "user,item", TABLE),
    (fit("ratings.csv", "completion", "--l2-scale count"), "--l2 0.05", "", TABLE),
    (fit("huge.csv", "cp"), "--dtype float64", "", TABLE),
    (fit("twice.csv", "cp", "--duplicates error"), "--duplicates", "mean", TABLE),
    (fit("matrix.npy", "nmf", "--max-iter 1 --init random"), "--max-iter", "100", {"converged": True}),
    (fit("matrix.npy", "mf", "--update cg --l1 0.001"), "--update block", "", TABLE),
    (fit("ratings.csv", "cp", "--holdout 0.2"), "--absent missing", "", TABLE),
    (fit("ratings.csv", "completion", "--holdout 0.2 --holdout-by time"), "--holdout-by user", "", TABLE),
    (fit("border.npy", "cp", "--rank 2 --tol 1e-6"), "--l2", "0.05", {"converged": True}),
    ("ingest matrix.npy --out data.zarr", "--overwrite", "", TABLE),
    ("split days.csv --out sides --by time", "--time", "day", {}),
    ("split days.csv --out sides --by time", "--by entry", "", {}),
    ("predict model.zarr tags.csv", "--ids 0,1", "", {}),
]
# A command, a phrase of its message, and the text to change in it.
CHANGED = [
    (f"{MF} --max-itr 99", "The nearest is --max-iter", "itr", "iter"),
    (f"{MF} --alpha 1", "Leave it out", "--alpha 1", ""),
    (f"{MF} --holdout 20", "such as 0.2", "20", "0.2"),
    (f"{MF} --order importance:half", "as in importance:0.5", "half", "0.5"),
    (f"{MF} --init last", "or the path of a model", "last", "mf.zarr"),
    (f"{MF} --bounds a:b", "such as 0:", "a:b", "0:"),
    (f"{MF} --n-init 0", "--n-init is 0", "init 0", "init 1"),
    (
        "select matrix.npy --model mf --starts 1 --holdout 0.2 --seed 0 --ranks 3:1",
        "Give LOW:HIGH",
        "3:1",
        "1:3",
    ),
    ("info ratings.csv --verify", "Leave out --verify", "--verify", ""),
    ("predict mf.zarr cells.csv --std", "Leave it out", "--std", ""),
    ("recommend model.zarr --similar-to 200 --user 100", "Leave out --user", "--user 100", ""),
    ("recommend mf.zarr", "--model completion", "mf.zarr", "model.zarr"),
    ("predict model.zarr blank.csv", "a row for each cell", "blank", "ratings"),
    ("run jobs.toml", "Give the path of a job file", "jobs", "job"),
]


@pytest.mark.parametrize(("line", "advised", "value", "right"), ADDED)
def test_a_flag_to_add(shell, line, advised, value, right):
    assert advised in (message := shell.message(line)) and "=" not in message and " in ingest" not in message
    result = json.loads(shell.output(f"{line} {advised} {value} --json"))
    assert result and right.items() <= result.items()


@pytest.mark.parametrize(("line", "phrase", "old", "new"), CHANGED)
def test_a_flag_to_change(shell, line, phrase, old, new):
    written("cells.csv", "row,column\n0,1\n")
    written("blank.csv", "user,item\n100,\n")
    written("job.toml", JOB)
    assert phrase in shell.message(line)
    assert json.loads(shell.output(f"{line.replace(old, new)} --json"))


def test_a_model_without_its_entries(shell):
    assert "--include-seen" in shell.message("recommend bare.zarr --user 100")
    assert len(shell.result("recommend bare.zarr --user 100 --include-seen")["recommendations"]) == 8


def test_unknown_ids(shell):
    line = "predict model.zarr cells.csv --unknown error"
    written("cells.csv", "user,item\n7,200\n")
    assert "--unknown nan" in shell.message(line)
    assert shell.result(f"{line} --unknown nan")["predictions"] == [
        {"user": 7, "item": 200, "prediction": None}
    ]
    line = "recommend model.zarr --user 7 --user 100 --unknown error"
    assert "--unknown skip" in shell.message(line)
    assert {row["user"] for row in shell.result(f"{line} --unknown skip")["recommendations"]} == {100}


JOB = """
[input]
path = "ratings.csv"
[model]
kind = "completion"
tol = 0.01
rank = 1
[output]
path = "out"
report = false
"""


def edited(job, edits):
    """`edits` maps a piece of the text to its replacement."""
    for old, new in edits.items():
        assert old in job
        job = job.replace(old, new)
    return job


def under(table, line):
    return {f"[{table}]": f"[{table}]\n{line}"}


def before(tables):
    return {"[input]": f"{tables}\n[input]"}


def model_of(data, kind):
    return {"ratings.csv": data, "completion": kind}


# The edits that break the job, a phrase of its message, and the edits that follow it.
JOBS = [
    ({"rank = 1": "rank = "}, "Mend that place", {"rank = ": "rank = 1"}),
    ({"rank = 1": ""}, "Add a line `rank = ...` under [model]", under("model", "rank = 1")),
    ({"rank = 1": 'rank = "1"'}, "Give a whole number", {'"1"': "1"}),
    ({"rank": "rang"}, "The nearest valid one is 'rank'", {"rang": "rank"}),
    (under("input", "l2 = 1"), "Move it under [model]", {"l2 = 1": ""} | under("model", "l2 = 1")),
    (before("split = 0.2"), "a line [split], with its keys", {"split = 0.2": "[split]\ntest = 0.2"}),
    (before("[require]\nrmse = 9"), "Add a [split] table", before("[split]")),
    (before('[split]\n[require]\nrmse = "low"'), 'a number, or "baseline"', {'"low"': "9"}),
    (before("[split]\n[require]\nrmse = 0"), "or [require]", {"rmse = 0": "rmse = 9"}),
    (before('[split]\nby = "time"'), 'split.by = "user"', {'"time"': '"user"'}),
    ({"ratings.csv": "inputs/ratings.csv"}, "starts at the job file", {"inputs/": ""}),
    ({'"out"': '"file://out"'}, "a folder on a local", {"file://": ""}),
    ({'"out"': '"mf.zarr"'}, "Give output.path a new folder", {"mf.zarr": "out"}),
    (under("output", "filled = true"), "needs a dense array", {"ratings.csv": "matrix.npy"}),
    (
        model_of("matrix.npy", "mf") | under("output", 'similar_items = "csv"'),
        "Leave it out",
        {'similar_items = "csv"': ""},
    ),
    (
        {"ratings": "tags"} | under("output", 'similar_items = "csv"'),
        "two modes",
        {'similar_items = "csv"': ""},
    ),
    (model_of("tensor.npy", "mf"), 'model.kind = "cp"', {'"mf"': '"cp"'}),
    ({"ratings": "clicks"}, 'model.kind = "implicit"', {"completion": "implicit"}),
    ({"ratings": "days"}, "with input.value,", under("input", 'value = "day"')),
    (model_of("huge.csv", "cp"), 'model.dtype = "float64"', under("model", 'dtype = "float64"')),
    (under("model", 'l2_scale = "count"'), "model.l2 = 0.05", under("model", "l2 = 0.05")),
    (under("model", "bounds = [0]"), "such as [0, inf]", {"[0]": "[0, inf]"}),
    (
        {"completion": "cp"} | before("[split]"),
        'model.absent = "missing"',
        under("model", 'absent = "missing"'),
    ),
]


@pytest.mark.parametrize(("mistake", "phrase", "remedy"), JOBS, ids=[phrase for _, phrase, _ in JOBS])
def test_a_job_to_edit(shell, mistake, phrase, remedy):
    broken = edited(JOB, mistake)
    assert phrase in (message := shell.message(f"run {written('job.toml', broken)}")) and "--" not in message
    shell.output(f"run {written('job.toml', edited(broken, remedy))}")
    assert [len(ids) for ids in fcd.load("out/current/model.zarr").ids_[:2]] == [12, 8]


def test_a_job_folder_that_is_in_use(shell):
    with open_ledger(Path("out")):
        assert "Let it finish" in shell.message(f"run {written('job.toml', JOB)}")
    assert shell.result("run job.toml")["fit"]["shape"] == [12, 8]


def test_a_copied_job_folder(shell):
    shell.output(f"run {written('job.toml', JOB)}")
    Path("out").rename("first")
    shutil.copytree("first", "out")
    assert "Move it away" in shell.message("run job.toml")
    Path("out/current").rename("away")
    assert shell.result("run job.toml")["steps"]["fit"] == "skipped"


@pytest.mark.parametrize(
    ("command", "message", "respelled"),
    [
        ("fit", "Give store= to keep them.", "Give --out to keep them."),
        ("fit", 'Give memory="2GB" or more.', "Give --memory 2GB or more."),
        ("fit", "It has extrapolate=False here.", "It has --no-extrapolate here."),
        ("fit", "Give missing='-9' or sep=';'.", "Give --missing=-9 or --sep ';'."),
        ("fit", "random_state is -1.", "--seed is -1."),
        ("split", "Give overwrite=True (--overwrite) now.", "Give --overwrite now."),
    ],
)
def test_settings_become_flags(command, message, respelled):
    assert for_command(build_parser()[1][command], message) == respelled


def test_paths_and_quoted_text_are_not_respelled():
    message = "time=5/a.csv and logs/rank=2 start with 'sep=;' and have year=2024 in max_iter.csv."
    assert for_command(build_parser()[1]["fit"], message) == for_job(message) == message
