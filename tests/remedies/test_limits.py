"""Messages about limits and about the machine. Limits are lowered, so that small files pass them."""

import gzip
import os
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import factorcd as fcd
from factorcd.analysis import core
from factorcd.readers import limits
from factorcd.runtime.workspace import workspace
from tests.data.plain_cells import as_array
from tests.remedies.following import MATRIX, RATINGS, TENSOR, U, V, message_of, quietly, written
from tests.storage.s3_mock import URL, serving


def read(source, **options):
    return as_array(quietly(fcd.ingest, source, dtype=float, **options)._cells)


def test_what_is_too_large_to_read_whole_is_read_in_pieces(monkeypatch):
    monkeypatch.setattr(limits, "WHOLE_BYTES", 100)
    np.savez_compressed("a.npz", MATRIX)
    assert "Save it as Parquet, Zarr or .npy" in message_of(fcd.ingest, "a.npz")
    np.save("a.npy", MATRIX)
    pd.DataFrame(MATRIX).add_prefix("c").to_parquet("a.parquet")
    np.testing.assert_array_equal(read("a.npy"), MATRIX)
    np.testing.assert_array_equal(read("a.parquet", layout="wide"), MATRIX)


def test_a_table_of_too_many_columns_is_transposed(monkeypatch):
    monkeypatch.setattr(limits, "COLUMNS", 10)
    np.savetxt("a.csv", MATRIX.T, delimiter=",")
    assert "save it transposed" in message_of(fcd.ingest, "a.csv", layout="wide")
    np.savetxt("a.csv", MATRIX, delimiter=",")
    np.testing.assert_array_equal(read("a.csv", layout="wide"), MATRIX)


def test_a_file_that_unpacks_too_far_is_unpacked_by_hand(monkeypatch):
    monkeypatch.setattr(limits, "UNPACK_FREE", 0)
    monkeypatch.setattr(limits, "UNPACK_RATIO", 2)
    text = Path("ratings.csv").read_bytes() + b"100,201,1\n" * 1000
    assert "unpack it yourself" in message_of(fcd.ingest, written("a.csv.gz", gzip.compress(text)))
    assert quietly(fcd.ingest, written("a.csv", text)).nnz == len(RATINGS) + 1000


def test_indices_that_are_ids_go_in_a_long_table():
    huge = sp.coo_array(([1.0, 2], ([0, 2**40], [0, 1])))
    scipy.io.mmwrite("a.mtx", huge)
    for source in (huge, "a.mtx"):
        assert "save it as a long table" in message_of(fcd.ingest, source)
    assert quietly(fcd.ingest, {"user": huge.row, "item": huge.col, "rating": huge.data}).shape == (2, 2)


def test_a_folder_in_the_way_of_a_factor_is_moved():
    model = fcd.MF(2, max_iter=3, tol=0, random_state=0)

    def interrupt(row):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        model.fit(MATRIX, store="model", callback=interrupt)
    written("model/factor_0/notes.txt", "mine")
    assert "is in the way. Move it" in message_of(model.fit, MATRIX, store="model")
    os.rename("model/factor_0", "mine")
    assert quietly(model.fit, MATRIX, store="model").n_iter_ == 3


def test_a_temporary_folder_that_cannot_be_made_is_put_elsewhere(monkeypatch, tmp_path):
    def spill():
        with workspace() as work:
            return work.scratch(None).put(MATRIX)().copy()

    monkeypatch.setattr(tempfile, "tempdir", "ratings.csv")
    assert "Set TMPDIR" in message_of(spill)
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    np.testing.assert_array_equal(spill(), MATRIX)


def test_masked_or_faint_input_of_a_linear_model_is_filled_or_rescaled():
    X, y, fit = MATRIX[:, :2], MATRIX[:, 0], fcd.linear.LeastSquares().fit
    weights = np.ma.masked_less(np.arange(12.0), 2)
    assert "sample_weight.filled(0)" in message_of(fit, X, y, sample_weight=weights)
    np.testing.assert_allclose(quietly(fit, X, y, sample_weight=weights.filled(0)).coef_, [1, 0], atol=1e-6)
    assert "Rescale it" in message_of(fit, X * 1e-200, y)
    np.testing.assert_allclose(quietly(fit, X, y).coef_, [1, 0], atol=1e-6)


def test_line_endings_that_make_one_long_line_are_mended(monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 2**21)
    rows = ["user,item,rating", *["100,201,1"] * 500_000]
    with pytest.raises(fcd.FactorCDError, match="its line endings"):
        fcd.ingest(written("a.csv", "\n".join(rows[:9]) + "\n" + " ".join(rows[9:])))
    assert quietly(fcd.ingest, written("a.csv", "\n".join(rows))).nnz == 500_000


def test_a_pandas_store_is_saved_as_parquet():
    with h5py.File("a.h5", "w") as file:
        file.attrs["PYTABLES_FORMAT_VERSION"] = "2.1"
        file.create_group("table").attrs["pandas_type"] = "frame"
    assert "Save its table as Parquet" in message_of(fcd.ingest, "a.h5")
    RATINGS.to_parquet("a.parquet")
    assert quietly(fcd.ingest, "a.parquet").nnz == len(RATINGS)


def test_a_core_too_large_to_judge_points_to_select_rank(monkeypatch):
    monkeypatch.setattr(core, "MOST_CORE", 7)
    model = fcd.CP(2, random_state=0).fit(TENSOR)
    assert "with select_rank" in message_of(fcd.diagnostics.core_consistency, model, TENSOR)
    assert fcd.select_rank(model, TENSOR, [1, 2, 3], starts=1).best_rank == 2


def test_an_objective_that_overflows_is_held_by_float64():
    model = fcd.MF(2, init=[1e25 * U, 1e25 * V], dtype="float32", max_iter=50, tol=0, prox=0)
    with np.errstate(all="ignore"):
        assert "use float64" in message_of(model.fit, MATRIX)
    assert model.set_params(dtype="float64").fit(MATRIX).score(MATRIX) > 0.999


def test_urls_are_written_out_and_hold_no_credentials():
    with serving() as bucket:
        bucket.objects["a.csv"] = Path("ratings.csv").read_bytes()
        assert "with no credentials or query" in message_of(fcd.ingest, f"{URL}/a.csv?key=secret")
        assert "Write it out in full" in message_of(fcd.ingest, f"{URL}/b/../a.csv")
        assert quietly(fcd.ingest, f"{URL}/a.csv").nnz == len(RATINGS)


def test_a_job_whose_link_was_copied_runs_once_that_is_moved(shell):
    job = '[input]\npath = "ratings.csv"\n[model]\nkind = "completion"\nrank = 1\n[output]\npath = "out"\n'
    written("job.toml", job)
    shell.result("run job.toml")
    shutil.copytree("out", "copy")
    shutil.rmtree("out")
    os.rename("copy", "out")
    assert "Move it away" in shell.message("run job.toml")
    os.rename("out/current", "copied")
    shell.result("run job.toml")
    assert Path("out/current").is_symlink()
