"""A job's folder: the steps that it has done, each under a digest of its inputs, and its current outputs.

current -> steps/export-…     the last outputs that passed; the link is swapped in one step
steps/NAME-DIGEST/            a step's files, and .done once it has finished
"""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from .. import __version__
from ..errors import StoreError, log
from ..storage.addresses import locate
from ..storage.litter import contents

_MARK, _DONE = ".factorcd-job", ".done"


class Done(NamedTuple):
    folder: Path
    result: Any


@contextlib.contextmanager
def open_ledger(folder: Path) -> Iterator["Ledger"]:
    """Claim the folder for one run."""
    if folder.exists() and not (folder / _MARK).exists() and (folder.is_file() or contents(locate(folder))):
        raise StoreError(f"{folder} holds other files. Nothing was changed. Give output.path a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    try:
        claim = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise StoreError(
            f"Another run is at work in {folder}. Let it finish, or give another path."
        ) from None
    with claim:
        yield Ledger(folder)


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.current, self._steps = folder / "current", folder / "steps"
        if self.current.exists() and not self.current.is_symlink():
            raise StoreError(
                f"{self.current} is no longer a link, as after a copy. Move it away, and run again."
            )
        self.outcomes: dict[str, str] = {}
        self._wanted = {self.current.resolve().name}  # a reader of the last outputs survives the next swap

    def step(self, name: str, inputs: object, work: Callable[[Path], Any]) -> Done:
        """Do `work` in its own folder, unless a run with the same `inputs` did. Its result is plain JSON.

        What an unfinished step left stays in that folder, so that a fit resumes.
        """
        text = json.dumps([__version__, inputs], sort_keys=True, default=str)
        folder = self._steps / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        self._wanted.add(folder.name)
        with contextlib.suppress(OSError, ValueError, KeyError):
            done = json.loads((folder / _DONE).read_text())
            if all((folder / file).exists() for file in done["files"]):
                log.info(f"{name}: unchanged, skipped")
                self.outcomes[name] = "skipped"
                return Done(folder, done["result"])
        log.info(f"{name}: running")
        folder.mkdir(parents=True, exist_ok=True)
        result = work(folder)
        text = json.dumps({"files": sorted(os.listdir(folder)), "result": result})
        (folder / _DONE).write_text(text)
        self.outcomes[name] = "ran"
        return Done(folder, json.loads(text)["result"])

    def published(self) -> Any:
        """The result of the step that made the current outputs, if there are any."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            return json.loads((self.current / _DONE).read_text())["result"]

    def publish(self, folder: Path) -> None:
        draft = self.current.with_name(".current")
        draft.unlink(missing_ok=True)
        draft.symlink_to(folder.relative_to(draft.parent), target_is_directory=True)
        os.replace(draft, self.current)

    def prune(self) -> None:
        """Delete the steps of earlier runs."""
        for folder in self._steps.iterdir():
            if folder.name not in self._wanted:
                with contextlib.suppress(OSError):
                    (folder / _DONE).unlink()  # first, so that half a step never passes for a whole one
                shutil.rmtree(folder, ignore_errors=True)
