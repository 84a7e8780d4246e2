"""Arrays in memory and in the field's formats."""

import gzip
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import io, sparse

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.readers import arrays
from factorcd.readers.options import ReadOptions
from tests.readers.reading import array_of, labels_of, source_of

CUBE = np.arange(60.0).reshape(3, 4, 5)
COUNTS = sparse.csr_array(np.array([[0, 1, 0], [2, 0, 3.0]]))
BOX = (slice(1, 3), slice(0, 4), slice(2, 4))


def assert_cube(source):
    assert source.shape == CUBE.shape
    np.testing.assert_array_equal(array_of(source), CUBE)
    np.testing.assert_array_equal(array_of(source, BOX), CUBE[BOX])


def labelled_cube():
    xarray = pytest.importorskip("xarray")
    return xarray.DataArray(
        CUBE, {"site": list("abc"), "nm": [1.5, 2, 3, 4]}, ("site", "nm", "day"), "signal"
    )


def test_an_array_is_not_copied_and_imports_nothing_heavy():
    assert np.shares_memory(source_of(CUBE).block(BOX)(), CUBE)
    code = (
        "import sys, numpy; from factorcd.readers.opening import *;"
        "open_source(numpy.eye(2), ReadOptions(), 'wide'); import factorcd.readers.formats; "
        "print(*{'pyarrow', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_masked_cells_become_nan():
    masked = np.ma.masked_equal([[1, -999], [3, 4]], -999)
    for given in (masked, da.from_array(masked, 1, asarray=False)):
        np.testing.assert_array_equal(array_of(source_of(given)), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.eye(2) * 1j, "Complex"),
        (COUNTS * 1j, "Complex"),
        (np.ones(3), "Reshape"),
        (pd.Series([1, 2]), "Reshape"),
        (np.ones((3, 0)), "empty"),
        (pd.DataFrame(), "empty"),
        (np.array([["a", "b"]]), "Give numbers"),
        (np.array([[1, {}]]), "other than numbers"),
        ([[1, 2], [3]], "not rectangular"),
        (None, "not data"),
    ],
)
def test_what_is_no_matrix_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        source_of(given, "wide")


@pytest.mark.parametrize(
    "option",
    [
        {"layout": "tall"},
        {"ids": "a"},
        {"encoding": "rot13"},
        {"skip_rows": -1},
        {"header": "maybe"},
        {"sep": ""},
        {"index_base": 2},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} is "):
        ReadOptions(**option)


def test_lazy_arrays_in_any_chunking():
    for given in (CUBE.tolist(), da.from_array(CUBE, ((1, 2), 3, 2)), zarr.array(CUBE, chunks=(2, 3, 2))):
        assert_cube(source_of(given))
    for given in (labelled_cube(), labelled_cube().chunk(2), labelled_cube().to_dataset()):
        assert_cube(source := source_of(given))
        assert source.names == ("site", "nm", "day") and labels_of(source)[0] == list("abc")


def test_a_box_pickles_without_the_rest(tmp_path):
    big = np.random.default_rng(0).random((1000, 100))
    np.save(tmp_path / "a.npy", big)
    for given in (big, np.load(tmp_path / "a.npy", mmap_mode="r")):
        assert len(pickle.dumps(source_of(given).block((slice(0, 10),)))) < big.nbytes / 20


@pytest.mark.parametrize("array", [CUBE, np.asfortranarray(CUBE), CUBE.astype(">i2")])
def test_npy(tmp_path, saved, monkeypatch, array):
    monkeypatch.setattr(arrays, "_WINDOW", 200)
    np.save(tmp_path / "a.npy", array)
    assert_cube(source_of(tmp_path / "a.npy"))
    assert_cube(source_of(np.load(tmp_path / "a.npy", mmap_mode="r")))
    data = (tmp_path / "a.npy").read_bytes()
    assert_cube(source_of(saved(gzip.compress(data), "b.npy.gz")))
    with pytest.raises(InputError, match="cut short"):
        source_of(saved(data[:-8], "c.npy"))


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_several_arrays_are_listed(tmp_path, ending):
    path = tmp_path / f"a.{ending}"
    save = (
        (lambda **named: np.savez(path, **named))
        if ending == "npz"
        else lambda **named: io.savemat(path, named)
    )
    save(X=CUBE, axis=np.arange(3))
    assert_cube(source_of(path))
    save(X=CUBE, Y=np.eye(2))
    with pytest.raises(InputError, match=r"'X' \(3 × 4 × 5\), 'Y' \(2 × 2\).*array='X'"):
        source_of(path)
    assert_cube(source_of(path, array="X"))


def test_sparse_files(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", COUNTS)
    io.savemat(tmp_path / "a.mat", {"A": COUNTS})
    io.mmwrite(tmp_path / "a.mtx", COUNTS)
    for name in ("a.npz", "a.mat", "a.mtx"):
        np.testing.assert_array_equal(array_of(source_of(tmp_path / name)), COUNTS.toarray())
    np.savez(tmp_path / "b.npz", format="csr", shape=(1, 2), data=[1.0], indices=[99], indptr=[0, 1])
    with pytest.raises(InputError, match="indices"):
        source_of(tmp_path / "b.npz")


def test_nothing_is_unpickled(tmp_path):
    import numcodecs

    np.save(tmp_path / "a.npy", np.array([[{}, 1]], object))
    np.savez(tmp_path / "a.npz", X=np.array([[{}, 1]], object))
    pd.DataFrame(CUBE[0]).to_pickle(tmp_path / "a.pkl")
    zarr.create_array(
        tmp_path / "a.zarr", shape=(2, 2), dtype="f8", zarr_format=2, filters=[numcodecs.Pickle()]
    )
    for name in ("a.npy", "a.npz", "a.pkl", "a.zarr"):
        with pytest.raises(InputError, match=r"pickle(, which can run code|')"):
            source_of(tmp_path / name)


def test_hdf5_with_dimension_scales(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        cube = file.create_dataset("run/cube", data=CUBE, chunks=(2, 2, 2))
        file["sites"] = [b"a", b"b", b"c"]
        file["sites"].make_scale()
        cube.dims[0].attach_scale(file["sites"])
        cube.dims[0].label = "site"
    assert_cube(source := source_of(tmp_path / "a.h5"))
    assert source.names[0] == "site" and labels_of(source) == [list("abc"), None, None]


def test_matlab_hdf5_is_column_major(tmp_path):
    h5py, path, columns = pytest.importorskip("h5py"), tmp_path / "a.mat", COUNTS.tocsc()
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"], file["S/data"], file["S/ir"], file["S/jc"] = (
            CUBE.T,
            columns.data,
            columns.indices,
            columns.indptr,
        )
        file["X"].attrs["MATLAB_class"] = file["S"].attrs["MATLAB_class"] = np.bytes_("double")
        file["S"].attrs["MATLAB_sparse"] = 2
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_cube(source_of(path, array="X"))
    np.testing.assert_array_equal(array_of(source_of(path, array="S")), COUNTS.toarray())


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("form", ["scipy", "h5netcdf", 2, 3])
def test_netcdf_and_zarr_groups_are_decoded_and_labelled(tmp_path, form):
    cube, path = labelled_cube().where(lambda cube: cube != 7), tmp_path / "cube"
    encoding = {"signal": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}}
    if isinstance(form, str):
        cube.to_netcdf(path, engine=form, encoding=encoding)
    else:
        cube.to_dataset().to_zarr(path, zarr_format=form, encoding=encoding)
    source = source_of(path)
    np.testing.assert_array_equal(array_of(source), cube.values)
    assert labels_of(source) == [list("abc"), [1.5, 2, 3, 4], None]
    assert list(fcd.ingest(path).ids[0]) == list("abc")


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr(tmp_path, version):
    zarr.create_array(tmp_path / "a", data=CUBE, chunks=(2, 3, 2), zarr_format=version)
    zarr.open_group(tmp_path / "b", zarr_format=version).create_array("run/cube", data=CUBE)
    assert_cube(source_of(tmp_path / "a"))
    assert_cube(source_of(tmp_path / "b"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_anndata(tmp_path, name):
    anndata = pytest.importorskip("anndata")
    cells, genes = (pd.DataFrame(index=pd.Index(list(ids), dtype=object)) for ids in ("ab", "xyz"))
    data = anndata.AnnData(COUNTS, cells, genes, layers={"twice": 2 * COUNTS.toarray()})
    (data.write_h5ad if name == "a.h5ad" else data.write_zarr)(tmp_path / name)
    for layer, scale in ((None, 1), ("twice", 2)):
        source = source_of(tmp_path / name, array=layer)
        np.testing.assert_array_equal(array_of(source), scale * COUNTS.toarray())
        assert labels_of(source) == [list("ab"), list("xyz")]


def test_10x_hdf5(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        parts = {"data": COUNTS.data, "indices": COUNTS.indices, "indptr": COUNTS.indptr, "shape": [3, 2]}
        for key, array in {**parts, "barcodes": [b"a", b"b"], "features/id": [b"x", b"y", b"z"]}.items():
            file[f"matrix/{key}"] = array
    np.testing.assert_array_equal(array_of(source := source_of(tmp_path / "a.h5")), COUNTS.toarray())
    assert labels_of(source) == [list("ab"), list("xyz")]


def test_a_missing_library_names_the_install_command(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        source_of(saved(b"\x89HDF\r\n\x1a\n", "a.h5"))


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("1 1 2 1.5\n2 3 1 -4\n", (2, 3, 2)),
        ("# note\n0 0 1 1.5\n\n# more\n1\t2  0 -4e0", (2, 3, 2)),
        ("3\n4 4 4\n1 1 2 1.5\n2 3 1 -4\n", (4, 4, 4)),
        ("3 2\n4 4 4\n1 1 2 1.5\n2 3 1 -4\n", (4, 4, 4)),
        ("4 4 4\n1 1 2 1.5\n2 3 1 -4\n", (4, 4, 4)),
        ("sptensor\n3\n4 4 4\n2\n1 1 2 1.5\n2 3 1 -4\n", (4, 4, 4)),
    ],
)
def test_tns(saved, text, shape):
    expected = np.zeros(shape)
    expected[0, 0, 1], expected[1, 2, 0] = 1.5, -4
    np.testing.assert_array_equal(array_of(source_of(saved(text, "a.tns"))), expected)


BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mtx", BANNER + "2 2 1\n1 1 4,5\n", r"line 3 \(1 1 4,5\)"),
        ("a.mtx", BANNER + "% note\n2 2 1\n3 1 4\n", "Line 4"),
        ("a.mtx", BANNER + "2 2 99999999999\n1 1 4\n", "declares 99,999,999,999 entries, but has 1"),
        ("a.mtx", BANNER + "99999999999 2 1\n1 1 4\n", "limits"),
        ("a.mtx", BANNER.replace("coordinate", "array") + "2000000 2000000\n1\n", "declares"),
        ("a.mtx", BANNER.replace("general", "symmetric") + "2 3 1\n1 1 4\n", "cannot be"),
        ("a.mtx", BANNER.replace("real", "complex") + "2 2 1\n1 1 4 1\n", "complex"),
        ("a.mtx", BANNER + "2000000000 2000000000 1\n1 1 4\n", "for only 1 entries"),
        ("a.tns", "1 1 1 1\n1 1 1 1\n1 1 1\n", "line 3"),
        ("a.tns", "1 1 1 1\n1 -1 1 1\n", "line 2.*not an index"),
        ("a.tns", "1 1 99999999999 1\n", "limits"),
        ("a.tns", "3\n2 2 2\n1 3 1 1\n", "do not fit 2 × 2 × 2"),
        ("a.tns", "tensor\n2\n100000 100000\n1\n", "declares"),
    ],
)
def test_broken_coordinate_files(saved, name, text, cause):
    with pytest.raises(InputError, match=cause):
        source_of(saved(text, name))
