"""Variables of NetCDF and Zarr by the CF conventions: packed numbers, missing cells and times."""

import base64
from typing import Any

import numpy as np

from .failures import library

RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_CODING = ("scale_factor", "add_offset", "missing_value", "_FillValue", "_Unsigned")
# What NetCDF leaves in cells that were never written. Any byte may be data.
_UNWRITTEN = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "f4": 15 * 2.0**119, "f8": 15 * 2.0**119,
              "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}  # fmt: skip


def decoded(dataset: Any) -> Any:
    """Times that no date can hold, as in a calendar without leap years, stay the numbers that they are."""
    import xarray

    try:
        return xarray.decode_cf(dataset, decode_timedelta=False)
    except (ValueError, OverflowError, ImportError):
        return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def zarr_coding(array: Any) -> dict[str, Any]:
    """The attributes by which xarray would read a Zarr array's numbers as other numbers."""
    coding = {key: array.attrs[key] for key in _CODING if key in array.attrs}
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        coding["_FillValue"] = array.metadata.fill_value
    elif isinstance(fill := coding.get("_FillValue"), str):
        coding["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    return {key: value for key, value in coding.items() if value is not None and value == value}


def unpacked(attrs: dict[str, Any], raw: np.ndarray) -> np.ndarray:
    coding = {key: attrs[key] for key in _CODING if key in attrs}
    box = library("xarray", "packed numbers").DataArray(raw, attrs=coding).to_dataset(name="box")
    values = decoded(box)["box"].values
    return values.astype(np.promote_types(values.dtype, np.float32))


def netcdf_numbers(attrs: dict[str, Any], raw: np.ndarray) -> np.ndarray:
    """Unwritten and invalid cells are missing too, as the netCDF4 library has it."""
    values = unpacked(attrs, raw)
    if "_FillValue" not in attrs:
        values[raw == _UNWRITTEN.get(raw.dtype.str[1:], np.nan)] = np.nan
    ends = attrs.get("valid_min"), attrs.get("valid_max")
    low, high = attrs["valid_range"] if np.size(attrs.get("valid_range", ())) == 2 else ends
    dtype = raw.dtype.str.replace("i", "u" if str(attrs.get("_Unsigned")).lower() == "true" else "i")
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if isinstance(limit, np.floating | float) and raw.dtype.kind != "f":  # so it is meant unpacked
            values[beyond(values, limit)] = np.nan
        elif isinstance(limit, np.number | int | float):
            same = np.asarray(limit).itemsize == raw.itemsize
            values[beyond(raw.astype(dtype), np.asarray(limit).astype(dtype) if same else limit)] = np.nan
    return values
