"""Public data sets and format samples, against each format's own reader."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from factorcd.errors import InputError
from tests.readers.reading import array_of, labels_of, rows_of, source_of


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ml-latest-small/ratings.csv", {}),
        ("movietweetings/ratings.dat", {"sep": ":", "header": None, "usecols": [0, 2, 4], "dtype": {2: str}}),
        ("lastfm/user_artists.dat", {"sep": "\t"}),
        ("lastfm/user_taggedartists.dat.gz", {"sep": "\t"}),
    ],
)
def test_tables(real_data, name, settings):
    expected = pd.read_csv(real_data / name, **settings).iloc[:, :3]
    assert rows_of(real_data / name) == list(expected.itertuples(index=False, name=None))


def test_matrix_market(real_data):
    for path in [*(real_data / "formats/mtx").glob("*.mtx"), real_data / "bbc/bbc.mtx.gz"]:
        expected = io.mmread(path, spmatrix=False)
        if expected.dtype.kind == "c":
            with pytest.raises(InputError, match="is complex"):
                source_of(path)
        elif sparse.issparse(expected):
            found = source_of(path).array
            assert found.shape == expected.shape
            np.testing.assert_array_equal([*found.coords, found.data], [*expected.coords, expected.data])
        else:
            np.testing.assert_array_equal(array_of(source_of(path)), expected)


@pytest.mark.parametrize(
    ("name", "skip", "base", "shape"),
    [("3d_7", 2, 1, (4, 4, 3)), ("4d_3_16", 0, 1, (3, 3, 3, 3)), ("small", 0, 1, (2, 3, 2)),
     ("small4", 0, 1, (2, 2, 3, 3)), ("small4_zeroidx", 0, 0, (3, 3, 4, 3)), ("sptensor", 4, 1, (5, 4, 3))],
)  # fmt: skip
def test_tns(real_data, name, skip, base, shape):
    path = real_data / f"formats/tns/{name}.tns"
    found, lines = source_of(path).array, np.loadtxt(path, skiprows=skip)
    assert found.shape == shape
    np.testing.assert_array_equal(np.column_stack([*(at + base for at in found.coords), found.data]), lines)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tensor", "sptensor"])
def test_tensor_toolbox_files(real_data, name):
    path = real_data / f"formats/tns/{name}.tns"
    expected = pytest.importorskip("pyttb").import_data(str(path))
    np.testing.assert_array_equal(array_of(source_of(path)), expected.full().data)


@pytest.mark.parametrize(
    ("name", "key", "option"), [("amino/amino.mat", "X", "X"), ("metro/hangzhou_metro.mat", "tensor", None)]
)
def test_matlab(real_data, name, key, option):
    np.testing.assert_array_equal(
        array_of(source_of(real_data / name, array=option)), io.loadmat(real_data / name)[key]
    )


def test_10x(real_data):
    folder = real_data / "10x"
    source = source_of(folder)
    np.testing.assert_array_equal(
        array_of(source), io.mmread(folder / "matrix.mtx.gz", spmatrix=False).toarray().T
    )
    names = [
        pd.read_csv(folder / f"{name}.tsv.gz", sep="\t", header=None)[0] for name in ("barcodes", "features")
    ]
    assert labels_of(source) == [column.tolist() for column in names]
