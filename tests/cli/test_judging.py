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
