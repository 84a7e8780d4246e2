"""Whole commands under signals, lost workers, full disks, damage and rivals."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import time

import dask
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.runners.connection import connect
from factorcd.storage import claims
from factorcd.storage.addresses import locate
from factorcd.storage.stores import open_store
from tests.faults.commands import (
    SWEEPS,
    assert_same_model,
    await_sweep,
    committed_sweeps,
    fit_line,
    run,
    started,
    wait_until,
)

pytestmark = pytest.mark.faults

ENDLESS = "--max-iter 1000000"


def estimator():
    return fcd.Completion(4, max_iter=SWEEPS, tol=0, random_state=0)


def test_a_killed_client_resumes_from_its_last_commit(unbroken, tmp_path):
    with started(fit_line(unbroken / "data", tmp_path)) as process:
        await_sweep(process, 10)
    done, rows = committed_sweeps(tmp_path), []
    estimator().fit(unbroken / "data", store=tmp_path, callback=rows.append)
    assert [row["sweep"] for row in rows] == list(range(done + 1, SWEEPS + 1))
    assert_same_model(tmp_path, unbroken / "completion")


@pytest.mark.parametrize("where", ["", "--workers 2"])
def test_sigterm_commits_and_exits(unbroken, tmp_path, where):
    with started(f"{fit_line(unbroken / 'data', tmp_path)} {where}") as process:
        await_sweep(process, 7)
        process.terminate()
        rest = process.stderr.read()
        assert process.wait() == 128 + signal.SIGTERM
    assert "Traceback" not in rest
    assert max([7, *map(int, re.findall(r"sweep (\d+):", rest))]) <= committed_sweeps(tmp_path) < SWEEPS
    run(fit_line(unbroken / "data", tmp_path))
    assert_same_model(tmp_path, unbroken / "completion")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_in_ingest_leaves_no_scratch(events, tmp_path, number):
    with started(f"ingest {events} --out {tmp_path}/data") as process:
        wait_until((tmp_path / "data/_factorcd/zarr.json").exists)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == 128 + number
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("where", ["", "--workers 2"])
def test_ctrl_c_is_answered_within_a_second(unbroken, tmp_path, where):
    with started(f"{fit_line(unbroken / 'data', tmp_path)} {ENDLESS} {where}") as process:
        await_sweep(process, 5)
        began = time.monotonic()
        os.killpg(process.pid, signal.SIGINT)
        assert any("Interrupted" in line for line in process.stderr)
        assert time.monotonic() - began < 1
        assert process.wait() == 130
    assert committed_sweeps(tmp_path) >= 1


def test_workers_that_die_join_and_run_out_change_nothing(unbroken, tmp_path):
    with connect(workers=1) as client, contextlib.ExitStack() as impatience:

        def resize(workers):
            client.cluster.scale(workers)
            wait_until(lambda: len(client.nthreads()) == workers)

        def disturb(row):
            if row["sweep"] == 3:
                resize(2)
            elif row["sweep"] == 8:
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
            elif row["sweep"] == 20:  # and no sooner: a killed worker's peer may wait for it longer
                impatience.enter_context(dask.config.set({"factorcd.worker-timeout": "1s"}))
                resize(0)

        with pytest.raises(fcd.FactorCDError, match=r"no workers for 1 s.*resumes"):
            estimator().fit(unbroken / "data", client=client, store=tmp_path, callback=disturb)
        impatience.close()
        assert 1 <= committed_sweeps(tmp_path) <= 20
        resize(1)
        estimator().fit(unbroken / "data", client=client, store=tmp_path)
    assert_same_model(tmp_path, unbroken / "completion")


def on_a_small_disk(folder, size):
    """Words that run a command with a file system of that size on `folder`/disk, and copy what it leaves."""
    (folder / "disk").mkdir()
    script = (
        f"cd {folder} && mount -t tmpfs -o size={size} none disk && trap 'cp -r disk left' EXIT && \"$@\""
    )
    words = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]
    if not shutil.which("unshare") or subprocess.call([*words[:3], "true"]):
        pytest.skip("a disk of our own needs Linux's mount namespaces")
    return words


def test_a_disk_that_fills_in_a_fit_keeps_the_last_commit(unbroken, tmp_path):
    line = fit_line(unbroken / "data", tmp_path / "disk/model")
    with started(line, on_a_small_disk(tmp_path, "20m")) as process:
        await_sweep(process, 2)
        with open(f"/proc/{process.pid}/root{tmp_path}/disk/ballast", "wb", buffering=0) as ballast:
            while process.poll() is None:
                with contextlib.suppress(OSError):
                    ballast.write(bytes(2**24))
                time.sleep(0.002)
        assert re.search("No space left.*Free some space", process.stderr.read())
    assert process.returncode == 2
    assert committed_sweeps(tmp_path / "left/model") >= 1
    run(fit_line(unbroken / "data", tmp_path / "left/model"))
    assert_same_model(tmp_path / "left/model", unbroken / "completion")


def test_a_disk_that_fills_in_ingest_is_left_as_it_was(events, tmp_path):
    with started(f"ingest {events} --out {tmp_path}/disk/data", on_a_small_disk(tmp_path, "2m")) as process:
        assert re.search("Free some space", process.stderr.read())
        assert process.wait() == 2
    assert not os.listdir(tmp_path / "left")


DAMAGES = {
    "missing": lambda file: file.unlink(),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-4]),
    "altered": lambda file: file.write_bytes(bytes([file.read_bytes()[0] ^ 1]) + file.read_bytes()[1:]),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("victim", ["data set", "checkpoint", "model"])
def test_a_damaged_chunk_is_named(unbroken, tmp_path, capsys, victim, damage):
    store = shutil.copytree(unbroken / ("data" if victim == "data set" else "completion"), tmp_path / "store")
    array, line = {
        "data set": ("cells/by_1/values", fit_line(store, tmp_path / "model")),
        "checkpoint": ("descent/rows_0", f"{fit_line(unbroken / 'data', store)} {ENDLESS}"),
        "model": ("factor_1", f"recommend {store} --user 7"),
    }[victim]
    run(f"info {store} --verify")
    chunk = tmp_path / open_store(store).arrays[array].chunk_file(0).address
    DAMAGES[damage](chunk)
    for each in (f"info {store} --verify", line):
        capsys.readouterr()
        assert main(each.split()) == 2
        assert f"{chunk} is {damage}" in capsys.readouterr().err


def test_a_second_writer_is_refused_and_the_first_is_unharmed(unbroken, tmp_path):
    with started(fit_line(unbroken / "data", tmp_path)) as process:
        await_sweep(process, 3)
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(fcd.FactorCDError, match="Another writer is at work"):
            estimator().fit(unbroken / "data", store=tmp_path)
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 0
    assert_same_model(tmp_path, unbroken / "completion")


def test_from_parquet_to_recommendations_in_s3_with_a_kill(events, unbroken, s3, monkeypatch, capsys):
    monkeypatch.setattr(claims, "LEASE_SECONDS", 3.0)
    for file in locate(events).glob():
        locate(f"{s3}/events/{file.name}").write(file.read())
    with connect(workers=2) as client:
        where = f"--scheduler {client.scheduler.address}"
        run(f"ingest {s3}/events/*.parquet --out {s3}/data {where}")
        with started(line := f"{fit_line(f'{s3}/data', f'{s3}/model')} {where}") as process:
            await_sweep(process, 5)
        assert committed_sweeps(f"{s3}/model") < SWEEPS
        run(line)
        lists = fcd.load(f"{s3}/model").recommend(client=client)
        logs = str(client.get_worker_logs()) + str(client.get_scheduler_logs()) + str(capsys.readouterr())
    assert_same_model(f"{s3}/model", unbroken / "completion")
    assert lists.equals(fcd.load(unbroken / "completion").recommend())
    files = locate(f"{s3}/**").glob()
    assert not [file for file in files if "scratch" in file.address]
    for text in (logs.encode(), *(bytes(file.read()) for file in files)):
        assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in text
