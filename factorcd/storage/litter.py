"""What desktops, file systems and version control leave in a folder that its owner takes for empty."""

import re

from .location import Location

_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|\.fseventsd|\.Spotlight-V100|\.Trash(es|-\d+)|Icon\r"
    r"|Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information"
    r"|\.directory|lost\+found|\.nfs[0-9a-f]+|\.ipynb_checkpoints|\.gitkeep|\.keep|\.gitignore",
    re.IGNORECASE,
)


def is_litter(name: str) -> bool:
    return bool(_LITTER.fullmatch(name))


def contents(folder: Location) -> list[str]:
    """The names in the folder, without litter. That is passed over, and never deleted."""
    return [name for name in folder.names() if not is_litter(name)]
