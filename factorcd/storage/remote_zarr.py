"""Other programs' Zarr arrays in object stores."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

import zarr

from .location import Location
from .remote import Remote


def open_remote_zarr(location: Location) -> Any:
    assert isinstance(location, Remote)
    remote = location

    class Objects(zarr.storage.ObjectStore):
        async def get(self, *arguments: Any, **options: Any) -> Any:
            with remote.explained("read"):  # or a failing server would pass for a damaged array
                return await super().get(*arguments, **options)

        async def list_dir(self, prefix: str) -> AsyncGenerator[str, None]:
            """Zarr's own listing fails on a folder's marker."""
            folder = remote.at(f"{remote.root}/{prefix}".rstrip("/"))
            for name in await asyncio.to_thread(folder.names):
                yield name

    return zarr.open(store=Objects(remote.bucket, read_only=True), path=remote.key, mode="r")
