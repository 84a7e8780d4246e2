"""Zarr 2 and 3 arrays that other programs wrote, as input."""

from typing import Any

from ..errors import InputError
from .location import Location
from .versions import PinnedFile


def is_zarr(location: Location) -> bool:
    return any((location / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def pin_metadata(array: Location, zarr_format: int) -> PinnedFile:
    """The file that is written anew whenever the array there is replaced."""
    return PinnedFile.of(array / ("zarr.json" if zarr_format == 3 else ".zarray"))


def open_zarr(location: Location) -> Any:
    """The `zarr.Array` or `zarr.Group` there, read-only."""
    import zarr

    if not is_zarr(location):
        raise InputError(f"{location} is not a Zarr array or group. Check the path.")
    try:
        if not location.remote:
            return zarr.open(store=zarr.storage.LocalStore(location.address, read_only=True), mode="r")
        from .remote_zarr import open_remote_zarr

        return open_remote_zarr(location)
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(
            f"Zarr cannot open {location}: {error}. Check that its metadata is whole."
        ) from error
