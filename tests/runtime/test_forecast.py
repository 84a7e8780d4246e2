"""The budget that a refusal names is enough for the whole call, whichever stage refused."""

import re
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import factorcd as fcd
from factorcd.data.counting import table_size
from factorcd.runners import machine
from factorcd.runners.threads import Threads
from factorcd.runtime.forecast import DataSize
from factorcd.runtime.workspace import workspace
from tests.readers.reading import source_of

OWN = 200_000_000
ONCE = {"max_iter": 1, "tol": 0, "random_state": 0}
pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning")


@pytest.fixture(autouse=True)
def process_of_fixed_size(monkeypatch):
    """The margin for a process's own size grows with it, and would hide a figure that is too low."""
    monkeypatch.setattr(machine, "resident", lambda: OWN)


def with_room(room):
    return OWN + machine.HEADROOM + room


def events(rows, users, items, in_one_item=0.0):
    rng = np.random.default_rng(0)
    item = np.where(rng.random(rows) < in_one_item, 0, rng.integers(items, size=rows))
    return pd.DataFrame({"user": rng.integers(users, size=rows), "item": item, "rating": 1 + item % 5})


def matrix(entries, rows, columns):
    user, item, rating = events(entries, rows, columns).to_numpy().T
    return sparse.csr_array((rating.astype("f4"), (user, item)), (rows, columns))


def dense(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def implicit(rank, data):
    return fcd.ImplicitMF(rank, **ONCE).fit(data)


QUICK = {
    "one full row": lambda _: partial(fcd.ingest, events(3_000_000, 1000, 50, in_one_item=0.95)),
    "factors to return": lambda _: partial(fcd.ImplicitMF(16, **ONCE).fit, matrix(2000, 1_500_000, 100)),
    "tensor": lambda _: partial(fcd.CP(32, **ONCE).fit, dense(2, 500_000, 3)),
    "dense counts": lambda _: partial(fcd.NMF(16, loss="poisson", **ONCE).fit, dense(40, 100_000)),
}
SLOW = {
    "dense outliers": lambda _: partial(fcd.CP(8, loss="huber", **ONCE).fit, dense(30, 400, 500)),
    "sparse counts": lambda _: partial(
        fcd.NMF(16, loss="poisson", **ONCE).fit, matrix(3_000_000, 600_000, 2000)
    ),
    "table": lambda _: partial(fcd.ImplicitMF(64, **ONCE).fit, events(500_000, 300_000, 2000)),
    "store": lambda path: partial(fcd.NMF(64, **ONCE).fit, matrix(10**6, 400_000, 200_000), store=path),
    "covariances": lambda _: partial(fcd.Completion(32, **ONCE).fit, events(100_000, 40_000, 3000)),
    "validation": lambda _: partial(
        fcd.Completion(2, **ONCE).fit, events(3_000_000, 50_000, 50, in_one_item=0.9), validation=0.1
    ),
    "weights": lambda _: partial(fcd.NMF(2, **ONCE).fit, dense(4000, 1000), weights=dense(4000, 1000)),
    "split": lambda _: partial(fcd.split, events(3_000_000, 1000, 50, in_one_item=0.95), 0.1),
    "evaluate": lambda _: partial(
        fcd.evaluate, implicit(4, matrix(10**5, 1000, 10**6)), matrix(100, 1000, 10**6)
    ),
    "partial_fit": lambda _: partial(
        implicit(128, events(300_000, 200_000, 50)).partial_fit, events(9, 5, 5)
    ),
    "transform": lambda _: partial(
        fcd.NMF(8, **ONCE).fit(matrix(9000, 300, 200)).transform, matrix(2000, 3_000_000, 200)
    ),
    "consensus": lambda _: partial(fcd.consensus, fcd.NMF(32, **ONCE), matrix(10**4, 200_000, 50), starts=2),
    "select_rank": lambda _: partial(
        fcd.select_rank, fcd.ImplicitMF(**ONCE), matrix(10**6, 300_000, 200), [2, 64], starts=1
    ),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_first_figure_is_enough(name, tmp_path):
    call = (QUICK | SLOW)[name](tmp_path / "model.zarr")
    with pytest.raises(fcd.FactorCDError, match="too small") as refusal:
        call(memory=with_room(1000))
    named = machine.parse_memory(re.search(r'memory="(.+?)"', str(refusal.value))[1])
    assert named < 2e9
    call(memory=named)


@pytest.mark.slow
def test_the_figure_holds_for_every_step_of_a_command(tmp_path):
    events(500_000, 300_000, 2000).to_parquet(tmp_path / "events.parquet")
    line = f"fit {tmp_path}/events.parquet --model implicit --rank 64 --max-iter 1 --holdout 0.01 --memory"
    run = partial(subprocess.run, capture_output=True, encoding="utf-8")
    refusal = run([sys.executable, "-m", "factorcd", *line.split(), "100MB"]).stderr
    named = re.search(r'memory[= ]"?([\d.]+[MG]B)"? or more', refusal)[1]
    again = run([sys.executable, "-m", "factorcd", *line.split(), named])
    assert again.returncode == 0, again.stderr


@pytest.mark.slow
def test_ids_that_outgrow_the_room_on_a_worker_are_refused_with_a_figure_that_holds_them(client, tmp_path):
    users = [f"u{user}".ljust(1000, "x") for user in range(150_000)]
    pd.DataFrame({"user": users, "item": 1}).to_parquet(path := tmp_path / "events.parquet")
    own = max(*client.run(machine.taken, 0).values(), with_room(0))
    with pytest.raises(fcd.FactorCDError, match="too small") as refusal:
        fcd.ingest(path, memory=own + 120e6, client=client)
    named = re.search(r'memory="(.+?)"', str(refusal.value))[1]
    assert fcd.ingest(path, memory=named, client=client).shape == (150_000, 1)


def test_a_table_whose_rest_could_add_little_is_refused_unread(tmp_path):
    path = tmp_path / "events.csv"
    events(400_000, 1000, 50).to_csv(path, index=False)
    with open(path, "a") as file:
        file.write("a broken row\n")
    with pytest.raises(fcd.FactorCDError, match="too small"):
        fcd.ingest(path, memory=with_room(1000))


@pytest.mark.parametrize("as_text", [False, True])
def test_a_counted_size_errs_a_little_high(as_text):
    frame = events(600_000, 200_000, 50)
    frame["user"] = frame.user.map("user-{:0200}".format) if as_text else frame.user
    frame = frame if as_text else pd.concat([frame] * 3).assign(item=1)
    size, users = table_size(source_of(frame), 4, Threads()), frame.user.nunique()
    assert size.entries == len(frame)
    assert users <= size.shape[0] <= 1.15 * users
    assert size.shape[1] == frame.item.nunique()
    assert size.id_bytes == pytest.approx(size.shape[0] * (8 + 205 * as_text), rel=0.01)
    assert size.task_entries == len(frame)


def test_scratch_leaves_room_for_the_stages_to_come():
    with workspace(memory=with_room(120e6)) as work:
        work.expect(DataSize((1, 1), 10**6, 10**6, 0, 4))
        assert [work.scratch(15e6).in_memory for _ in range(2)] == [True, False]
        work.reserve(96e6)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_factors_too_large_to_return_get_only_advice_that_the_call_can_take(method, tmp_path):
    model, X = implicit(16, matrix(2000, 1000, 100)), matrix(2000, 1_500_000, 100)
    call = partial(getattr(model, method), X)
    with pytest.raises(fcd.FactorCDError, match="too much to return") as refusal:
        call(memory=with_room(170e6))
    assert "store=" in str(refusal.value)
    assert len(call(memory=re.search(r'memory="(.+?)"', str(refusal.value))[1]).ids_[0]) == 1_500_000
    call = partial(getattr(implicit(16, matrix(2000, 1000, 100)), method), X)
    assert len(call(memory=with_room(170e6), store=tmp_path).ids_[0]) == 1_500_000
