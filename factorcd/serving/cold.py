"""The items that training said nothing about. Their factor rows point nowhere, or where a prior put them."""

import numpy as np

from ..data.cells import LoadEntries, Sparse
from ..measures.ranking import row_norms
from ..measures.scorer import Scorer
from ..runtime.workspace import Workspace
from ..storage.arrays import LazyArray
from .users import PAGE, Seen

_FADED = 1e-6  # of the longest row: a penalty leaves far less than this of a row that has no entry
_ENTRY_BYTES = 48  # of a loaded shard, and of the list of items that is made of it


def find_warm_items(scorer: Scorer, entries: Sparse | None, seen: Seen, work: Workspace) -> np.ndarray:
    """Whether each item has an entry that counts. Without the entries, its factor row has to tell."""
    size = len(scorer.factors[1])
    if entries:
        layout = entries.layouts[0]
        work.reserve(_ENTRY_BYTES * int(layout.sizes.max()) + 2 * size, 16 * size)
        return work.runner.total(_named_items, [(shard, seen, size) for shard in layout.shards]).get()
    work.reserve(2 * PAGE, 17 * size)
    norms = np.concatenate(list(LazyArray.of(scorer.factors[1]).map(row_norms, work.runner)))
    return norms > _FADED * norms.max()


def _named_items(shard: LoadEntries, seen: Seen, size: int) -> np.ndarray:
    named = np.zeros(size, bool)
    named[seen(shard())[1]] = True
    return named
