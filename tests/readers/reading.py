"""What a source holds, as plain Python and NumPy."""

import pickle
from collections import Counter

import numpy as np

from factorcd.readers.opening import open_source
from factorcd.readers.options import ReadOptions
from factorcd.readers.sources import SparseSource


def source_of(given, default="long", **options):
    return open_source(given, ReadOptions(**options), default)


def batches_of(source):
    """Each part goes through a pickle, as on its way to a worker."""
    return [batch for part in source.parts for batch in pickle.loads(pickle.dumps(part))()]


def rows_of(given, **options):
    """A long table's (ids..., value) rows. A column with any text is all text, as in a data set."""
    batches = batches_of(source_of(given, **options))
    columns = [
        [id for ids in mode for id in ids.to_pylist()] for mode in zip(*(b.ids for b in batches), strict=True)
    ]
    columns = [list(map(str, ids)) if str in set(map(type, ids)) else ids for ids in columns]
    if batches[0].values is not None:
        columns.append(np.concatenate([batch.values for batch in batches]).tolist())
    return list(zip(*columns, strict=True))


def times_of(given, **options):
    return np.concatenate([batch.times for batch in batches_of(source_of(given, **options))])


def left_out_of(given, **options):
    return sum((Counter(batch.left_out) for batch in batches_of(source_of(given, **options))), Counter())


def array_of(source, box=()):
    if isinstance(source, SparseSource):
        return source.array.toarray()
    return pickle.loads(pickle.dumps(source.block(box)))()


def labels_of(source):
    return [None if labels is None else labels.tolist() for labels in source.labels]
