"""Models and commands that write where something lies already."""

import os

import numpy as np
import pandas as pd
import pytest

import factorcd as fcd
from factorcd.cli import main
from factorcd.jobs import samples
from factorcd.jobs.ledger import open_ledger


@pytest.fixture(scope="module")
def model():
    return fcd.Completion(2, max_iter=2, tol=0).fit(samples.ratings(50, 30))


@pytest.mark.parametrize("entries", [True, False])
@pytest.mark.parametrize("path", ["store", "link"])
def test_a_loaded_model_is_saved_over_its_own_store_again_and_again(model, tmp_path, path, entries):
    model.save(tmp_path / "store")
    (tmp_path / "link").symlink_to(tmp_path / "store")
    loaded = fcd.load(tmp_path / "store")
    for _ in range(4):
        loaded.save(tmp_path / path, overwrite=True, entries=entries)
    pd.testing.assert_frame_equal(loaded.recommend(), model.recommend())
    np.testing.assert_array_equal(fcd.load(tmp_path / "store").factors_[0], model.factors_[0])


def test_an_updated_model_is_saved_over_the_store_that_it_came_from(model, tmp_path):
    model.save(tmp_path)
    loaded = fcd.load(tmp_path).partial_fit(samples.ratings(50, 30)[:5])
    for _ in range(4):
        loaded.save(tmp_path, overwrite=True)
    pd.testing.assert_frame_equal(fcd.load(tmp_path).recommend(), loaded.recommend())


def test_a_fit_removes_the_trial_that_a_killed_command_left(model, tmp_path):
    model.save(tmp_path / "out.0123abcd.part")
    np.save(tmp_path / "a.npy", np.eye(3) + 1)
    assert main(["fit", str(tmp_path / "a.npy"), "--model=mf", "--rank=1", f"--out={tmp_path}/out"]) == 0
    assert sorted(os.listdir(tmp_path)) == ["a.npy", "out"]


def test_a_job_takes_a_folder_of_litter(tmp_path):
    (tmp_path / ".DS_Store").touch()
    with open_ledger(tmp_path) as ledger:
        assert ledger.step("sum", [], lambda folder: 3).result == 3
