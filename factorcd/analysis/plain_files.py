"""Results as plain files, written in pieces: factors with their ids, and arrays with their gaps filled."""

import contextlib
import json
import math
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ..data.cells import Dense
from ..data.dense import slab_cells
from ..data.writers import write_rows
from ..errors import InputError
from ..measures.scorer import Scorer
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace, workspace
from ..serving.users import PAGE, spans
from ..storage.addresses import locate
from ..storage.arrays import Loader
from ..storage.drafts import drafting, replacing_file, sync_file
from ..storage.litter import contents

_EXPORTED = re.compile(r"(factor|ids|bias|freshness)_\d+\.(parquet|csv|npy)|model\.json")


def write_factors(
    kind: str, fitted: Fitted, out: str | os.PathLike[str], format: str, memory: str | float | None
) -> list[Path]:
    """The files that `export` describes."""
    if "://" in str(out):
        raise InputError(f"An export goes to a local folder, and {out} is a URL. Give a path.")
    folder = Path(out).expanduser()
    if folder.is_file() or not all(map(_EXPORTED.fullmatch, contents(locate(folder)))):
        raise InputError(f"{folder} holds other files. Nothing was changed. Give a new or an empty folder.")
    fitted.server.read_ids()
    with workspace(1, memory) as work, _replacing(folder) as draft:
        work.reserve(min(12 * PAGE, 24 * max(factor.nbytes for factor in fitted.factors)))
        for mode, factor in enumerate(fitted.factors):
            if format != "npy":
                _write_table(_factor_tables(fitted, mode), draft / f"factor_{mode}.{format}")
                continue
            pieces = list(spans(factor, 0, len(factor)))
            labels = (fitted.ids[mode].take(np.arange(span.start, span.stop)) for span in pieces)
            _write_table((pd.DataFrame({"id": each}) for each in labels), draft / f"ids_{mode}.csv")
            arrays = {"factor": factor} | ({"bias": fitted.biases[mode]} if fitted.biases else {})
            arrays |= _recency_columns(fitted, mode, slice(None))
            for name, array in arrays.items():
                with open(draft / f"{name}_{mode}.npy", "wb") as file:
                    _write_npy_header(file, array.shape, array.dtype)
                    file.writelines(array[span].tobytes() for span in pieces)
        modes = [ids.name for ids in fitted.ids]
        facts = {"model": kind, "modes": modes, "offset": float(fitted.offset)}
        clip = fitted.clip and [float(end) for end in fitted.clip]
        (draft / "model.json").write_text(json.dumps({**facts, "clip": clip}, indent=2) + "\n")
    return [folder / name for name in contents(locate(folder))]


def export_filled(fitted: Fitted, cells: Dense, path: Path, work: Workspace) -> None:
    """Write the array that the model was fitted to as .npy, with predictions in its missing cells."""
    work.reserve(slab_cells(cells) * (32 + 8 * len(cells.shape)))
    scorer = work.runner.share(Scorer._make, fitted.scorer)
    tasks = ((*each, scorer) for each in cells.placed())
    size, line = cells.shape[cells.lead], math.prod(cells.shape[cells.lead + 1 :]) * cells.dtype.itemsize
    with replacing_file(path) as file:
        _write_npy_header(file, cells.shape, cells.dtype)
        start = file.tell()
        for low, slab in zip(cells.cuts.tolist(), work.runner.map(_filled, tasks), strict=False):
            for outer, run in enumerate(slab.reshape(math.prod(cells.shape[: cells.lead]), -1)):
                file.seek(start + (outer * size + low) * line)
                file.write(run.data)


def _filled(load: Loader, lead: int, low: int, scorer: Scorer) -> np.ndarray:
    slab = np.moveaxis(load(), 0, lead).copy()
    gaps = np.nonzero(np.isnan(slab))
    slab[gaps] = scorer.scores([index + low * (mode == lead) for mode, index in enumerate(gaps)])
    return slab


def _factor_tables(fitted: Fitted, mode: int) -> Iterator[pd.DataFrame]:
    factor = fitted.factors[mode]
    for span in spans(factor, 0, len(factor)):
        table = pd.DataFrame(factor[span]).add_prefix("component_")
        if fitted.biases:
            table.insert(0, "bias", fitted.biases[mode][span])
        for place, (name, column) in enumerate(_recency_columns(fitted, mode, span).items()):
            table.insert(place, name, column)
        table.insert(0, "id", fitted.ids[mode].take(np.arange(span.start, span.stop)))
        yield table


def _recency_columns(fitted: Fitted, mode: int, span: slice) -> dict[str, np.ndarray]:
    if not (fitted.recency and mode == 1):
        return {}
    return dict(zip(("bias", "freshness"), fitted.recency.of_items(span), strict=True))


def _write_table(tables: Iterator[pd.DataFrame], path: Path) -> None:
    with open(path, "wb") as file:
        write_rows(tables, file, path.suffix)


def _write_npy_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """The numbers are written after it in pieces. A memory map would count against the budget."""
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(file, header)


@contextlib.contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    """A draft folder, whose files take the place of `folder`'s once all are written."""
    folder = folder.resolve()
    with drafting(folder) as draft:
        draft.mkdir()
        yield draft
        for file in draft.iterdir():
            sync_file(file)
        folder.mkdir(exist_ok=True)
        for stale in set(contents(locate(folder))) - set(os.listdir(draft)):
            (folder / stale).unlink()
        for file in list(draft.iterdir()):
            shutil.move(file, folder / file.name)
