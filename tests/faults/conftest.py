import contextlib
import shutil
import socket
import subprocess
import time
import uuid

import pytest

from factorcd.errors import StoreError
from factorcd.storage.addresses import locate
from tests.faults import commands
from tests.routes import routes_taken
from tests.storage.s3_mock import only_these_cloud_settings, settings_for


def free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@pytest.fixture(scope="session")
def s3_settings(tmp_path_factory):
    """A SeaweedFS server on loopback, and the variables that lead to it."""
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS's `weed` is not on PATH: `make test-faults` installs it")
    folder = tmp_path_factory.mktemp("seaweedfs")
    flags = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    ports = dict(zip(flags, free_ports(len(flags)), strict=True))
    settings = settings_for(ports["s3.port"])
    command = ["weed", "server", f"-dir={folder}", "-ip=127.0.0.1", "-s3", "-master.telemetry=false"]
    command += ["-s3.port.iceberg=0", "-volume.max=32", "-master.volumeSizeLimitMB=1000"]
    command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    command += [f"-{flag}={port}" for flag, port in ports.items()]
    with open(folder / "log", "w") as log, only_these_cloud_settings(settings):
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
    try:
        with only_these_cloud_settings(settings):
            warm_up(server, folder / "log")
        yield settings
    finally:
        server.kill()  # SIGTERM would take half a minute
        server.wait()


def warm_up(server, log):
    """The first write makes the bucket, and the second can stall while the server starts."""
    deadline, written = time.monotonic() + 120, 0
    while written < 2:
        assert server.poll() is None, log.read_text()
        assert time.monotonic() < deadline, log.read_text()
        with contextlib.suppress(StoreError):
            locate(f"s3://tests/warm/{written}").write(bytes(2**20))
            written += 1


@pytest.fixture
def s3(s3_settings):
    """An unused s3:// URL. Processes and clusters that the test starts inherit the way to it."""
    with only_these_cloud_settings(s3_settings):
        yield f"s3://tests/{uuid.uuid4().hex}"


@pytest.fixture(scope="session")
def events(tmp_path_factory):
    return commands.write_events(tmp_path_factory.mktemp("events") / "parts")


@pytest.fixture(scope="session")
def unbroken(events, tmp_path_factory):
    """A folder with the data set of `events`, and each model of it, from runs that nothing disturbed."""
    folder = tmp_path_factory.mktemp("unbroken")
    commands.run(f"ingest {events} --out {folder / 'data'}")
    for model, (_, route) in commands.MODELS.items():
        with routes_taken() as taken:
            commands.run(commands.fit_line(folder / "data", folder / model, model))
        assert taken == {route}
    return folder
