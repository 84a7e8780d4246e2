"""Where the examples find their data. README.md lists the files and credits them."""

import os
import sys
from pathlib import Path


def find(name, source):
    """The file `name` in the folder FACTORCD_DATA, or an exit that says what is needed."""
    folder = os.environ.get("FACTORCD_DATA")
    if not (folder and Path(folder, name).is_file()):
        found = f"It is not in {folder}" if folder else "FACTORCD_DATA is not set"
        sys.exit(
            f"This example needs {name} from {source}. {found}.\n"
            "Set FACTORCD_DATA to a folder that holds that path."
        )
    return Path(folder, name)
