"""Prints the lowest version of every dependency that pyproject.toml allows, as requirements for pip."""

import re
import tomllib
from pathlib import Path

EXTRAS = "anndata", "excel", "hdf5", "netcdf"  # those for users; the others are for tests and benchmarks


def pins():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    for requirement in dict.fromkeys(project["dependencies"] + optional):
        if not re.fullmatch(r"[\w\[\]-]+>=[\d.]+", requirement):
            raise ValueError(f"pyproject.toml requires {requirement!r}. Write it as name>=version.")
        yield requirement.replace(">=", "==")


if __name__ == "__main__":
    print(*pins(), sep="\n")
