"""Changes to the data that mean nothing change no result."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr

import factorcd as fcd
from tests.invariance.subjects import SUBJECTS, Cells, answers, assert_same
from tests.planted import factors, modelled

pytestmark = pytest.mark.filterwarnings("ignore::factorcd.FactorCDWarning", "error::RuntimeWarning")


def subjects(suits=lambda subject: True):
    chosen = [(name, seed) for seed, name in enumerate(SUBJECTS) if suits(SUBJECTS[name])]
    return pytest.mark.parametrize(
        ("subject", "seed"), [pytest.param(SUBJECTS[name], seed, id=name) for name, seed in chosen]
    )


def is_recommender(subject):
    return hasattr(subject.kind, "partial_fit")


def everything(subject, train, test, dtype=float, unit=1.0, weighted=True):
    """The answers of a fit, of one that validates, and of any update."""
    X, held, weights = train.coo(dtype), test.coo(dtype), train.weights if weighted else None
    model = subject.model().fit(X, weights=weights)
    assert model.factors_[0].dtype == dtype
    found = answers(model, held, unit)
    history = subject.model(max_iter=3).fit(X, weights=weights, validation=held).history_
    found["validation"] = history.iloc[:, 3].to_numpy() / (1 if "validation_ndcg" in history else unit)
    if is_recommender(subject):
        unit = 1 if subject.kind is fcd.ImplicitMF else unit
        found["update"] = modelled(model.partial_fit(held)).astype(float) / unit
    return found


@subjects()
@pytest.mark.parametrize(
    ("dtype", "scales", "tolerance"),
    [("float64", (1e-90, 0.037, 1e90), 1e-6), ("float32", (1e-30, 1e-22, 1e-9, 1e8, 1e19, 1e30), 5e-3)],
)
def test_scaling_the_values(subject, seed, dtype, scales, tolerance):
    train, test = subject.cells(seed)
    wanted = everything(subject, train, test)
    for scale in scales:
        found = everything(subject, train.scaled(scale), test.scaled(scale), dtype, scale)
        assert_same(found, wanted, tolerance)


@subjects(lambda subject: subject.kind is fcd.ImplicitMF or not subject.has_zeros)
@pytest.mark.parametrize(
    ("dtype", "scales", "tolerance"),
    [("float64", (1e-110, 0.1, 1e110), 1e-6), ("float32", (1e-30, 1e-9, 1e8, 1e30), 5e-3)],
)
def test_scaling_the_weights(subject, seed, dtype, scales, tolerance):
    """Not where absent cells are zeros: those weigh 1, which gives the other weights a unit."""
    train, test = subject.cells(seed)
    wanted = everything(subject, train, test)
    for scale in scales:
        assert_same(everything(subject, train.scaled(weights=scale), test, dtype), wanted, tolerance)
    equal = replace(train, weights=np.full(len(train.values), scales[1]))
    wanted = everything(subject, train, test, weighted=False)
    assert_same(everything(subject, equal, test, dtype), wanted, tolerance)


@subjects()
def test_no_scale_changes_when_a_fit_stops(subject, seed):
    train, model = next(subject.cells(seed)), subject.model(max_iter=200, tol=1e-3)
    scales = [(1, 1), (1e-90, 1), (1e90, 1), *([] if subject.has_zeros else [(1, 1e-90), (1e40, 1e90)])]
    scaled = (train.scaled(*each) for each in scales)
    assert len({model.fit(each.coo(), weights=each.weights).n_iter_ for each in scaled}) == 1


@subjects(lambda subject: not is_recommender(subject))
@pytest.mark.parametrize("scale", [1e-30, 1e-22, 1e-9, 1e8, 1e30])
def test_scaling_a_dense_array(subject, seed, scale):
    X = next(subject.cells(seed)).dense(0.0)
    X[0, 0] = X[0, 0] if subject.has_zeros else np.nan
    wanted, found = (subject.model().fit(each) for each in (X, (X * scale).astype("float32")))
    np.testing.assert_allclose(found.history_.error, wanted.history_.error, atol=1e-3)
    np.testing.assert_allclose(
        found.impute((X * scale).astype("float32")) / scale, wanted.impute(X), atol=1e-2
    )
    np.testing.assert_allclose(modelled(found) / scale, modelled(wanted), atol=1e-2)


def in_pieces(cells, rng):
    """Up to three events for each cell, in any order, whose values and weighted values add up to its own."""
    shares = rng.dirichlet(np.ones(3), len(cells.values)).T
    weights = rng.uniform(0.2, 5, shares.shape)
    weights *= cells.weights / (weights * shares).sum(axis=0)
    pieces = Cells(np.tile(cells.coords, 3), (shares * cells.values).ravel(), weights.ravel(), cells.shape)
    return pieces.take(rng.permutation(len(pieces.values)))


@subjects()
def test_reordering_the_entries(subject, seed):
    (train, test), rng = subject.cells(seed), np.random.default_rng(seed)
    shuffled = (each.take(rng.permutation(len(each.values))) for each in (train, test))
    assert_same(everything(subject, *shuffled), everything(subject, train, test))


@subjects(lambda subject: subject.kind is not fcd.Completion)
@pytest.mark.parametrize("weighted", [False, True])
def test_splitting_cells_into_repeats(subject, seed, weighted):
    (train, test), rng = subject.cells(seed), np.random.default_rng(seed)
    found = everything(subject, in_pieces(train, rng), in_pieces(test, rng), weighted=weighted)
    assert_same(found, everything(subject, train, test, weighted=weighted))


@subjects(lambda subject: subject.kind is fcd.Completion)
def test_ratings_that_later_ones_replace(subject, seed):
    train, test = subject.cells(seed)
    revised = (each.take(slice(None, None, 3)).scaled(9, 9).plus(each) for each in (train, test))
    assert_same(everything(subject, *revised), everything(subject, train, test))


@subjects(lambda subject: subject.has_zeros)
def test_adding_stored_zeros(subject, seed):
    (train, test), weighted = subject.cells(seed), subject.kind is fcd.ImplicitMF
    coords = np.random.default_rng(seed).integers(
        np.array(subject.shape)[:, None], size=(len(subject.shape), 300)
    )
    padded = train.plus(Cells(coords, np.zeros(300), np.full(300, 7.0), subject.shape))
    found = everything(subject, padded, test, weighted=weighted)
    assert_same(found, everything(subject, train, test, weighted=weighted))


def settled(subject, start, **changes):
    """From a given start. The automatic proximal term follows the shape, so it is off."""
    return subject.model(init=start, prox=0, inner_iter=3, **changes)


@subjects()
def test_adding_empty_rows(subject, seed):
    train, start = next(subject.cells(seed)), factors(subject.shape, 2, seed)
    larger = replace(train, shape=tuple(3 * size for size in subject.shape))
    padded = [np.vstack([each, np.zeros((2 * len(each), 2))]) for each in start]
    wanted, found = settled(subject, start).fit(train.coo()), settled(subject, padded).fit(larger.coo())
    corner = tuple(map(slice, subject.shape))
    np.testing.assert_allclose(modelled(found)[corner], modelled(wanted), atol=1e-6)
    # The error is a share of the mean's loss there, and the mean falls as zeros are added.
    figure = "objective" if subject.settings.get("loss") == "poisson" else "error"
    np.testing.assert_allclose(found.history_[figure], wanted.history_[figure], atol=1e-6)


@subjects()
def test_arrays_that_are_stored_by_columns(subject, seed):
    train, start = next(subject.cells(seed)), factors(subject.shape, 2, seed)
    X = train.dense(0.0 if subject.has_zeros else np.nan)
    found = subject.model(init=list(map(np.asfortranarray, start))).fit(np.asfortranarray(X))
    np.testing.assert_allclose(
        found.history_.error, subject.model(init=start).fit(X).history_.error, atol=1e-9
    )


def labelled(subject, cells, rng=None):
    """As a labelled array, with its rows and axes in a random order if there is a generator."""
    labels = {
        name: [f"{name}{at}" for at in range(size)]
        for name, size in zip(cells.names, cells.shape, strict=True)
    }
    array = xr.DataArray(cells.dense(0.0 if subject.has_zeros else np.nan), labels)
    if rng:
        array = array.isel({name: rng.permutation(size) for name, size in array.sizes.items()})
    return array


@subjects()
def test_reordering_labelled_rows(subject, seed):
    (train, test), rng = subject.cells(seed), np.random.default_rng(seed)
    X, shuffled = labelled(subject, train), labelled(subject, train, rng)
    start = [
        pd.DataFrame(each, X[name].values) for each, name in zip(factors(X.shape, 2), X.dims, strict=True)
    ]
    model, other = (settled(subject, start).fit(each) for each in (X, shuffled))
    xr.testing.assert_allclose(
        shuffled.copy(data=modelled(other)).reindex_like(X), X.copy(data=modelled(model))
    )

    held = labelled(subject, test)
    turned = labelled(subject, test, rng).reindex({"user": held.user}).transpose(*X.dims[::-1])
    assert_same(answers(model, turned), answers(model, held))
    gappy = X.where(rng.random(X.shape) < 0.8)
    filled = model.impute(gappy.reindex_like(shuffled).transpose(*X.dims[::-1]))
    xr.testing.assert_allclose(filled.transpose(*X.dims).reindex_like(X), model.impute(gappy))
    validated = [settled(subject, start, max_iter=2).fit(X, validation=each) for each in (held, turned)]
    np.testing.assert_allclose(*(each.history_.iloc[:, 3] for each in validated))


def containers(subject, cells, folder):
    table = cells.table()
    table.to_parquet(folder / "cells.parquet")
    table.to_csv(folder / "cells.csv", index=False)
    tables = [table, pl.from_pandas(table), pa.Table.from_pandas(table), table.to_dict("list")]
    for each in (*tables, folder / "cells.parquet", folder / "cells.csv"):
        yield each if is_recommender(subject) else fcd.ingest(each, dtype=float)
    yield fcd.ingest(cells.coo(), folder / "stored")
    if len(cells.shape) == 2:
        yield from (cells.coo().tocsr(), cells.coo().tocsc(), sp.lil_matrix(cells.coo()))
    if not subject.has_zeros:
        yield from (cells.dense(), np.ma.masked_invalid(cells.dense()))


@subjects()
def test_another_container(subject, seed, tmp_path_factory):
    train, test = subject.cells(seed)
    wanted = answers(subject.model().fit(train.coo()), test.coo())
    pairs = zip(
        *(containers(subject, each, tmp_path_factory.mktemp("cells")) for each in (train, test)), strict=True
    )
    for X, held in pairs:
        found = answers(subject.model(dtype=float).fit(X), held)
        if subject.kind is fcd.CP and isinstance(held, np.ndarray):  # whose samples are taken to be new
            found["score"] = wanted["score"]
        assert_same(found, wanted)


@subjects(lambda subject: subject.has_zeros)
def test_zeros_written_out(subject, seed):
    train, start = next(subject.cells(seed)), factors(subject.shape, 2, seed)
    dense, sparse = (settled(subject, start).fit(each) for each in (train.dense(0.0), train.coo()))
    np.testing.assert_allclose(modelled(dense), modelled(sparse), atol=1e-6)


@subjects()
@pytest.mark.parametrize("dtype", ["int64", "float32", "float64"])
def test_changing_the_arrays_after_a_fit(subject, seed, dtype):
    train, test = (replace(each, values=np.ceil(3 * each.values)) for each in subject.cells(seed))
    labels = [np.arange(size)[::-1].copy() for size in subject.shape]
    dense, start = train.dense(0, dtype), factors(subject.shape, 2)
    given = [train.coo(dtype), xr.DataArray(dense, list(zip(train.names, labels, strict=True)))]
    if len(subject.shape) == 2:
        given += [train.coo(dtype).tocsr(), train.coo(dtype).tocsc(), fcd.ingest(train.coo(dtype).tocsr())]
    models = [subject.model(max_iter=3, init=start).fit(each) for each in given]
    held = fcd.ingest(test.table())
    wanted = [answers(model, held) for model in models]
    for each in filter(sp.issparse, given):
        each.data[:] = 0
        (each.coords[0] if each.format == "coo" else each.indices)[:] = 0
    for array in (dense, *labels, *start):
        array[:] = 0
    for model, before in zip(models, wanted, strict=True):
        assert_same(answers(model, held), before, 0)


@subjects()
def test_saving_and_loading(subject, seed, tmp_path):
    train, test = (each.scaled(1e-20, 0.01) for each in subject.cells(seed))
    held, model = test.coo("float32"), subject.model().fit(train.coo("float32"), weights=train.weights)
    model.save(tmp_path / "saved")
    subject.model(max_iter=4).fit(train.coo("float32"), weights=train.weights, store=tmp_path / "resumed")
    resumed = subject.model().fit(train.coo("float32"), weights=train.weights, store=tmp_path / "resumed")
    copies = [fcd.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model)), resumed]
    for each in copies:
        assert_same(answers(each, held, 1e-20), answers(model, held, 1e-20))
    if is_recommender(subject):
        wanted = answers(model.partial_fit(held), held, 1e-20)
        for each in copies:
            assert_same(answers(each.partial_fit(held), held, 1e-20), wanted)
