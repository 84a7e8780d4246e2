"""Binary files and folders as other programs leave them: read rightly, or refused for the true reason."""

import datetime
import gzip
import io
import shutil
import struct
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import zarr
from scipy import sparse

import factorcd as fcd
from factorcd.errors import InputError
from factorcd.readers import columnar
from tests.readers.reading import array_of, labels_of, rows_of, source_of, times_of

MATRIX = np.arange(12.0).reshape(3, 4) % 5
CELLS, GENES = ["c0", "c1", "c2"], ["g0", "g1", "g2", "g3"]
LONG = pd.DataFrame({"user": [1, 1, 2], "item": ["a", "b", "a"], "rating": [3.0, 4, 5]})
ROWS = list(LONG.itertuples(index=False, name=None))


@pytest.fixture
def hdf5(tmp_path):
    def write(name, **datasets):
        with pytest.importorskip("h5py").File(tmp_path / name, "w") as file:
            for key, cells in datasets.items():
                file[key] = np.array(cells, "S") if isinstance(cells, list) else cells
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", ["parquet", "feather"])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(101, 104),
        pd.RangeIndex(30, 0, -10, name="nm"),
        pd.MultiIndex.from_product([[2020], [1, 2, 3]], names=["year", "month"]),
        pd.MultiIndex.from_product([["a"], [1, 2, 3]]),
    ],
)
def test_a_stored_frame_has_the_labels_of_the_frame(tmp_path, monkeypatch, form, index):
    monkeypatch.setattr(columnar, "_PART_CELLS", 1)
    frame = pd.DataFrame(MATRIX, index, GENES)
    getattr(frame, f"to_{form}")(
        tmp_path / "a", **{"row_group_size" if form == "parquet" else "chunksize": 2}
    )
    source = source_of(tmp_path / "a", "wide")
    np.testing.assert_array_equal(array_of(source), MATRIX)
    assert labels_of(source) == labels_of(source_of(frame, "wide"))


def test_ranges_in_parts_beside_labels_and_as_ids(tmp_path):
    frame = pd.DataFrame(MATRIX, pd.RangeIndex(7, 10), GENES)
    frame[:1].to_parquet(tmp_path / "part0")
    frame[1:].to_parquet(tmp_path / "part1")
    assert labels_of(source_of(tmp_path / "part*", "wide"))[0] == [7, 8, 9]
    frame.assign(cell=CELLS)[["cell", *GENES]].to_parquet(tmp_path / "a")
    assert labels_of(source_of(tmp_path / "a", "wide")) == [CELLS, GENES]
    LONG.drop(columns="user").set_axis(pd.RangeIndex(5, 8, name="user")).to_parquet(tmp_path / "b")
    assert rows_of(tmp_path / "b") == [(5, "a", 3), (6, "b", 4), (7, "a", 5)]
    LONG.set_axis(["a", "b", "v"], axis=1).rename_axis("rowid").to_parquet(tmp_path / "c")
    assert rows_of(tmp_path / "c") == ROWS
    assert rows_of(tmp_path / "c", ids=["rowid", "b"], value="v")[2] == (2, "a", 5)


def test_times_of_96_bits_reach_the_year_9999(tmp_path):
    end = datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC)
    table = pa.table({"user": [1], "item": [2], "time": pa.array([end], pa.timestamp("us"))})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    assert times_of(tmp_path / "a").tolist() == [end.timestamp()]


@pytest.mark.parametrize("way", ["", "/*/*.parquet", "/day=1/*", "/**/*.parquet"])
@pytest.mark.parametrize(
    ("mark", "kind"), [("_delta_log/0.json", "Delta Lake"), ("_UNFINISHED", "not written to its end")]
)
def test_a_folder_whose_files_are_not_the_table(saved, tmp_path, way, mark, kind):
    part = saved(LONG.to_parquet(), "table/day=1/part.parquet")
    saved("{}", f"table/{mark}")
    with pytest.raises(InputError, match=kind):
        source_of(f"{tmp_path}/table{way}")
    assert rows_of(part) == ROWS


@pytest.mark.parametrize("way", ["", "/**/*", "/**/*.parquet", "/*"])
def test_what_jobs_leave_beside_their_parts(saved, tmp_path, way):
    for name in ("part.parquet", "_temporary/0/task/part.parquet", "_metadata", "_common_metadata"):
        saved(LONG.to_parquet(), f"table/{name}")
    assert rows_of(f"{tmp_path}/table{way}") == ROWS


def test_file_urls_and_windows_paths(saved):
    for name in ("my data/é 1.csv", "100%20sure/a.csv"):
        path = saved(LONG.to_csv(index=False), name)
        assert rows_of(path.as_uri()) == rows_of(f"file://{path}") == ROWS
    assert columnar.partition_keys(["year=2024\\town=a\\part.parquet"]) == [{"year": 2024, "town": "a"}]


def test_merged_cells_stand_in_each_of_their_rows(tmp_path):
    LONG.set_index(["user", "item"]).to_excel(tmp_path / "a.xlsx")
    assert rows_of(tmp_path / "a.xlsx") == ROWS
    LONG.assign(user=[1, None, 2]).to_excel(tmp_path / "b.xlsx", index=False)
    assert rows_of(tmp_path / "b.xlsx") == ROWS[::2]


def test_a_strict_workbook(tmp_path):
    LONG.to_excel(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as plain, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as strict:
        for name in plain.namelist():
            text = plain.read(name).replace(
                b"schemas.openxmlformats.org/officeDocument/2006", b"@/officeDocument"
            )
            strict.writestr(name, text.replace(b"@/", b"purl.oclc.org/ooxml/"))
    with pytest.raises(InputError, match="Strict Open XML"):
        source_of(tmp_path / "b.xlsx")


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "R data"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "R data"),
        (b"CDF\x05\0\0\0\0", "CDF-5"),
        (b"Obj\x01\x04", "Avro"),
    ],
)
def test_foreign_formats_are_named(saved, content, kind):
    with pytest.raises(InputError, match=kind):
        source_of(saved(content, "data"))


def test_a_zipped_zarr_store(tmp_path):
    zarr.create_array(tmp_path / "a", data=MATRIX, chunks=(2, 2))
    packed = shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a")
    with pytest.raises(InputError, match="zipped Zarr store"):
        source_of(packed)


def matlab(**variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


def matlab_object():
    """A `string` as MATLAB saves one: an opaque variable, and the nameless workspace that holds its text."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def array(kind, name, *rest):
        flags = element(6, struct.pack("<II", kind, 0))
        return element(14, flags + b"".join((*name, *rest)))

    numbers = array(9, [element(5, struct.pack("<ii", 1, 64)), element(1, b"")], element(2, bytes(64)))
    return array(17, [element(1, text) for text in (b"note", b"MCOS", b"string")], numbers) + numbers


def test_matlab_s_objects_and_structs(saved):
    for content in (matlab(X=MATRIX) + matlab_object(), matlab() + matlab_object() + matlab(X=MATRIX)[128:]):
        np.testing.assert_array_equal(array_of(source_of(saved(content, "a.mat"))), MATRIX)
    with pytest.raises(InputError, match="holds no numeric array"):
        source_of(saved(matlab() + matlab_object(), "a.mat"))
    with pytest.raises(InputError, match=r"s \(struct\).*-struct"):
        source_of(saved(matlab(s={"X": MATRIX}, axis=np.arange(4)), "a.mat"))


def test_loom(hdf5):
    more = {"col_attrs/CellID": CELLS, "row_attrs/Gene": GENES, "layers/spliced": 2 * MATRIX.T}
    for array, scale in ((None, 1), ("layers/spliced", 2)):
        source = source_of(hdf5("a.loom", matrix=MATRIX.T, **more), array=array)
        np.testing.assert_array_equal(array_of(source), scale * MATRIX)
        assert labels_of(source) == [CELLS, GENES]


def test_anndata_before_it_had_a_version(hdf5):
    obs, var = (np.array([(id, 1) for id in ids], [("index", "S2"), ("n", int)]) for ids in (CELLS, GENES))
    source = source_of(hdf5("a.h5ad", X=MATRIX, obs=obs, var=var))
    np.testing.assert_array_equal(array_of(source), MATRIX)
    assert labels_of(source) == [CELLS, GENES]


def test_its_sparse_form(hdf5):
    anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    obs, var = (np.array([(id,) for id in ids], [("index", "S2")]) for ids in (CELLS, GENES))
    with h5py.File(path := hdf5("a.h5ad", obs=obs, var=var, **compressed("X")), "r+") as file:
        del file["X/shape"], file["X/barcodes"]
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=MATRIX.shape)
    with pytest.warns(anndata.OldFormatWarning):
        np.testing.assert_array_equal(array_of(source_of(path)), anndata.read_h5ad(path).X.toarray())


def compressed(group, **more):
    counts = sparse.csr_array(MATRIX)
    parts = {part: getattr(counts, part) for part in ("data", "indices", "indptr")}
    return {
        f"{group}/{key}": part for key, part in (parts | more | {"shape": (4, 3), "barcodes": CELLS}).items()
    }


def test_cell_ranger_2(hdf5):
    source = source_of(hdf5("a.h5", **compressed("GRCh38", genes=GENES)))
    np.testing.assert_array_equal(array_of(source), MATRIX)
    assert labels_of(source) == [CELLS, GENES]
    both = hdf5("b.h5", **compressed("hg19", genes=GENES), **compressed("mm10", genes=GENES[::-1]))
    with pytest.raises(InputError, match=r"'hg19'.*'mm10'.*array='hg19'"):
        source_of(both)
    assert labels_of(source_of(both, array="mm10"))[1] == GENES[::-1]


@pytest.mark.parametrize("form", ["h5", "folder"])
def test_10x_gives_genes_alone(hdf5, saved, form):
    kinds = ["Gene Expression", "Antibody Capture", "Gene Expression", "Peaks"]
    path = hdf5("a.h5", **compressed("matrix", **{"features/id": GENES, "features/feature_type": kinds}))
    if form == "folder":
        saved(
            "".join(f"{gene}\tname\t{kind}\n" for gene, kind in zip(GENES, kinds, strict=True)),
            "x/features.tsv",
        )
        path = saved("\n".join(CELLS), "x/barcodes.tsv").parent
        scipy.io.mmwrite(path / "matrix.mtx", sparse.coo_array(MATRIX.T))
    for array, columns in ((None, [0, 2]), ("Peaks", [3]), ("all", [0, 1, 2, 3])):
        source = source_of(path, array=array)
        np.testing.assert_array_equal(array_of(source), MATRIX[:, columns])
        assert labels_of(source)[1] == [GENES[column] for column in columns]
    assert "Gene Expression alone, without Antibody Capture (1 features)" in source_of(path).describe()


def netcdf(path, engine, cells, coords=None, **attrs):
    array = pytest.importorskip("xarray").DataArray(cells, coords, ("time", "x"), "v", attrs)
    array.to_netcdf(path, engine=engine, encoding={"v": {"_FillValue": None}})
    return path


NAN = np.nan


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("dtype", "cells", "attrs", "right"),
    [
        ("f4", [1, 9.969209968386869e36, 3], {}, [1, NAN, 3]),
        ("f8", [1, 9.969209968386869e36, 3], {"missing_value": 3.0}, [1, NAN, NAN]),
        ("i2", [1, -32767, 3], {"scale_factor": 0.5}, [0.5, NAN, 1.5]),
        ("i4", [1, -2147483647, 3], {}, [1, NAN, 3]),
        ("i1", [1, -127, 3], {}, [1, -127, 3]),
        ("f4", [1, 2, 3], {"valid_range": np.float32([1.5, 2])}, [NAN, 2, NAN]),
        ("i2", [1, 2, 3], {"valid_min": np.int16(2), "scale_factor": 10.0}, [NAN, 20, 30]),
        ("i2", [1, 2, 3], {"valid_range": np.float32([5, 25]), "scale_factor": 10.0}, [10, 20, NAN]),
        ("f4", [1, 2, 3], {"valid_range": "0, 50"}, [1, 2, 3]),
        ("i1", [1, -6, -2], {"valid_max": np.int8(-6), "_Unsigned": "true"}, [1, 250, NAN]),
    ],
)
def test_netcdf_s_unwritten_and_invalid_cells(tmp_path, engine, dtype, cells, attrs, right):
    path = netcdf(tmp_path / "a.nc", engine, np.array([cells, cells], dtype), **attrs)
    np.testing.assert_array_equal(array_of(source_of(path)), [right, right])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    "attrs", [{"units": "days since 2000-01-01", "calendar": "noleap"}, {"units": "months since 1960-01-01"}]
)
def test_times_that_are_no_dates(tmp_path, engine, attrs):
    data = fcd.ingest(netcdf(tmp_path / "a.nc", engine, MATRIX, {"time": ("time", [0, 1, 2], attrs)}))
    assert data.shape == MATRIX.shape and len(set(data.ids[0])) == 3


def test_netcdf_groups(tmp_path):
    xarray, path = pytest.importorskip("xarray"), tmp_path / "a.nc"
    xarray.Dataset(coords={"x": GENES}).to_netcdf(path, engine="h5netcdf")
    xarray.Dataset({"v": (("t", "x"), MATRIX)}, {"t": CELLS}).to_netcdf(
        path, "a", group="a/b", engine="h5netcdf"
    )
    np.testing.assert_array_equal(array_of(source := source_of(path)), MATRIX)
    assert labels_of(source) == [CELLS, GENES]
    xarray.Dataset({"v": (("s", "x"), -MATRIX)}).to_netcdf(path, "a", group="c", engine="h5netcdf")
    with pytest.raises(InputError, match=r"'a/b/v'.*'c/v'"):
        source_of(path)
    np.testing.assert_array_equal(array_of(source_of(path, array="c/v")), -MATRIX)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{"dtype": "int16", "scale_factor": 0.5, "add_offset": 3, "_FillValue": -99}, {"_FillValue": -9.5}, {}],
)
def test_a_zarr_variable_by_its_own_path(tmp_path, version, encoding):
    cells = np.where(MATRIX == 2, np.nan, MATRIX)
    dataset = pytest.importorskip("xarray").Dataset({"v": (("t", "x"), cells)})
    dataset.to_zarr(tmp_path / "a", zarr_format=version, encoding={"v": encoding})
    for path in (tmp_path / "a", tmp_path / "a/v"):
        np.testing.assert_array_equal(array_of(source_of(path)), cells)
