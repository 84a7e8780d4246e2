"""Zarr 2 and 3 arrays that other programs wrote, as input."""

from typing import Any

from ..errors import InputError
from .location import Location


def is_zarr(location: Location) -> bool:
    return any((location / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(location: Location) -> Any:
    """The `zarr.Array` or `zarr.Group` there, read-only."""
    import zarr

    if not is_zarr(location):
        raise InputError(f"{location} is not a Zarr array or group. Check the path.")
    try:
        if not location.remote:
            return zarr.open(store=zarr.storage.LocalStore(location.address, read_only=True), mode="r")
        from .remote import Remote

        assert isinstance(location, Remote)
        store = zarr.storage.ObjectStore(location.bucket, read_only=True)
        return zarr.open(store=store, path=location.key, mode="r")
    except (ValueError, KeyError, TypeError, OSError) as error:
        raise InputError(
            f"Zarr cannot open {location}: {error}. Check that its metadata is whole."
        ) from error
