"""What a new user gets: the wheel, installed by pip in an empty environment outside the checkout.

The environment is read-only and there is no writable home. It needs a package index.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")]

ROOT = Path(__file__).parents[1]
NOBODY = 65534
NOTICE = "Compiling kernels"


@pytest.fixture(scope="module")
def installed():
    """The environment. Not under pytest's folder, which no other user may enter."""
    with tempfile.TemporaryDirectory() as name:
        folder, venv = Path(name), Path(name, "venv")
        folder.chmod(0o755)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
        subprocess.run([venv / "bin/pip", "install", "-q", *folder.glob("*.whl")], check=True)
        subprocess.run(["chmod", "-R", "a+rX,a-w", venv], check=True)
        yield venv


@pytest.fixture
def desk(installed):
    """A folder to work in, which is also the temporary one."""
    folder = Path(tempfile.mkdtemp(dir=installed.parent))
    folder.chmod(0o777)
    return folder


@pytest.fixture
def factorcd(installed, desk):
    """Runs a command. Root ignores permissions, so it runs as another user, if one can reach this Python."""
    reachable = all(each.stat().st_mode & 1 for each in Path(sys.executable).resolve().parents)
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.getuid() == 0 and reachable else {}

    def run(command):
        ran = subprocess.run(
            [installed / "bin/factorcd", *command.split(), "--json"],
            cwd=desk,
            env={"HOME": os.devnull, "TMPDIR": str(desk), "PATH": os.defpath},
            capture_output=True,
            encoding="utf-8",
            timeout=300,
            **user,
        )
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout), ran.stderr

    return run


def test_the_wheel_has_every_file(installed):
    def files(package):
        found = (each for each in package.rglob("*") if each.is_file() and each.suffix != ".pyc")
        return {each.relative_to(package) for each in found}

    assert files(next(installed.glob("lib/*/site-packages/factorcd"))) == files(ROOT / "factorcd")


def test_the_demo_runs_and_compiles_only_once(factorcd, installed, desk):
    first, notes = factorcd("demo")
    assert first["rmse"] < first["baseline_rmse"]
    assert "</html>" in (desk / first["report"]).read_text(encoding="utf-8")
    assert notes.count(NOTICE) == 1

    shutil.rmtree(desk / "factorcd-demo")
    second, notes = factorcd("demo")
    assert second["rmse"] == first["rmse"]
    assert NOTICE not in notes
    assert not list(installed.rglob("*.nbi"))


def test_racing_processes_and_a_damaged_cache_do_no_harm(factorcd, desk):
    matrix = np.random.default_rng(0).random((30, 20))
    np.save(desk / "matrix.npy", matrix)
    values = np.linalg.svd(matrix, compute_uv=False)
    least = np.linalg.norm(values[2:]) / np.linalg.norm(values)

    def compiles(name):
        result, notes = factorcd(f"fit matrix.npy --model mf --rank 2 --update coordinate --out {name}.zarr")
        assert result["training_error"] == pytest.approx(least, rel=1e-3)
        return NOTICE in notes

    with ThreadPoolExecutor() as pool:
        assert any(list(pool.map(compiles, "abc")))
    assert not compiles("after-the-race")

    for pattern in "*.nbc", "*.nbi":  # compiled code, then its index
        for file in desk.rglob(pattern):
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
        assert compiles(f"damaged{pattern[1:]}")
        compiles(f"refilling{pattern[1:]}")  # the process that met the damage only emptied the cache
    assert not compiles("mended")
