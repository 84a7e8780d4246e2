"""What we write, we read back, with the same ids."""

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.data.writers import write_table
from tests.data.plain_cells import rows_of
from tests.remedies.following import quietly

pytestmark = pytest.mark.filterwarnings("ignore:.*start like a spreadsheet formula")
PIECES = [
    *"-=+@'\"#%,;|:\t\n \xa0\u2003\ufeff\x1f\\＝é07a",
    "//",
    "% ",
    "# ",
    "NA",
    '="',
    "::",
    "sep=",
    "user",
]


def odd_ids(rng, count):
    ids = {"".join(rng.choice(PIECES, rng.integers(1, 5))) for _ in range(count)} | {"plain"}
    return sorted(id for id in ids if "\n\ufeff" not in id)  # which is how joined files meet


@pytest.mark.parametrize("ending", ["csv", "tsv", "csv.gz"])
def test_any_ids_in_a_long_table(tmp_path, ending):
    rng = np.random.default_rng(0)
    for count in [2, 3, 5, 30] * 10:
        users, items = odd_ids(rng, count), odd_ids(rng, 3)
        rows = [(user, item, float(rng.integers(9))) for user in users for item in items]
        write_table([pd.DataFrame(rows, columns=["user", "item", "score"])], tmp_path / f"a.{ending}")
        assert rows_of(quietly(fcd.ingest, tmp_path / f"a.{ending}")) == sorted(rows)


def test_any_labels_of_a_wide_table(tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(20):
        side, top = odd_ids(rng, 12), ["-a", "=b", "'+c", "d"]
        frame = pd.DataFrame(rng.random((len(side), 4)), pd.Index(side, name="item"), top)
        write_table([frame.reset_index()], tmp_path / "a.csv")
        assert [ids.tolist() for ids in quietly(fcd.ingest, tmp_path / "a.csv", layout="wide").ids] == [
            side,
            top,
        ]


def test_the_commands_outputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    users = ["% Beans", "-4qXa", "-9bZk", "@ann"]
    rows = [(user, f"i{(n + k) % 6}", 1 + k) for n, user in enumerate(users) for k in range(3)]
    pd.DataFrame(rows, columns=["user", "item", "rating"]).to_parquet("a.parquet")
    fcd.Completion(2, random_state=0).fit("a.parquet").save("model")
    for line in ("predict model a.parquet", "recommend model --top 2"):
        assert main([*line.split(), "--out", "out.csv"]) == 0
        assert quietly(fcd.ingest, "out.csv").ids[0].tolist() == users
    capsys.readouterr()
    assert main(["recommend", "model", "--user", "-4qXa"]) == 2
    assert "--user=-4qXa" in capsys.readouterr().err
    assert main(["recommend", "model", "--user=-4qXa", "--out", "out.csv"]) == 0
    assert fcd.ingest("out.csv").ids[0].tolist() == ["-4qXa"]
