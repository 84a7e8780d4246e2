"""What `select_rank` and `tune` have in common beside their trials: the ranks to try, and the store."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .. import checks
from ..errors import InputError, log
from ..models.checkpointer import WORK_PER_COMMIT, refuse_differences
from ..models.estimator import Estimator
from ..models.formulation import MOST_RANK
from ..models.validation import Share
from ..modes import Modes
from ..parameters import RUNNING
from ..runners.base import Runner
from ..storage.stores import Snapshot
from ..storage.writer import Writer
from .trials import Trial


def listed_ranks(ranks: Any) -> list[int]:
    if isinstance(ranks, str | bytes) or not isinstance(ranks, Iterable):
        raise InputError(f"ranks is {ranks!r}. Give the ranks to try, such as range(2, 13) or [4, 8, 16].")
    if not (found := sorted({checks.whole("One of the ranks", rank, 1, MOST_RANK) for rank in ranks})):
        raise InputError(f"ranks is {ranks!r}, which is empty. Give some to try, such as range(2, 13).")
    return found


def defining_settings(estimator: Estimator, modes: Modes, share: Share) -> dict[str, Any]:
    """Those that a call must have to go on with a stored search."""
    stored = estimator._formulation.stored_parameters(modes)
    defining = {name: value for name, value in stored.items() if name not in ("rank", *RUNNING)}
    return {
        "model": estimator._formulation.name,
        **defining,
        "holdout": share.described(),
        "tuned ranks": None,
    }


class Search:
    """The trials so far, and their commits if there is a store."""

    def __init__(self, writer: Writer | None, about: dict[str, Any], seed: int, runner: Runner) -> None:
        self._writer, self._about, self._runner, self.seed = writer, about, runner, seed
        self._due, self._unsaved = 0.0, False
        self.trials: dict[tuple[int, int], Trial] = {}
        self.checked: dict[int, bool] = {}  # whether a rank's fit to all the cells is degenerate
        if writer and (last := writer.last):
            refuse_differences(writer.location, "a search", last.meta["about"], about, ["data", "features"])
            self.seed, self.checked = last.meta["seed"], checked_ranks(last)
            self.trials = {(each.rank, each.start): each for each in stored_trials(last)}
            log.info("%s holds %d trials of this search.", writer.location, len(self.trials))

    def add(self, trial: Trial) -> None:
        self.trials[trial.rank, trial.start], self._unsaved = trial, True
        if time.monotonic() >= self._due:
            self.commit()

    def commit(self, call: Mapping[str, Any] | None = None) -> None:
        """`call` says which trials make the result, once there is one."""
        if self._writer is None:
            return
        began, trials = time.monotonic(), self.trials.values()
        records = [each._asdict() | {"sketches": len(each.sketches)} for each in trials]
        arrays = {_name(*each[:2], mode): rows for each in trials for mode, rows in enumerate(each.sketches)}
        meta = {"about": self._about, "seed": self.seed, "trials": records, "call": call}
        meta["checked"] = list(self.checked.items())
        snapshot = self._writer.commit(meta, arrays, self._runner, final=bool(call))
        self.trials = {(each.rank, each.start): each for each in stored_trials(snapshot)}
        self._due, self._unsaved = time.monotonic() + WORK_PER_COMMIT * (time.monotonic() - began), False

    def close(self) -> None:
        if self._unsaved:
            with contextlib.suppress(Exception):  # the last commit stands, and any earlier error is the news
                self.commit()


def _name(rank: int, start: int, mode: int) -> str:
    return f"sketches/{rank}-{start}-{mode}"


def checked_ranks(snapshot: Snapshot) -> dict[int, bool]:
    return dict(snapshot.meta.get("checked", ()))


def stored_trials(snapshot: Snapshot) -> Iterator[Trial]:
    for record in snapshot.meta["trials"]:
        names = (_name(record["rank"], record["start"], mode) for mode in range(record["sketches"]))
        yield Trial(**record | {"sketches": [snapshot.arrays[name] for name in names]})
