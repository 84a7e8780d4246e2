"""A store of format 1 under later writers: its first new commit raises its format, and nothing else does."""

import json
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import factorcd as fcd
from factorcd.errors import StoreError
from factorcd.storage.stores import FORMAT, open_store
from factorcd.storage.writer import Writer
from tests.released import stores

NEW = {"user": ["new"], "item": [2**53], "rating": [3]}
# For each store, a call that commits to it.
CHANGES = {
    "interrupted": lambda path: stores.estimator("completion").fit(path.with_name("ratings"), store=path),
    "cp": lambda path: stores.estimator("cp", max_iter=7).fit(path.with_name("tensor"), store=path),
    "implicit": lambda path: fcd.load(path).partial_fit(NEW, rows="touched", store=path),
    "completion": lambda path: fcd.load(path).partial_fit(NEW, store=path),
    "saved": lambda path: fcd.load(path.with_name("nmf")).save(path, overwrite=True),
    "ratings": lambda path: fcd.ingest(pd.DataFrame(NEW), path, overwrite=True),
    "search": lambda path: stores.search(path.parent, [1, 2, 3]),
}
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format-1.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def formats(path):
    """That of the root, and those of the records."""
    root = json.loads((path / "zarr.json").read_text())["attributes"]["factorcd"]["format"]
    return root, [json.loads(file.read_text())["format"] for file in sorted(path.glob("*/commits/*.json"))]


@pytest.mark.parametrize("name", CHANGES)
def test_a_kill_between_the_formats_leaves_a_whole_store(folder, monkeypatch, name):
    """A copy that is made around a writing of the root is what a kill there would leave."""
    path, copies, write_root = folder / name, [], Writer._write_root

    def copy(writer):
        if writer.location.name == name and set(formats(path)[1]) == {1, FORMAT}:
            copies.append(shutil.copytree(path, folder / f"killed-{len(copies)}"))

    def copying(writer, *arguments):
        copy(writer)
        write_root(writer, *arguments)
        copy(writer)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "_write_root", copying)
        CHANGES[name](path)
    assert formats(path)[0] == FORMAT
    assert {formats(each)[0] for each in copies} == {1, FORMAT}
    for each in copies:
        left = open_store(each)
        left.verify()
        with Writer(each, left.kind) as writer:
            assert (writer.last.number, writer.last.format) == (left.number, FORMAT)
        assert formats(each)[0] == FORMAT
        open_store(each).verify()


def test_calls_that_commit_nothing_leave_the_format(folder):
    fcd.ingest(
        pd.DataFrame(json.loads((folder / "expected.json").read_text())["ratings"]), folder / "ratings"
    )
    stores.estimator("cp").fit(folder / "tensor", store=folder / "cp")
    with pytest.raises(StoreError, match="Nothing was changed"):
        stores.estimator("mf").fit(folder / "ratings", store=folder / "interrupted")
    with pytest.raises(StoreError, match="Nothing was changed"):
        fcd.select_rank(fcd.CP(l2=1.0), folder / "tensor", [1], store=folder / "search")
    for name in ("ratings", "cp", "interrupted", "search"):
        root, records = formats(folder / name)
        assert {root, *records} == {1}, name
