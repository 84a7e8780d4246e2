"""What a killed process leaves in the temporary folder goes with a later run, and nothing else does."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from factorcd.runners import temporary

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs user ids and links")

SPILLS = """
import numpy as np
from factorcd.runtime.workspace import workspace
with workspace() as work:
    kept = [work.scratch(None, lasting=lasting).put(np.ones(9)) for lasting in (False, True)]
    print(flush=True)
    input()
"""
SPILLS_NOTHING = """
from factorcd.runtime.workspace import workspace
with workspace():
    pass
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


@pytest.fixture
def dead():
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        return process.pid


def left_by(pid):
    return Path(tempfile.mkdtemp(prefix=f"factorcd-{temporary._system()}-{pid}-"))


def test_scratch_stays_while_its_process_lives_and_goes_after_a_kill(folder):
    with subprocess.Popen(
        [sys.executable, "-c", SPILLS], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        temporary.remove_abandoned()
        run.kill()
    assert len(list(folder.glob("*/*"))) == 2
    subprocess.run([sys.executable, "-c", SPILLS_NOTHING], check=True)
    assert not list(folder.iterdir())


def test_another_hosts_folder_and_unknown_names_stay(folder, dead, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(temporary.socket, "gethostname", lambda: "another-host")
        elsewhere.setattr(temporary, "_system", temporary._system.__wrapped__)
        kept = {left_by(dead), folder / f"factorcd-{dead}", folder / "factorcd-demo"}
    for each in kept:
        each.mkdir(exist_ok=True)
    left_by(dead)
    temporary.remove_abandoned()
    assert set(folder.iterdir()) == kept


def test_another_users_folder_stays(folder, dead, monkeypatch):
    theirs = left_by(dead)
    monkeypatch.setattr(os, "geteuid", lambda: theirs.stat().st_uid + 1)
    temporary.remove_abandoned()
    assert theirs.exists()


def test_files_and_links_go_but_not_what_a_link_leads_to(folder, dead):
    (results := folder / "results").mkdir()
    (results / "model").touch()
    name = left_by(dead)
    (name / "link").symlink_to(results)
    Path(f"{name}_link").symlink_to(results)
    Path(f"{name}_file").touch()
    temporary.remove_abandoned()
    assert set(folder.rglob("*")) == {results, results / "model"}
