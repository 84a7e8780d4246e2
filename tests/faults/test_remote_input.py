"""Every kind of input file, read from a real S3 server."""

import numpy as np
import pandas as pd
import pytest
import xarray

from factorcd.errors import InputError
from factorcd.storage.addresses import locate
from tests.readers.reading import array_of, labels_of, rows_of, source_of

pytestmark = pytest.mark.faults


def upload(folder, url):
    for path in folder.rglob("*"):
        if path.is_file():
            locate(f"{url}/{path.relative_to(folder)}").write(path.read_bytes())


def test_tables_globs_and_partitioned_folders(s3, tmp_path):
    frame = pd.DataFrame({"user": [1, 2, 2], "item": ["007", "7", "a"], "rating": [4.5, 1, 2]})
    frame[:1].to_csv(tmp_path / "part1.csv.gz", index=False)
    frame[1:].to_csv(tmp_path / "part2.csv", index=False)
    frame.to_parquet(tmp_path / "events", partition_cols=["user"])
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    upload(tmp_path, s3)
    for name in ("part*", "events", "events/", "events/*/*.parquet", "a.xlsx"):
        assert rows_of(f"{s3}/{name}") == list(frame.itertuples(index=False, name=None))
    with pytest.raises(InputError, match="does not exist"):
        source_of(f"{s3}/absent.csv")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_arrays(s3, tmp_path):
    cube = xarray.DataArray(np.arange(24.0).reshape(2, 3, 4), {"x": ["a", "b"]}, ("x", "y", "z"), "signal")
    np.save(tmp_path / "a.npy", cube.values)
    cube.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    cube.to_dataset().to_zarr(tmp_path / "a.zarr")
    upload(tmp_path, s3)
    box = (slice(1, 2), slice(0, 2))
    for name in ("a.npy", "a.nc", "a.zarr"):
        source = source_of(f"{s3}/{name}")
        np.testing.assert_array_equal(array_of(source, box), cube.values[box])
        assert labels_of(source)[0] == (None if name == "a.npy" else ["a", "b"])
