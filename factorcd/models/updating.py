"""`partial_fit`: new entries on their way into a fitted recommender, and into its store."""

import contextlib
import copy
from dataclasses import replace
from typing import Any

from ..data.alignment import merge
from ..data.cells import Sparse
from ..data.differences import has_grown_from
from ..data.sizes import cells_size
from ..data.sorting import sorted_for_all_modes
from ..errors import InputError, StoreError, log
from ..readers.failures import EmptyError
from ..runtime.forecast import DataSize, Need, leading_to, sorting_need
from ..runtime.workspace import Resources, Workspace
from ..storage.stores import Path
from ..storage.writer import Writer
from .estimator import Estimator
from .features import check_features, with_features
from .fitted import Fitted
from .freshness import refuse_other_times
from .matching import relabelled
from .storing import commit_model, read_model
from .touching import check_touched, take_in
from .training import Training

_SWEEPS = 4


def update(
    model: Estimator,
    X: Any,
    y: Any,
    weights: Any,
    features: Any,
    touched_only: bool,
    store: Path | None,
    resources: Resources,
) -> Fitted:
    fitted, formulation = model._fitted, model._formulation
    check_features(formulation, features)
    if fitted.entries is None:
        raise InputError(
            "This model was saved without its entries, which partial_fit builds on. "
            "Save it with entries=True, or fit on all the data with init= this model."
        )
    if touched_only:
        check_touched(formulation, fitted, features)
    known = cells_size(fitted.entries)

    def need(new: DataSize) -> Need:
        size = new if touched_only else known.beside(new)
        return formulation.need(size, returned=store is None).at_least(sorting_need(known.beside(new)))

    with contextlib.ExitStack() as stack:
        writer = None if store is None else stack.enter_context(Writer(store, "model"))
        work = stack.enter_context(resources._replace(scratch_root=writer.scratch if writer else None).open())
        stack.enter_context(leading_to(need))
        if writer:
            _refuse_other_model(writer, fitted, work)
        new = _read(model, X, y, weights, work) if X is not None or not features else None
        if not (new or features):
            log.info("X has no entries, so the model stays as it is.")
        elif new and touched_only:
            fitted = take_in(formulation, fitted, new, writer is not None, work)
        else:
            # The sweeps have a store of their own, so that the model stays whole until its successor is.
            temporary = writer and stack.enter_context(
                Writer(writer.scratch / "sweeps", "model", overwrite=True)
            )
            fitted = _swept(model, new, features, temporary, work)
        if writer is None or (fitted is model._fitted and writer.holds(fitted.factors[0])):
            return fitted
        return read_model(commit_model(writer, fitted, formulation.about(fitted.modes), {}, work.runner))


def _read(model: Estimator, X: Any, y: Any, weights: Any, work: Workspace) -> Sparse | None:
    fitted, formulation = model._fitted, model._formulation
    try:
        new = formulation.read_later(X, fitted.facts.chosen, work, weights, y)
    except EmptyError:
        return None
    new = relabelled(formulation, fitted.ids, new, work)
    assert isinstance(new, Sparse)
    refuse_other_times(fitted.facts.chosen, new, work)
    return new


def _swept(
    model: Estimator, new: Sparse | None, features: Any, writer: Writer | None, work: Workspace
) -> Fitted:
    """After a few sweeps over all rows, from the present factors."""
    fitted, warm = model._fitted, copy.copy(model)
    assert fitted.entries is not None
    warm.set_params(init=model, n_init=1, max_iter=_SWEEPS, tol=0.0)
    if new:
        merged = merge(fitted.entries, new, work, fitted.facts.chosen.weight)
    else:
        work.expect(cells_size(fitted.entries))
        merged = sorted_for_all_modes(fitted.entries, work)
    cells, blocks = with_features(model._formulation, merged, features, work, fitted)
    updated = Training(
        warm._formulation, cells, work, writer=writer, earlier=fitted, could_store=True, features=blocks
    ).run()
    more = ({**row, "sweep": row["sweep"] + len(fitted.history)} for row in updated.history)
    facts = replace(updated.facts, converged=fitted.facts.converged)
    return replace(updated, history=(*fitted.history, *more), facts=facts)


def _refuse_other_model(writer: Writer, fitted: Fitted, work: Workspace) -> None:
    """A store may hold only this model, as it is or as it was, so that no one's update is lost."""
    if writer.last is None:
        return
    assert fitted.entries is not None
    stored = read_model(writer.last) if writer.last.final else None
    times = [[row["seconds"] for row in each.history] for each in (stored or fitted, fitted)]
    if stored is None or times[0] != times[1][: len(times[0])]:
        raise StoreError(f"{writer.location} holds another model. Nothing was changed. Give a new path.")
    folders = [getattr(each.factors[0], "folder", None) for each in (stored, fitted)]
    is_as_read = folders[0] == folders[1]
    if stored.entries and not (is_as_read or has_grown_from(stored.entries, fitted.entries, work)):
        raise StoreError(
            f"{writer.location} has been updated since this model was read. Nothing was changed. "
            "Load it again, or give a new path."
        )
