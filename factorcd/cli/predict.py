"""Score the cells that a table names, with an id column for each mode. Rows keep their order."""

import contextlib
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..errors import InputError, log, warn
from . import flags

if TYPE_CHECKING:
    from ..models.fitted import Fitted


def add_flags(parser: ArgumentParser) -> None:
    flags.add_stored_model(parser)
    flags.add_input(parser, "CELLS")
    choices = ("baseline", "nan", "error")
    parser.add_argument("--unknown", choices=choices, default="baseline", help="what an unknown id gets")
    parser.add_argument("--std", action="store_true", help="completion: add each prediction's uncertainty")
    flags.add_table_out(parser)
    flags.add_reading(parser, duplicates=False)


def run(args: Namespace) -> dict[str, Any]:
    import pandas as pd

    from ..data.writers import write_table
    from ..models.opening import open_model

    fitted = _with_prior(args.store) if args.std else open_model(args.store).fitted
    tables = _predictions(fitted, _open_cells(args, len(fitted.ids)), args)
    if args.json and args.out is None:
        return {"predictions": pd.concat(list(tables))}
    write_table(tables, args.out)
    return {"out": args.out}


def _with_prior(store: str) -> "Fitted":
    from ..models.completion import Completion
    from ..models.loading import load
    from ..models.predicting import check_std

    if not isinstance(model := load(store), Completion):
        raise InputError(
            f"--std needs a completion model, and this one is {model._formulation.name}. Leave it out."
        )
    check_std(model._fitted)
    return model._fitted


def _open_cells(args: Namespace, modes: int) -> Any:
    """First as ids alone, so that a column of values that are still blank costs no row."""
    from ..readers.opening import open_source
    from ..readers.options import ReadOptions
    from ..readers.sources import TableSource

    def opened(**options: Any) -> Any:
        source = open_source(flags.source(args), ReadOptions(**options | flags.reading(args)), "long")
        return source if isinstance(source, TableSource) and len(source.names) == modes else None

    source = None
    # The model tells how many modes there are, so the reader's doubts about them are not shown.
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        source = opened(value="none")
    if source := source or opened():
        return source
    example = ",".join(map(str, range(modes)))
    raise InputError(f"The model needs a table of {modes} id columns. Name them, as in --ids {example}.")


def _predictions(fitted: "Fitted", source: Any, args: Namespace) -> Iterator[Any]:
    from collections import Counter

    import numpy as np
    import pandas as pd

    from ..data.alignment import mode_order
    from ..data.ids import Ids
    from ..models.predicting import Located

    order = mode_order([ids.name for ids in fitted.ids], source.names)
    names = [source.names[mode] for mode in order]
    cells, strangers, left_out = 0, 0, Counter[str]()
    for batch in _batches(source):
        ids = [Ids(batch.ids[mode]) for mode in order]
        located = Located.of(fitted, ids, interpolates=args.unknown == "baseline")
        unknown = located.unknown
        if args.unknown == "error" and unknown.any():
            cell = tuple(each.take([unknown.argmax()]).tolist()[0] for each in ids)
            raise InputError(
                f"The model has not met an id of the cell {cell}. Mend it, or give --unknown nan."
            )
        table = pd.DataFrame({name: each.labels for name, each in zip(names, ids, strict=True)})
        for name, column in zip(("prediction", "std"), located.predictions(fitted, args.std), strict=False):
            table[name] = np.where(unknown & (args.unknown == "nan"), np.nan, column)
        cells, strangers = cells + len(table), strangers + int(unknown.sum())
        left_out.update(batch.left_out)
        yield table
    log.info(f"Read {source.describe((), left_out)}")
    if not cells:
        raise InputError("The table names no cell. Give a row for each cell to score.")
    if strangers:
        fate = "are left blank" if args.unknown == "nan" else "get the baseline"
        warn(f"{strangers:,} of {cells:,} cells have an id that the model has not met. They {fate}.")


def _batches(source: Any) -> Iterator[Any]:
    """With one type for each column. A text file's ids are integers only if all of them are."""
    import pyarrow as pa

    text = set()
    for part in source.parts if source.text_ids else ():
        for batch in part():
            text |= {mode for mode, ids in enumerate(batch.ids) if not pa.types.is_integer(ids.type)}
    for part in source.parts:
        for batch in part():
            columns = (ids.cast(pa.string()) if mode in text else ids for mode, ids in enumerate(batch.ids))
            yield batch._replace(ids=tuple(columns))
