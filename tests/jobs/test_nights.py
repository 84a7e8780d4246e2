"""The ready job for clicks, night after night; and the same steps as commands."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.jobs import samples

JOB = (Path(__file__).parents[2] / "pipelines/clicks.toml").read_text().replace('memory = "2GB"', "")
DAYS, CATALOG = samples.shop(800, 10)


class Shop:
    def __init__(self, folder, capsys):
        self.data, self.current, self.capsys = folder / "data", folder / "out/clicks/current", capsys
        (self.data / "clicks").mkdir(parents=True)

    def reach(self, day):
        for number, events in enumerate(DAYS[:day]):
            if not (path := self.data / f"clicks/{number:02}.parquet").exists():
                events.to_parquet(path)
        CATALOG[CATALOG["day"] <= day].drop(columns="day").to_csv(self.data / "items.csv", index=False)
        self.sold_out = DAYS[day - 1]["item"].value_counts().index[:5]
        pd.DataFrame({"item": self.sold_out}).to_csv(self.data / "sold_out.csv", index=False)

    def command(self, line):
        status, (out, self.said) = main([*line.split(), "--json"]), self.capsys.readouterr()
        return status or json.loads(out)

    def run(self, *changes):
        text = JOB
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        Path("clicks.toml").write_text(text)
        return self.command("run clicks.toml")

    def outputs(self):
        return {path.name: path.read_bytes() for path in self.current.iterdir() if path.is_file()}


@pytest.fixture
def shop(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shop(tmp_path, capsys)


def test_three_nights_with_new_items_and_two_that_fail(shop):
    for day in (7, 8, 9):
        shop.reach(day)
        night = shop.run()
        assert night["metrics"]["ndcg"] > night["metrics"]["recent_ndcg"] > night["metrics"]["baseline_ndcg"]
        assert ("beside_current" in night) == (day > 7) and "half_life" in night["fit"]
        lists = pd.read_parquet(shop.current / "recommendations.parquet")["item"]
        assert not lists.isin(shop.sold_out).any()
        assert lists.isin(CATALOG["item"][CATALOG["day"] == day]).mean() > 0.15
    assert night["beside_current"]["ndcg"]["new"] > night["beside_current"]["ndcg"]["old"]
    assert "teapot no." in (shop.current / "report.html").read_text(encoding="utf-8")
    assert set(shop.run()["steps"].values()) == {"skipped"}
    good, timeless = shop.outputs(), ('half_life = "auto"', "")

    assert shop.run(timeless, ('["baseline", "current"]', '"current"')) == 3  # on the same data
    assert "the current model's" in shop.said
    shop.reach(10)
    assert shop.run(timeless, ('["baseline", "current"]', '"recent"')) == 3
    assert "below a baseline, recent popularity" in shop.said and 'model.half_life = "auto"' in shop.said
    DAYS[9].assign(event="refund").to_parquet(shop.data / "clicks/odd.parquet")
    assert shop.run() == 2 and "no number for 'refund'" in shop.said
    assert shop.outputs() == good


def test_a_current_model_that_has_seen_test_entries_is_met_by_a_fit_that_has_too(shop):
    longer, only = ('at = "-12h"', "at = 2025-01-06"), ('["baseline", "current"]', '"current"')
    shop.reach(8)
    shop.run(longer, only)
    old = fcd.evaluate(fcd.load(shop.current / "model.zarr"), DAYS[8])["ndcg"]
    shop.reach(9)
    assert shop.run(longer, only, ('half_life = "auto"', "")) == 3
    assert f"the current model's {old:.4g}" in shop.said
    night = shop.run(longer, only)
    assert night["steps"]["contest"] == "ran" and night["beside_current"]["ndcg"]["old"] == pytest.approx(old)


def test_a_job_can_take_in_just_the_new_entries(shop):
    changes = (
        ("warm_start = true", 'warm_start = "touched"'),
        ("features =", "# "),
        ("top = 20", "report = false"),
    )
    shop.reach(8)
    shop.run(*changes)
    wanted = fcd.load(shop.current / "model.zarr").partial_fit(DAYS[8], rows="touched").recommend(n=3)
    shop.reach(9)
    assert shop.run(*changes)["beside_current"]
    pd.testing.assert_frame_equal(fcd.load(shop.current / "model.zarr").recommend(n=3), wanted, atol=1e-5)


@pytest.mark.parametrize("change", ["repeated", "raised", "removed"])
def test_a_job_that_takes_in_new_entries_misses_no_change_to_the_old_ones(shop, change):
    old = DAYS[0][["user", "item"]].assign(value=1.0)
    new = {
        "repeated": pd.concat([old, old[:40]]),
        "raised": old.assign(value=1.0 + (old["user"] % 2)),
        "removed": old[old["user"] % 5 > 0],
    }[change]
    job = 'input.path = "log.csv"\noutput = {path = "o", report = false}\n'
    Path("job.toml").write_text(job + 'model = {kind = "implicit", rank = 4, warm_start = "touched"}')
    for log in (old, new):
        log.to_csv("log.csv", index=False)
        shop.command("run job.toml")
    model = fcd.load("o/current/model.zarr")
    held = sum(shard().values.sum() for shard in model._fitted.entries.layouts[0].shards)
    assert held == new["value"].sum() != old["value"].sum()
    assert ("all rows are fitted" in shop.said) == (change != "repeated")


def test_ratings_are_compared_by_their_errors(shop):
    ratings = samples.ratings(200, 100).sample(frac=1, random_state=0)
    job = 'input.path = "r.csv"\nsplit.test = 0.3\nrequire.rmse = "current"\n'
    job += 'output = {path = "o", report = false}\n'
    for rows, settings, passes in ((4000, "", True), (5500, "", True), (None, ", l2 = 1e-3", False)):
        ratings[:rows].to_csv("r.csv", index=False)
        Path("job.toml").write_text(
            f'{job}model = {{kind = "completion", rank = 8, max_iter = 20{settings}}}'
        )
        assert (shop.command("run job.toml") != 3) == passes
    assert "at most the current model's" in shop.said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"current"]', '"last"]'), '"baseline", "recent" or "current"'),
        (('ndcg = ["baseline", ', "coverage = ["), "no standard error"),
        (('"-12h"', '"yesterday"'), "Give a date such as"),
        (('half_life = "auto"', 'half_life = "soon"'), "Give a duration"),
        (("sold_out.csv", "lost.csv"), "output.exclude names no file"),
        (("warm_start = true", 'warm_start = "touched"'), "Leave out model.features"),
        (("view = 1", 'view = "one"'), "a number for each word"),
    ],
)
def test_mistakes_in_the_file_are_refused_before_any_work(shop, change, message):
    shop.reach(1)
    assert shop.run(change) == 2 and message in shop.said and not Path("out").exists()


def test_the_commands_do_what_python_does(shop):
    shop.reach(8)
    DAYS[8].to_csv("new.csv", index=False)
    Path("quiet.csv").write_text("user,item,event,time\n")
    sides = shop.command("split data/clicks --out sides --at 2025-01-08 --value-map view=1,cart=3,buy=5")
    assert sides["test"]["entries"] == len(DAYS[7])
    fit = "fit sides/train.zarr --model implicit --rank 8 --half-life 36h --seed 0 --out model"
    assert shop.command(fit)["half_life"] == "1.5d"
    model = fcd.load(shutil.copytree("model", "first"))
    assert shop.command("evaluate model new.csv --include-seen") == fcd.evaluate(
        model, DAYS[8], exclude_seen=False
    )
    assert shop.command("update model new.csv --rows touched")["new_entries"] == len(DAYS[8])
    assert shop.command("update model quiet.csv --rows touched")["new_entries"] == 0
    assert shop.command("update model new.csv --out swept")["sweeps"] == model.n_iter_ + 4
    model.partial_fit(DAYS[8], rows="touched")
    best = model.recommend(7)["item"][:2].tolist()
    for flags, barred in (("data/sold_out.csv", shop.sold_out), (f"{best[0]} --exclude {best[1]}", best)):
        listed = shop.command(f"recommend model --user 7 --exclude {flags}")["recommendations"]
        assert [row["item"] for row in listed] == model.recommend(7, exclude=barred)["item"].tolist()
