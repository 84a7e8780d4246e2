from pathlib import Path

import pytest

SELECT = "select ratings.csv --model completion --seed 0 --max-iter 10 --starts 2"


def test_a_search_and_held_out_metrics_reach_the_report(factorcd):
    found = factorcd(f"{SELECT} --ranks 1:3:2,5 --out search.zarr --json").json
    scores = {row["rank"]: row["shortfall"] for row in found["table"]}
    assert list(scores) == [1, 3, 5]
    assert found["best_rank"] == min(rank for rank in scores if scores[rank] <= 0.002)
    again = factorcd(f"{SELECT} --ranks 1,3,5 --out search.zarr")
    assert "holds 6 trials" in again.err and "start 1" not in again.err and f"{scores[3]:.4g}" in again.out

    factorcd("split ratings.csv --out sides")
    factorcd("fit sides/train.zarr --model completion --rank 3 --max-iter 10 --out model.zarr")
    metrics = factorcd("evaluate model.zarr sides/test.zarr --json").json
    out = factorcd("report model.zarr --test sides/test.zarr --search search.zarr --json").json["report"]
    html = Path(out).read_text("utf-8")
    assert f"<td>{metrics['rmse']:.4g}</td><td>{metrics['baseline_rmse']:.4g} (biases alone)" in html
    assert f"<mark>{found['best_rank']}</mark>" in html


@pytest.mark.parametrize("ranks", ["5:2", "0:3", "2-12", "a", "2:", "1:9:0", ",", "2.5"])
def test_malformed_ranks_name_the_remedy(factorcd, ranks):
    outcome = factorcd(f"{SELECT} --ranks {ranks}")
    assert outcome.status == 2 and "such as 2:12" in outcome.err


@pytest.mark.parametrize(
    ("flags", "metric", "label"),
    [
        ("--model cp --absent missing --loss poisson --l2 0.1", "deviance", "Held-out Poisson deviance"),
        ("--model completion --loss huber", "huber", "Held-out Huber loss"),
    ],
)
def test_the_commands_judge_by_the_model_s_own_loss(factorcd, flags, metric, label):
    factorcd("split ratings.csv --out sides")
    fitted = factorcd(f"fit sides/train.zarr {flags} --rank 1 --seed 0 --out model.zarr --json").json
    metrics = factorcd("evaluate model.zarr sides/test.zarr --json").json
    assert 0 < metrics[metric] < 1.5 * metrics[f"baseline_{metric}"]
    out = factorcd("report model.zarr --test sides/test.zarr --data sides/train.zarr --json").json["report"]
    html = Path(out).read_text("utf-8")
    assert f"<td>{label}</td><td>{metrics[metric]:.4g}</td>" in html
    assert ("threshold" in fitted) == ("The fit discounted" in html) == (metric == "huber")
