import json
from typing import NamedTuple

import pytest

from factorcd.cli import main
from factorcd.jobs import samples


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def factorcd(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder that holds ratings.csv."""
    monkeypatch.chdir(tmp_path)
    samples.ratings(100, 60).to_csv("ratings.csv", index=False)
    return lambda line: Outcome(main(line.split()), *capsys.readouterr())
