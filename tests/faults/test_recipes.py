"""The recipes in cluster/, as far as its README says that they are tried."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import build_parser
from tests.faults.commands import assert_same_model, running

pytestmark = pytest.mark.faults

CLUSTER = Path(__file__).parents[2] / "cluster"
HOSTS = ("scheduler", "worker1", "worker2", "client")  # 10.0.0.1 and on
# A switch, and hosts with a /tmp each, none of which has a route out of this network.
NETWORK = f"""
mount -t tmpfs none /run
ip link add switch up type bridge
number=0
for host in {" ".join(HOSTS)}; do
    number=$((number + 1))
    ip netns add $host
    ip link add $host up master switch type veth peer name eth0 netns $host
    ip -n $host address add 10.0.0.$number/24 dev eth0
    ip -n $host link set eth0 up
    ip -n $host link set lo up
    mkdir -p own/$host
done
echo ready
exec sleep infinity
"""


@pytest.fixture(scope="module")
def expected(events, tmp_path_factory):
    store = tmp_path_factory.mktemp("expected")
    fcd.ImplicitMF(16, random_state=0).fit(events, store=store)
    return store


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folders = tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"], "/usr/sbin"
    monkeypatch.setenv("PATH", ":".join(map(str, folders)))


def test_one_machine(events, expected):
    subprocess.run([sys.executable, CLUSTER / "local.py", events, "model"], check=True, timeout=120)
    assert_same_model("model", expected)


@pytest.fixture
def on(tmp_path):
    """Gives the words that run a shell command on one of the hosts, whose temporary folder is its own."""
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "openssl"))):
        pytest.skip("needs util-linux, iproute2 and openssl")
    namespaces = ["unshare", "--map-root-user", "--net", "--mount"]
    if subprocess.call([*namespaces, "true"]):
        pytest.skip("this user may not make network namespaces")
    with running([*namespaces, "sh", "-ec", NETWORK], stdout=subprocess.PIPE) as network:
        assert network.stdout.readline() == "ready\n", network.stderr.read()
        enter = f"nsenter -t {network.pid} --user --net --mount --preserve-credentials ip netns exec".split()

        def words(host, command):
            own = tmp_path / "own" / host
            script = f"mount -t tmpfs none {own}; export TMPDIR={own}; cd {tmp_path}; {command}"
            return [*enter, host, "sh", "-ec", script]

        yield words


def test_several_hosts_over_tls(on, events, expected):
    """Runs the README's own lines."""
    certify, scheduler, worker, ingest, fit = re.findall(
        "(?m)^cluster/tls/.*", (CLUSTER / "README.md").read_text()
    )
    os.symlink(CLUSTER, "cluster")
    os.mkdir("shared")
    pd.read_parquet(events.parent).to_parquet("shared/events.parquet")

    def client(command):
        return subprocess.run(on("client", command), capture_output=True, text=True, timeout=120)

    def joined(host, command, sign):
        process = stack.enter_context(running(on(host, command)))
        assert any(sign in line for line in process.stderr)

    with contextlib.ExitStack() as stack:
        assert client(certify).returncode == 0
        joined("scheduler", scheduler, "Scheduler at")
        for host in ("worker1", "worker2"):
            joined(host, worker, "Registered to")
        for command in (ingest, fit):
            assert (done := client(command)).returncode == 0, done.stderr
        assert_same_model("shared/model.zarr", expected)

        blind = client(fit.replace("shared/model", "own/client/model"))
        assert re.search(r"Worker tls://10.0.0.[23]:\d+ cannot see \S+own/client/model", blind.stderr)
        assert "sweep" not in blind.stderr
        others = certify.replace(" keys", " others"), ingest.replace(" keys", " others")
        stranger = client("export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=2s; " + "; ".join(others))
        assert "Cannot reach a scheduler" in stranger.stderr


def test_slurm_s_job_script_starts_workers_that_fit_the_model(events, expected):
    pytest.importorskip("dask_jobqueue")
    os.mkdir("bin")
    for name, script in {
        "sbatch": 'cp "$1" job.$$; bash job.$$ >log.$$ 2>&1 & echo Submitted batch job $!',
        "scancel": 'kill "$1" 2>/dev/null || true',
    }.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    words = [
        sys.executable,
        CLUSTER / "slurm.py",
        events,
        "run",
        "--interface=lo",
        "--cores=1",
        "--memory=2GB",
    ]
    with running(words) as process:
        said = process.communicate(timeout=120)[1]
        assert process.returncode == 0, said
    scripts = [path.read_text() for path in Path().glob("job.*")]
    assert len(scripts) == 2
    assert all("#SBATCH" in script and "tls://127.0.0.1" in script for script in scripts)
    assert_same_model("run/model.zarr", expected)


def test_the_manifests_are_valid_and_so_are_their_commands():
    validator, yaml = pytest.importorskip("kubernetes_validate"), pytest.importorskip("yaml")
    from distributed.cli import dask_scheduler, dask_worker

    commands = []
    for path in (CLUSTER / "kubernetes").glob("*.yaml"):
        for resource in yaml.safe_load_all(path.read_text()):
            validator.validate(resource, validator.latest_version(), strict=True)
            pod = resource["spec"].get("template", {}).get("spec", {})
            commands += [
                each["command"] for key in ("initContainers", "containers") for each in pod.get(key, ())
            ]
    assert sorted(words[1] for words in commands) == ["fit", "ingest", "scheduler", "worker"]
    for program, name, *flags in commands:
        if program == "dask":
            {"scheduler": dask_scheduler, "worker": dask_worker}[name].main.make_context(name, flags)
        else:
            build_parser()[0].parse_args([name, *flags])
