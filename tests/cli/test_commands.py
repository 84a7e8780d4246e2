import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.jobs import samples

FIT = "fit ratings.csv --model completion --rank 3 --l2 5 --max-iter 4 --tol 0 --out model.zarr"


def test_a_holdout_is_judged_and_then_never_recommended(factorcd):
    first = factorcd(f"{FIT} --holdout 0.2 --json").json
    assert 0 < first["rmse"] < 1.5
    listed = pd.read_csv(io.StringIO(factorcd("recommend model.zarr --top 60").out))
    ratings = pd.read_csv("ratings.csv")
    assert len(listed) == ratings.user.nunique() * ratings.item.nunique() - len(ratings)
    assert listed.merge(ratings).empty
    assert factorcd(f"{FIT} --holdout 0.2 --json").json == first
    assert sorted(os.listdir()) == ["model.zarr", "ratings.csv"]


def test_another_model_in_out_is_refused_before_the_trial(factorcd, monkeypatch):
    factorcd(FIT)
    monkeypatch.setattr("factorcd.jobs.steps.hold_out_and_refit", lambda *steps: pytest.fail("A trial ran."))
    refused = factorcd(f"{FIT} --holdout 0.2 --l1 0.5")
    assert refused.status == 2 and "holds a fit with --l1 0.0" in refused.err


def test_the_single_steps_give_what_a_holdout_does(factorcd):
    whole = factorcd(f"{FIT} --holdout 0.2 --no-refit --json").json
    assert factorcd("ingest ratings.csv --out data.zarr --json").json["entries"] == len(
        pd.read_csv("ratings.csv")
    )
    assert factorcd("split data.zarr --out sides --json").json["test"]["entries"] == whole["cells"]
    factorcd(FIT.replace("ratings.csv", "sides/train.zarr").replace("model.zarr", "other.zarr --seed 0"))
    for store in ("model.zarr", "other.zarr"):
        assert factorcd(f"evaluate {store} sides/test.zarr --json").json["rmse"] == pytest.approx(
            whole["rmse"]
        )
    assert f"(baseline {whole['baseline_rmse']:.4g})" in factorcd("evaluate model.zarr sides/test.zarr").out


@pytest.mark.parametrize("held_out", ["0.2", "ratings.csv"])
def test_validation_is_a_share_or_a_file(factorcd, held_out):
    assert factorcd(f"{FIT} --validation {held_out}").status == 0
    assert set(fcd.load("model.zarr").history_) > {"sweep", "objective", "error", "seconds"}


def test_other_settings_need_overwrite(factorcd):
    factorcd(FIT)
    other = FIT.replace("--l2 5", "--l2 7")
    assert factorcd(other).status == 2
    assert factorcd(f"{other} --overwrite --init model.zarr").status == 0
    assert factorcd(f"{other} --overwrite").status == 0
    assert "Resuming" in factorcd(f"{other} --max-iter 6").err
    assert fcd.load("model.zarr").l2 == 7
    assert sorted(os.listdir()) == ["model.zarr", "ratings.csv"]


def test_recommend_gives_the_models_lists_in_every_form(factorcd):
    factorcd(FIT)
    model = fcd.load("model.zarr")
    expected, asked = model.recommend([7, 2], 3), "recommend model.zarr --user 7 --user 2 --top 3"
    pd.testing.assert_frame_equal(pd.DataFrame(factorcd(f"{asked} --json").json["recommendations"]), expected)
    assert factorcd(f"{asked} --out top.parquet --json").json == {"out": "top.parquet"}
    pd.testing.assert_frame_equal(pd.read_parquet("top.parquet"), expected)
    similar = pd.read_csv(io.StringIO(factorcd("recommend model.zarr --similar-to 5").out))
    pd.testing.assert_frame_equal(similar, model.similar_items(5))
    Path("new.csv").write_text("user,item,rating\nann,1,5\nann,2,1\n")
    guest = factorcd("recommend model.zarr --history new.csv --item 2 --item 3 --json").json[
        "recommendations"
    ]
    assert [(row["user"], row["item"]) for row in guest] == [("ann", 3)]


def test_a_warning_is_one_plain_line(factorcd):
    factorcd(FIT)
    outcome = factorcd("recommend model.zarr --user nobody")
    assert outcome.err.startswith("Warning: The model has not met 1 of 1 users")
    assert (outcome.err.count("\n"), outcome.out.count("\nnobody,")) == (1, 10)


def test_predict_keeps_every_row_in_order(factorcd):
    factorcd(FIT)
    Path("cells.csv").write_text("item,user,rating\n3,9,\n1,2,4\n3,9,\n5,007,\n")
    outcome = factorcd("predict model.zarr cells.csv --unknown nan")
    found = pd.read_csv(io.StringIO(outcome.out), dtype={"user": str})
    assert found.user.tolist() == ["9", "2", "9", "007"]
    expected = [*fcd.load("model.zarr").predict([9, 2, 9], [3, 1, 3]), np.nan]
    np.testing.assert_allclose(found.prediction, expected, rtol=1e-6)
    assert "1 of 4 cells" in outcome.err
    assert factorcd("predict model.zarr cells.csv --unknown error").status == 2


def test_predict_gives_the_uncertainty(factorcd):
    factorcd(FIT.replace("--l2 5 ", ""))
    found = pd.DataFrame(factorcd("predict model.zarr ratings.csv --std --json").json["predictions"])
    np.testing.assert_allclose(
        found["std"], fcd.load("model.zarr").predict(found.user, found.item, return_std=True)[1]
    )


def test_a_table_is_wide_for_nmf_and_exports_with_its_labels(factorcd):
    pd.DataFrame(samples.mixtures(20, 6), [f"s{row}" for row in range(20)], [*"abcdef"]).to_csv("wide.csv")
    assert factorcd("fit wide.csv --model nmf --rank 2 --out nmf.zarr --json").json["shape"] == [20, 6]
    factorcd("export nmf.zarr --out parts --format csv")
    parts = pd.read_csv("parts/factor_1.csv", index_col="id")
    assert parts.index.tolist() == [*"abcdef"]
    np.testing.assert_allclose(parts.T, fcd.load("nmf.zarr").components_, rtol=1e-6)
    assert "--model completion" in factorcd("recommend nmf.zarr").err


def test_info_describes_files_data_sets_and_models(factorcd):
    ratings = pd.read_csv("ratings.csv")
    assert factorcd("info ratings.csv --json").json["preview"][0]["value"] == ratings.rating[0]
    factorcd("ingest ratings.csv --out data.zarr")
    assert factorcd("info data.zarr --json").json["entries"] == len(ratings)
    factorcd(FIT)
    assert factorcd("info model.zarr --verify --json").json["settings"]["l2"] == 5
    assert "completion" in factorcd("info model.zarr").out
    chunk = next(Path("model.zarr/factor_1").glob("c.*"))
    chunk.write_bytes(chunk.read_bytes()[:-1])
    outcome = factorcd("info model.zarr --verify")
    assert outcome.status == 2
    assert "factor_1" in outcome.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT.replace("ratings.csv", "absent.csv"), "absent.csv"),
        (FIT.replace("ratings.csv", "empty.csv"), "empty"),
        (FIT.replace("ratings.csv", "infinite.csv"), "infinite"),
        (f"{FIT} --value stars", "stars"),
        (f"{FIT} --rank 0", "rank is 0"),
        (f"{FIT} --rank many", "rank is 'many'"),
        (f"{FIT} --alpha 3", "a setting of implicit"),
        (f"{FIT} --update blok", "'block'"),
        (f"{FIT} --init randm", "auto, random, svd"),
        (f"{FIT} --holdout 20", "between 0 and 1"),
        (f"{FIT} --max-iters 3", "nearest is --max-iter"),
        (f"{FIT} --memory lots", "lots"),
        (f"{FIT} --workers 0", "workers is 0"),
        (f"{FIT} --out .", "other files"),
        ("fit ratings.csv --model mf --rank 2", "--out"),
        ("fit ratings.csv", "--model"),
        ("recommend ratings.csv", "not a factorcd store"),
        ("info absent.csv", "absent.csv"),
        ("demo --out .", "other files"),
        ("run absent.toml", "absent.toml"),
        ("fitt", "fit"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(factorcd, line, message):
    Path("empty.csv").touch()
    Path("infinite.csv").write_text("user,item,rating\n1,1,inf\n1,2,3\n2,1,3\n")
    before = sorted(os.listdir())
    status, out, err = factorcd(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert sorted(os.listdir()) == before
