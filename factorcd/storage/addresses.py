"""From a user's path or URL to its `Location`."""

import os
import re

from ..errors import InputError
from .location import Local, Location


def locate(path: str | os.PathLike[str] | Location) -> Location:
    if isinstance(path, Location):
        return path
    address = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not address or not isinstance(address, str):
        raise InputError(f"{path!r} is not a path. Give a folder, or an s3://, gs:// or az:// URL.")
    if address.startswith("file://"):
        address = _file_path(address.removeprefix("file://"))
    if "://" not in address:
        return Local.at(os.path.abspath(os.path.expanduser(address)))
    from .remote import Remote, checked_url

    return Remote.at(checked_url(address))


def _file_path(rest: str) -> str:
    """The path of a file URL. A name that exists with its % as written is not decoded."""
    from urllib.request import url2pathname

    rest = rest.removeprefix("localhost") if rest.startswith("localhost/") else rest
    written = re.match(r"[^%]*%[^/]*", rest)
    return rest if written and os.path.exists(written[0]) else url2pathname(rest)
