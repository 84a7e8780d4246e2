"""A cluster on one machine whose hosts share no temporary folder, each in a network namespace of its own.

The kernel counts each host's bytes, so none of the figures rests on what Dask or factorcd report.
Call these from a process that was started under `PRIVATE`, which is then the client's host.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil
from distributed import Client

from factorcd.errors import StoreError
from factorcd.storage.addresses import locate

PRIVATE = "unshare", "--map-root-user", "--net", "--mount"
_DASK = f"{sys.executable} -m dask"
_QUIET = "--no-dashboard --dashboard-address 127.0.0.1:0"


class Host(NamedTuple):
    """Its one process."""

    process: psutil.Process
    device: str

    def traffic(self):
        """The bytes that it has received, and sent."""
        lines = Path(f"/proc/{self.process.pid}/net/dev").read_text().splitlines()
        [counts] = [
            line.split(":")[1].split() for line in lines if line.strip().startswith(f"{self.device}:")
        ]
        return int(counts[0]), int(counts[8])

    def seconds(self):
        return sum(self.process.cpu_times()[:2])

    def peak(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def forget_peak(self):
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")


class Network(contextlib.ExitStack):
    """`rate` limits each link in each direction, as in "1gbit"."""

    def __init__(self, folder, rate=None):
        super().__init__()
        self._folder, self._rate, self._count = Path(folder), rate, 1
        _shell("mount -t tmpfs none /run; ip link set lo up; ip link add hub type bridge; ip link set hub up")
        (self._folder / "tmp").mkdir()
        tempfile.tempdir = str(self._folder / "tmp")  # each other host has a folder of its own at this path
        self.client = self._connect(psutil.Process(), "")

    def start(self, command):
        """On a new host, whose address is `{host}` in the command."""
        self._count += 1
        name, own = f"host{self._count}", self._folder / f"host{self._count}"
        own.mkdir()
        _shell(f"ip netns add {name}")
        self._connect(None, name)
        common = tempfile.gettempdir()
        script = f"mount --bind {own} {common}; cd {common}; export TMPDIR={common}; exec {command}"
        words = "ip", "netns", "exec", name, "sh", "-ec", script.replace("{host}", self.last_address)
        log = self.enter_context(open(self._folder / f"{name}.log", "w"))  # noqa: SIM115
        process = subprocess.Popen(words, stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.send_signal, signal.SIGKILL)
        return Host(psutil.Process(process.pid), "wire")

    @property
    def last_address(self):
        return f"10.0.0.{self._count}"

    def dask(self, workers, memory_limit):
        """A client, and the hosts of its workers, which have one thread each."""
        self.start(f"{_DASK} scheduler --host {{host}} {_QUIET}")
        address = f"tcp://{self.last_address}:8786"
        options = f"--host {{host}} --nthreads 1 --memory-limit {memory_limit} --no-nanny {_QUIET}"
        # As a nanny would set it.
        hosts = [
            self.start(f"env MALLOC_TRIM_THRESHOLD_=65536 {_DASK} worker {address} {options}")
            for _ in range(workers)
        ]
        client = self.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(workers, timeout=180)
        return client, hosts

    def s3(self):
        """Start SeaweedFS. This process, and hosts that start later, get made-up keys and the way to it."""
        keys = {"AWS_ACCESS_KEY_ID": "made-up-key", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(keys, AWS_REGION="us-east-1", AWS_ALLOW_HTTP="true")
        sockets = "-filer.localSocket=filer.sock -s3.localSocket=s3.sock"
        volumes = "-volume.max=64 -master.volumeSizeLimitMB=1000"
        self.start(f"weed server -dir=. -ip={{host}} -s3 -master.telemetry=false {volumes} {sockets}")
        os.environ["AWS_ENDPOINT_URL"] = f"http://{self.last_address}:8333"
        deadline, written = time.monotonic() + 120, 0
        while written < 2:  # the second write can stall while the server starts
            assert time.monotonic() < deadline
            with contextlib.suppress(StoreError):
                locate(f"s3://bench/warm/{written}").write(bytes(2**20))
                written += 1
        return "s3://bench"

    def _connect(self, process, namespace):
        port, inside = f"port{self._count}", f"-n {namespace}" if namespace else ""
        peer = f"netns {namespace}" if namespace else ""
        _shell(f"ip link add {port} type veth peer name wire {peer}; ip link set {port} master hub up")
        _shell(f"ip {inside} address add {self.last_address}/24 dev wire; ip {inside} link set wire up")
        _shell(f"ip {inside} link set lo up")
        for device in (f"qdisc add dev {port}", f"{inside} qdisc add dev wire") if self._rate else ():
            _shell(f"tc {device} root tbf rate {self._rate} burst 1mb latency 200ms")
        return Host(process, "wire")


def _shell(commands):
    subprocess.run(["sh", "-ec", commands], check=True)
