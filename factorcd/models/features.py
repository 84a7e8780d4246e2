"""A call's `features`, and the pattern, on their way into a fit and out of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..data.alignment import align, warn_if_now_text
from ..data.cells import Cells, Sparse
from ..data.degrees import degrees
from ..data.feature_reading import read_features
from ..data.features import Blocks, Features, Scaled, scaled, updated
from ..data.ids import Ids
from ..errors import InputError, log, warn
from ..kernels.vectors import VECTOR_BYTES
from ..modes import Modes
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from ..solve.factorization import Factorization
from ..solve.factors import Factor, Piece, Sums
from ..solve.objective.priors import Prior
from ..solve.objective.regression import COPIES, INTERCEPT, FeatureRows, Regressors
from ..solve.passes.base import Pass
from ..solve.pattern import directions, find_pattern, projected
from ..solve.rows.problem import ShardRows
from ..solve.state import State
from ..storage.arrays import LazyArray, Loader, rows_of
from .fitted import Chosen, Fitted, UserMeans
from .formulation import Formulation


def check_features(formulation: Formulation[Any], given: Any) -> None:
    """As far as that needs no data."""
    if given is None:
        return
    if not isinstance(given, Mapping):
        raise InputError(
            f"features is a {type(given).__name__}. Give a dict from a mode to its table, file or matrix, "
            'such as {"item": "tags.csv"}.'
        )
    if given and not formulation.has_users:
        raise InputError(
            f"{type(formulation.parameters).__name__} takes no features. Use Completion or ImplicitMF."
        )
    if given and formulation.parameters.l2_scale == "count":
        raise InputError(
            'Features need one l2 for all rows of a mode, which l2_scale="count" undoes. Leave one out.'
        )


def with_features(
    formulation: Formulation[Any], cells: Cells, given: Any, work: Workspace, earlier: Fitted | None = None
) -> tuple[Cells, tuple[Blocks, ...]]:
    """The cells with any ids that only the features have, and each mode's features on those."""
    old = earlier.features if earlier else ()
    if not (given or old):
        return cells, ()
    assert isinstance(cells, Sparse)
    modes, ids, features = Modes.of(cells.ids), list(cells.ids), []
    formulation.check(modes)
    for mode, source in enumerate(modes.spread(given or {}, "features", None)):
        before, new, what = old[mode] if old else (), None, f"the features of {modes.called(mode)}"
        if source is not None:
            _refuse_pairs(formulation, modes, mode)
            new = read_features(source, ids[mode], what, [block.name for block in before if block.is_words])
            if not before:
                _refuse_strangers(new.ids, ids[mode], what)
            ids[mode] = ids[mode].union(new.ids)
            warn_if_now_text(cells.ids[mode], ids[mode])
        features.append(updated(before, new, len(earlier.ids[mode]) if earlier else 0, ids[mode]))
        if new:
            log.info(
                "Read %s: %s.", what, _counts(new, before, features[-1], len(cells.ids[mode]), len(ids[mode]))
            )
    work.set_aside(
        sum(each.nbytes for blocks in features for block in blocks for each in block.arrays.values())
    )
    return align(cells, ids, work)[0], tuple(features)


def _refuse_pairs(formulation: Formulation[Any], modes: Modes, mode: int) -> None:
    if formulation.penalties(modes)[mode].is_walk:
        raise InputError(
            f"The rows of {modes.called(mode)} are smooth, so they are drawn toward their neighbours, and "
            "cannot follow features too. Leave one of the two out."
        )
    if mode in formulation.fixed_modes(modes):
        raise InputError(
            f"fixed_modes keeps {modes.called(mode)} as it is, so its features could change nothing. "
            "Leave one of the two out."
        )


def _refuse_strangers(theirs: Ids, own: Ids, what: str) -> None:
    if own.positions(theirs).max() < 0:
        raise InputError(
            f"In {what}: none of the ids, such as {theirs.take([0]).tolist()[0]!r}, is one of the data's, "
            f"such as {own.take([0]).tolist()[0]!r}. Check the mode, and put its ids in the first column."
        )


def _counts(new: Features, before: Blocks, now: Blocks, known: int, size: int) -> str:
    earlier, said, missing = {block.name: block.columns for block in before}, [], 0
    for block in new.blocks:
        kind = f"words in {block.name!r}" if block.is_words else "numbers"
        said.append(f"{len(block.columns):,} {kind}")
        if block.is_words and block.name in earlier:
            said[-1] += f" ({np.sum(earlier[block.name].positions(block.columns) < 0):,} never seen before)"
        missing += 0 if block.is_words else np.isnan(block.values).sum()
    marks = (
        np.diff(each.starts) > 0 if each.is_words else ~np.isnan(each.values).all(axis=1) for each in now
    )
    bare = np.sum(~np.logical_or.reduce(list(marks)))
    return (
        f"{len(new.ids):,} ids with {', '.join(said)}; {size - known:,} ids join the model, "
        f"{bare:,} have no features, and {missing:,} values are missing"
    )


class Side:
    """What a fit knows beside its entries. It takes its memory before the fit plans its own."""

    def __init__(
        self, features: Sequence[Blocks], cells: Cells, chosen: Chosen, prior: Prior, work: Workspace
    ) -> None:
        self._prior, self._features = prior, tuple(features)
        self._directions = directions(prior, cells.shape) if chosen.pattern else 0
        self._projection: Factor | None = None
        self._given: dict[int, Scaled] = {}
        self._counts: dict[int, np.ndarray] = {}
        for mode in range(len(cells.shape)):
            if (blocks := features[mode] if features else ()) or self._directions:
                assert isinstance(cells, Sparse)
                self._counts[mode] = degrees(cells, mode, work)
            if blocks and len((found := scaled(blocks, self._counts[mode] > 0, prior.dtype)).groups):
                self._given[mode] = found
            elif blocks:
                warn(
                    f"The features of {Modes.of(cells.ids).called(mode)} cannot help: no number varies, and "
                    "no word is shared, among the ids that have entries. Check their columns."
                )
        item, nbytes = prior.dtype.itemsize, sum(each.nbytes for each in self._given.values())
        if columns := sum(len(each.groups) for each in self._given.values()):
            copies = (COPIES + 2 * work.runner.width) * columns * prior.columns.width * item
            fitted = VECTOR_BYTES * max(each.sparse.shape[0] for each in self._given.values())
            work.set_aside(nbytes + copies + work.runner.width * fitted)
        if self._given or self._directions:
            self._scratch = work.scratch(nbytes + (self._directions + 3) * item * sum(cells.shape))

    def regressors(self, data: Pass, seed: int) -> dict[int, Regressors]:
        if not self._directions:
            return {mode: self._of_mode(data, mode, None) for mode in self._given}
        features, self._projection = find_pattern(data, self._directions, self._prior.dtype, seed)
        return {mode: self._of_mode(data, mode, each) for mode, each in enumerate(features)}

    def _of_mode(self, data: Pass, mode: int, pattern: Factor | None) -> Regressors:
        """The columns are a constant if the prior is learned; any of the pattern; and then the given ones."""
        prior, given = self._prior, self._given.get(mode)
        groups = [INTERCEPT] * bool(prior.covariance_form) + [0, *[1] * self._directions] * bool(pattern)
        spans = [slice(*span) for span in pairwise(data.cuts[mode].tolist())]
        blanks = (partial(np.empty, (span.stop - span.start, 0)) for span in spans)
        first = partial(_first_columns, self._scratch, prior.dtype, len(groups[:2]), self._least(mode))
        shards = data.map_rows(first, mode, blanks)
        if pattern:
            pieces = map(pattern.piece, range(len(spans)))
            shards = list(
                data.runner.map(partial(_with_dense, self._scratch), zip(shards, pieces, strict=True))
            )
        if given:
            tasks = (
                (shard, given.dense[span], given.sparse[span])
                for shard, span in zip(shards, spans, strict=True)
            )
            shards = list(data.runner.map(partial(_with_given, self._scratch), tasks))
            groups += list(given.groups + 2 * bool(pattern))
        words = (
            given.sparse[np.flatnonzero(self._counts[mode])]
            if given
            else sp.csr_array((0, 0), dtype=prior.dtype)
        )
        return Regressors(shards, words, np.array(groups), prior.columns.free(mode), data.runner)

    def _least(self, mode: int) -> int:
        return int(self._counts[mode].min(where=self._counts[mode] > 0, initial=2**31 - 1))

    def complete(self, fitted: Fitted, problem: Factorization, state: State, basis: np.ndarray) -> Fitted:
        """With what later calls need. Under a given l2, mode 0 is solved in that finished `basis`."""
        inferred, cold = [np.zeros(0, np.int32)] * len(fitted.ids), list(fitted.cold)
        for mode, given in self._given.items():
            inferred[mode] = np.flatnonzero(given.described & (self._counts[mode] == 0)).astype(np.int32)
            cold[mode] = np.setdiff1d(cold[mode], inferred[mode])
        fitted = replace(fitted, features=self._features, cold=tuple(cold), inferred=tuple(inferred))
        if 0 not in problem.regressors:
            return fitted
        found, own, of_items, activity = state.prior.regressions[0], None, None, None
        coefficients = (found if fitted.learned else found.in_basis(basis)).coefficients.copy()
        if self._projection:
            of_items = self._projection.in_basis(coefficients[2 : 2 + self._directions]).lazy()
            of_items = replace(of_items, shape=(len(of_items), coefficients.shape[1]))
            activity = [self._least(0), *coefficients[1].tolist()]
        if 0 in self._given:
            coefficients[: -len(self._given[0].groups)] = 0
            shape = len(fitted.ids[0]), coefficients.shape[1]
            own = LazyArray(
                problem.data.cuts[0], problem.regressors[0].means(coefficients), shape, coefficients.dtype
            )
        facts = replace(fitted.facts, chosen=fitted.facts.chosen.changed(activity=activity))
        return replace(fitted, user_means=UserMeans(own, of_items), facts=facts)


def new_users_means(fitted: Fitted, ids: Ids, problem: Factorization) -> list[Loader]:
    """For each shard of a fold-in's users: from any features that the model has, and their pattern."""
    assert fitted.user_means is not None
    (own, of_items), data, prior = fitted.user_means, problem.data, problem.prior
    places, width = fitted.ids[0].positions(ids), prior.columns.width

    def stored(low: int, high: int) -> Loader:
        if own is None:
            return partial(np.zeros, (high - low, width))
        return partial(_known, rows_of(own, places[low:high].clip(0)), places[low:high] >= 0)

    means = _as_factor(data, 0, stored, prior.dtype)
    if of_items is not None:
        table = _as_factor(data, 1, LazyArray.of(of_items).loader, prior.dtype)
        parts = zip(means.pieces, projected(data, means, table), strict=True)
        loaders: list[Loader] = [partial(_added, *pair) for pair in parts]
    else:
        loaders = list(means.pieces)
    constant = fitted.learned.hyperparameters.means[0] if fitted.learned else np.zeros(width)
    job = partial(_with_constant, data.scratch, constant, fitted.facts.chosen.activity)
    return list(data.assemble(0, data.map_rows(job, 0, loaders)).pieces)


def _activity(counts: np.ndarray, least: float) -> np.ndarray:
    """A row with fewer entries than any in the fit counts as one of the least busy."""
    return np.log(counts.clip(least) / least)


def _first_columns(
    scratch: Scratch, dtype: np.dtype, width: int, least: int, shard: ShardRows
) -> FeatureRows:
    columns = np.column_stack([np.ones(len(shard.counts)), _activity(shard.counts, least)])[:, :width]
    return FeatureRows(scratch.put(columns.astype(dtype)), scratch.put(shard.counts > 0))


def _with_dense(scratch: Scratch, shard: FeatureRows, more: Loader) -> FeatureRows:
    return shard._replace(dense=scratch.put(np.hstack([shard.dense(), more()])))


def _with_given(scratch: Scratch, shard: FeatureRows, dense: np.ndarray, sparse: Any) -> FeatureRows:
    parts: list[ScratchArray] = [scratch.put(each) for each in (sparse.data, sparse.indices, sparse.indptr)]
    shard = _with_dense(scratch, shard, partial(np.asarray, dense)) if dense.size else shard
    return shard._replace(sparse=parts, sparse_columns=sparse.shape[1])


def _known(load: Loader, is_known: np.ndarray) -> np.ndarray:
    return load() * is_known[:, None]


def _added(first: Loader, second: Loader) -> np.ndarray:
    return first() + second()


def _as_factor(data: Pass, mode: int, rows: Any, dtype: np.dtype) -> Factor:
    loaders = (rows(*span) for span in pairwise(data.cuts[mode].tolist()))
    return data.assemble(mode, data.map_rows(partial(_kept, data.scratch, dtype), mode, loaders))


def _kept(scratch: Scratch, dtype: np.dtype, shard: ShardRows) -> Piece:
    return Piece(
        scratch.put(np.ascontiguousarray(shard.rows, dtype)), Sums(np.zeros((shard.rows.shape[1],) * 2))
    )


def _with_constant(
    scratch: Scratch, constant: np.ndarray, activity: list[float] | None, shard: ShardRows
) -> Piece:
    means = shard.rows + constant
    if activity:
        means += np.outer(_activity(shard.counts, activity[0]), activity[1:])
    return _kept(scratch, shard.rows.dtype, shard._replace(rows=means))
