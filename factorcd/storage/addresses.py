"""From a user's path or URL to its `Location`."""

import os

from ..errors import InputError
from .location import Local, Location


def locate(path: str | os.PathLike[str] | Location) -> Location:
    if isinstance(path, Location):
        return path
    address = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not address or not isinstance(address, str):
        raise InputError(f"{path!r} is not a path. Give a folder, or an s3://, gs:// or az:// URL.")
    address = address.removeprefix("file://")
    if "://" not in address:
        return Local.at(os.path.abspath(os.path.expanduser(address)))
    from .remote import Remote, checked_url

    return Remote.at(checked_url(address))
