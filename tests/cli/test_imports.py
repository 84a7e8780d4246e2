"""What each command has loaded when it ends, which decides how soon it answers."""

import subprocess
import sys

import pytest

import factorcd as fcd
from factorcd.jobs import samples

SCRIPT = """
import sys
from factorcd.cli import main
assert main(sys.argv[1:]) == 0
print(*(name for name, module in sys.modules.items() if "__file__" in vars(module)), file=sys.stderr)
"""
HEAVY = {
    *("sklearn", "dask", "distributed", "zarr", "matplotlib"),
    *("scipy.sparse", "scipy.stats", "scipy.optimize", "scipy.special"),
    *("factorcd.models.estimator", "factorcd.solve.rows", "factorcd.solve.passes", "factorcd.solve.loop"),
}
BLAS = "scipy.linalg"  # Numba imports it with any kernel, and a workspace to limit its threads


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imports")
    samples.ratings(100, 60).to_csv(folder / "ratings.csv", index=False)
    data = fcd.ingest(folder / "ratings.csv", folder / "data")
    fcd.Completion(2, max_iter=2, tol=0).fit(data, store=folder / "model")
    return folder


@pytest.mark.parametrize(
    ("line", "also_unneeded"),
    [
        ("recommend model --user 7", ()),
        ("recommend model --similar-to 7", ()),
        ("predict model ratings.csv", (BLAS,)),
        ("export model --out factors", ()),
        ("info model", (BLAS,)),
        ("info data", (BLAS, "factorcd.models")),
        ("info ratings.csv", (BLAS, "factorcd.models", "numba")),
        ("ingest ratings.csv --out ingested", ("factorcd.models",)),
        ("split ratings.csv --out sides", ("factorcd.models",)),
    ],
)
def test_a_command_loads_only_what_it_uses(folder, line, also_unneeded):
    command = [sys.executable, "-c", SCRIPT, *line.split()]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    loaded = set(ended.stderr.splitlines()[-1].split())
    assert "pandas" in loaded
    assert loaded & {*HEAVY, *also_unneeded} == set()
