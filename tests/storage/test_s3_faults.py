"""The real S3 client, against a server on loopback that fails as S3 does."""

import itertools
import socket
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray

import factorcd as fcd
from factorcd.errors import StoreError
from factorcd.runners.threads import Threads
from factorcd.storage import remote
from factorcd.storage.addresses import locate
from factorcd.storage.stores import open_store
from factorcd.storage.writer import Writer
from tests.readers.reading import array_of, rows_of, source_of
from tests.storage.s3_mock import URL, error, only_these_cloud_settings, serving, settings_for

TABLE = pd.DataFrame({"user": [1, 2, 2], "item": ["a", "b", "a"], "rating": [4.5, 1, 2]})
ROWS = list(TABLE.itertuples(index=False, name=None))


@pytest.fixture
def bucket():
    with serving() as bucket:
        bucket.objects["a.csv"] = TABLE.to_csv(index=False).encode()
        yield bucket


def save(value):
    with Writer(f"{URL}/store", "model") as writer:
        writer.commit({}, {"x": np.full(3, value)}, Threads(), final=True)


def saved():
    return open_store(f"{URL}/store").arrays["x"][0]


def test_retries_end_by_time_and_not_by_count(bucket, monkeypatch):
    monkeypatch.setattr(remote, "_BACKOFF", {name: wait / 1000 for name, wait in remote._BACKOFF.items()})
    count = itertools.count()
    bucket.fault = lambda request, serve: error(503, "SlowDown") if next(count) < 40 else serve()
    assert rows_of(f"{URL}/a.csv") == ROWS


@pytest.mark.faults
def test_a_commit_outlasts_an_outage_of_twenty_seconds(bucket):
    with Writer(f"{URL}/store", "model") as writer:
        end = time.monotonic() + 20
        bucket.fault = lambda request, serve: error(503, "SlowDown") if time.monotonic() < end else serve()
        writer.commit({}, {"x": np.full(3, 7)}, Threads(), final=True)
    assert saved() == 7


def test_an_outage_that_lasts_is_named_and_a_later_run_works(bucket, monkeypatch):
    monkeypatch.setattr(remote, "_RETRY_SECONDS", 0.05)
    bucket.fault = lambda request, serve: error(503, "SlowDown")
    with pytest.raises(StoreError, match=r"503.*busy or failing\. Run this again later") as caught:
        save(1)
    assert "credentials" not in str(caught.value)
    del bucket.fault
    save(1)
    assert saved() == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_outage_is_not_taken_for_a_damaged_zarr_array(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_RETRY_SECONDS", 0.05)
    xarray.Dataset({"x": (("a", "b"), np.eye(3))}).to_zarr(tmp_path / "a.zarr")
    bucket.upload(tmp_path)
    bucket.fault = lambda request, serve: error(503, "SlowDown") if "/c/" in request.key else serve()
    with pytest.raises(StoreError, match="busy or failing"):
        array_of(source_of(f"{URL}/a.zarr"))


def test_a_writer_knows_its_own_write_whose_answer_was_lost(bucket):
    lost = []

    def losing(request, serve):
        answer = serve()
        if "If-None-Match" not in request.headers or answer[0] != 200:
            return answer
        lost.append(request.key.split("/")[-2])
        return error(500, "InternalError")

    bucket.fault = losing
    save(5)
    assert (saved(), lost) == (5, ["claims", "commits"])


def test_a_rivals_claim_is_not_taken_for_ones_own(bucket):
    def overtaken(request, serve):
        if "If-None-Match" in request.headers:
            bucket.objects[request.key] = b"0"
        return serve()

    bucket.fault = overtaken
    with pytest.raises(StoreError, match="Another writer"):
        save(5)


def test_a_conflict_with_a_write_that_failed_is_tried_again(bucket):
    count = itertools.count()
    bucket.fault = lambda request, serve: (
        error(409, "ConditionalRequestConflict") if request.command == "PUT" and not next(count) else serve()
    )
    assert locate(f"{URL}/new").create(b"mine")
    assert bucket.objects["new"] == b"mine"


def test_a_slow_uplink_is_named_and_a_longer_timeout_helps(bucket, monkeypatch):
    monkeypatch.setattr(remote, "_RETRY_SECONDS", 0.05)
    bucket.fault = lambda request, serve: (threading.Event().wait(0.6 * (request.command == "PUT")), serve())[
        1
    ]
    monkeypatch.setenv("AWS_TIMEOUT", "100ms")
    with pytest.raises(StoreError, match=r"slow or has stalled.*AWS_TIMEOUT=10min") as caught:
        locate(f"{URL}/first").write(b"data")
    assert "credentials" not in str(caught.value)
    monkeypatch.setenv("AWS_TIMEOUT", "10min")
    locate(f"{URL}/second").write(b"data")
    assert bucket.objects["second"] == b"data"


def test_a_wrong_endpoint_is_named(bucket):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with (
            only_these_cloud_settings(settings_for(deaf.getsockname()[1])),
            pytest.raises(StoreError, match=r"after 3 retries.*cannot be reached.*endpoint"),
        ):
            rows_of(f"{URL}/a.csv")
    assert rows_of(f"{URL}/a.csv") == ROWS


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_directory_markers_are_passed_over(bucket, tmp_path):
    TABLE.to_parquet(tmp_path / "events", partition_cols=["user"])
    xarray.Dataset({"x": (("a", "b"), np.eye(3))}).to_zarr(tmp_path / "a.zarr")
    bucket.upload(tmp_path)
    for folder in filter(lambda path: path.is_dir(), tmp_path.rglob("*")):
        bucket.objects[f"{folder.relative_to(tmp_path)}/"] = b""
    bucket.objects |= {"events/user=3/": b"", "events/user=1_$folder$": b"", "store/": b""}
    for name in ("events", "events/", "events/**"):
        assert rows_of(f"{URL}/{name}", ids=["user", "item"]) == ROWS
    np.testing.assert_array_equal(array_of(source_of(f"{URL}/a.zarr")), np.eye(3))
    save(1)
    assert saved() == 1


def test_a_role_that_may_not_list_reads_files_and_finished_stores(bucket):
    bucket.objects["events/a.csv"] = bucket.objects["a.csv"]
    fcd.ingest(TABLE, store=f"{URL}/data")
    save(1)
    save(2)
    bucket.may_list = False
    assert saved() == 2
    for name in ("events", "events/*.csv", "absent.csv"):
        with pytest.raises(StoreError, match=r"may list there.*exact path of one file"):
            fcd.ingest(f"{URL}/{name}")
    for name in ("events/a.csv", "data"):
        assert fcd.ingest(f"{URL}/{name}").nnz == 3


def test_a_role_that_may_only_list_is_told_so(bucket):
    bucket.may_get = False
    with pytest.raises(StoreError, match="that they may read there"):
        fcd.ingest(f"{URL}/a.csv")
    bucket.may_get = True
    assert fcd.ingest(f"{URL}/a.csv").nnz == 3


@pytest.mark.parametrize("variable", ["AWS_PROFILE", "AWS_DEFAULT_PROFILE"])
def test_a_profile_is_refused_by_name_until_its_keys_are_exported(bucket, variable):
    settings = settings_for(bucket.server_port) | {variable: "research"}
    keyless = {name: value for name, value in settings.items() if "ACCESS_KEY" not in name}
    with only_these_cloud_settings(keyless), pytest.raises(StoreError, match=f"{variable} is set.*KEY_ID"):
        rows_of(f"{URL}/a.csv")
    with only_these_cloud_settings(settings):
        assert rows_of(f"{URL}/a.csv") == ROWS


def test_a_lack_of_credentials_is_named(bucket):
    bucket.fault = lambda request, serve: error(404, "NotFound") if "latest" in request.path else serve()
    settings = settings_for(bucket.server_port)  # in which this server is the metadata service too
    keyless = {name: value for name, value in settings.items() if "ACCESS_KEY" not in name}
    with only_these_cloud_settings(keyless), pytest.raises(StoreError, match="No credentials were found"):
        rows_of(f"{URL}/a.csv")
    assert rows_of(f"{URL}/a.csv") == ROWS
