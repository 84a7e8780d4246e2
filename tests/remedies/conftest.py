import json

import pytest

from factorcd.cli import main
from tests.remedies.following import RATINGS, words


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Every case runs in a folder of its own, which holds ratings.csv."""
    monkeypatch.chdir(tmp_path)
    RATINGS.to_csv("ratings.csv", index=False)


class Shell:
    def __init__(self, capsys):
        self.capsys = capsys

    def message(self, line):
        """What a command says on standard error, when it refuses or warns."""
        status, said = main([*words(line), "--quiet"]), self.capsys.readouterr().err
        assert status or "Warning" in said
        return said

    def output(self, line):
        """Of a command that succeeds without a warning."""
        status, (out, err) = main([*words(line), "--quiet"]), self.capsys.readouterr()
        assert status == 0 and "Warning" not in err, err
        return out

    def result(self, line):
        """Of a command that succeeds, with or without warnings."""
        status, (out, err) = main([*words(line), "--quiet", "--json"]), self.capsys.readouterr()
        assert status == 0, err
        return json.loads(out)


@pytest.fixture
def shell(capsys):
    return Shell(capsys)
