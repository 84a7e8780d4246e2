"""The parts of a report that a recommender has: the verdict, sample lists, similar items, and the spread."""

from collections.abc import Iterator, Mapping
from html import escape
from operator import call
from typing import Any

import numpy as np

from ..data.features import Block
from ..data.rows import take_rows
from ..models.estimator import Estimator
from ..models.fitted import Fitted
from ..models.recommender import Recommender
from ..models.summary import printable, shown
from ..readers.names import is_title
from ..runtime.workspace import Workspace, workspace
from ..serving.ranker import Ranker
from . import page
from .baselines import entry_counts
from .verdict import beside_baselines, label

_SAMPLES, _LISTED = 5, 5  # rows of a table, and items in each of its lists
_SPREAD_USERS, _TOP = 2000, 10
_BANDS = {"The top 1%": 0.01, "The next 9%": 0.1, "The next 40%": 0.5, "The rarest half": 1.0}


def verdict(model: Estimator, metrics: Mapping[str, float]) -> str:
    if not (found := beside_baselines(model, metrics)):
        return '<div class="verdict">No verdict: the report was given no held-out data.</div>'
    lines = []
    for name in dict.fromkeys(each.metric for each in found):
        own = [each for each in found if each.metric == name]
        against = " and ".join(each.words for each in own)
        error = f" ± {metrics[key]:.2g}" if (key := f"{name}_se") in metrics else ""
        lines.append(f"With {label(name, metrics)} of {own[0].ours:.3g}{error}, the model {against}.")
    cold = ""
    if cells := metrics.get("cells"):
        share = metrics.get("cold_cells", 0) / cells
        cold = (
            f"<p>{share:.1%} of the {int(cells):,} test entries were cold: "
            "training had no entry for their user or their item.</p>"
        )
    return f'<div class="verdict">{"<br>".join(map(escape, lines))}{cold}</div>'


def sections(model: Estimator, compute: dict[str, Any]) -> Iterator[str]:
    """None for a model without its entries, which say who has seen what."""
    fitted = model._fitted
    if not isinstance(model, Recommender) or fitted.entries is None or len(fitted.ids) != 2:
        return
    names, server = _Names(fitted), fitted.server
    server.read_ids()
    with workspace(model.n_jobs, **compute) as work:
        user_counts, counts = entry_counts(fitted, server.positive_only, work)
        active = np.flatnonzero(user_counts)
        users = active[np.unique(np.linspace(0, len(active) - 1, _SPREAD_USERS).astype(int))]
        ranker = Ranker(work, server.user_pages(), server.item_runs(), _TOP)
        lists = np.concatenate([items for _, (items, _) in ranker.named(users)])
        chosen = _spaced(np.argsort(-user_counts[users], kind="stable"), np.linspace(0.05, 0.95, _SAMPLES))
        samples = _sample_lists(fitted, names, users[chosen], lists[chosen], counts, work)
    yield page.section("Sample lists", "<p>From a busy user to a quiet one.</p>", samples)
    yield page.section("Similar items", *_similar(model, names, counts, compute))
    yield page.section("Popular and rare items", *_spread(lists, counts))


def _spaced(order: np.ndarray, shares: Any) -> np.ndarray:
    return order[np.unique((np.asarray(shares) * (len(order) - 1)).astype(int))]


class _Names:
    """Items as HTML: under their titles, where the features have a column of such."""

    def __init__(self, fitted: Fitted) -> None:
        blocks = fitted.features[1] if fitted.features else ()
        self._titles: Block | None = next(
            (each for each in blocks if each.is_words and is_title(each.name)), None
        )
        self._ids = fitted.ids[1]

    def one(self, item: int) -> str:
        own, title = self._ids.take([item])[0], ""
        if block := self._titles:
            words = block.places[slice(*block.starts[item : item + 2])]
            title = " | ".join(map(str, block.columns.take(words)))
        return f'<bdi title="{shown(printable(own, 60))}">{shown(printable(title or own, 60))}</bdi>'

    def several(self, items: np.ndarray, more: int = 0) -> str:
        listed = " ".join(self.one(item) for item in items[:_LISTED].tolist() if item >= 0)
        return (listed or "–") + f" and&nbsp;{more:,}&nbsp;more" * (more > 0)


def _sample_lists(
    fitted: Fitted, names: _Names, users: np.ndarray, lists: np.ndarray, counts: np.ndarray, work: Workspace
) -> str:
    assert fitted.entries
    [entries], rows = work.runner.map(call, [(take_rows(fitted.entries.layouts[0], users),)]), []
    for place, user in enumerate(fitted.ids[0].take(users)):
        own = slice(*entries.starts[place : place + 2])
        items = entries.others[0, own]
        keys = entries.values[own] if entries.times is None else entries.times[own]
        items = np.array(list(dict.fromkeys(items[np.lexsort((-counts[items], -keys))].tolist())))
        rows.append(
            [
                shown(printable(user, 60)),
                names.several(items, len(items) - _LISTED),
                names.several(lists[place]),
            ]
        )
    has = "Latest entries" if fitted.entries.timed else "Strongest entries"
    return page.table([fitted.ids[0].name or "User", has, "Recommended"], rows, "lists")


def _similar(model: Recommender, names: _Names, counts: np.ndarray, compute: dict[str, Any]) -> Iterator[str]:
    ids = model._fitted.ids[1]
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    items = _spaced(order, (0, 0.01, 0.05, 0.2, 0.5))
    table = model.similar_items(ids.take(items), _LISTED, **compute)
    assert table is not None
    owners, similar = ids.positions(table["item"]), ids.positions(table["similar"])
    rows = (
        [names.one(item), shown(int(counts[item])), names.several(similar[owners == item])] for item in items
    )
    yield "<p>From the most popular item to a typical one, by the cosine of their factors.</p>"
    yield page.table([ids.name or "Item", "Users", "Most similar"], rows, "lists")


def _spread(lists: np.ndarray, counts: np.ndarray) -> Iterator[str]:
    listed = np.bincount(lists[lists >= 0], minlength=len(counts))
    order, warm = np.argsort(-counts, kind="stable"), np.count_nonzero(counts)
    ends = [int(np.ceil(share * warm)) for share in _BANDS.values()]
    rows = []
    for name, band in zip((*_BANDS, "With no entry"), np.split(order, ends), strict=True):
        shares = (each[band].sum() / max(each.sum(), 1) for each in (counts, listed))
        if len(band):
            rows.append([name, shown(len(band)), *(page.bar(share, 1.0) for share in shares)])
    yield (
        f"<p>Lists of {_TOP} for {len(lists):,} users name {np.count_nonzero(listed):,} of the "
        f"{len(counts):,} items.</p>"
    )
    yield page.table(("Items, by their users in training", "Items", "Of the entries", "Of the lists"), rows)
