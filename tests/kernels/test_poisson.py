"""The multiplicative kernels against their NumPy twin."""

import numpy as np
import pytest

from factorcd.data.cells import Entries
from factorcd.kernels.jit import frozen
from factorcd.kernels.vectors import padded
from factorcd.penalties import Penalty
from factorcd.solve.objective.columns import Columns
from factorcd.solve.objective.poisson import PoissonLoss
from factorcd.solve.objective.priors import Prior
from factorcd.solve.passes.slabs import ratio_product
from factorcd.solve.rows.poisson import Multiplicative
from factorcd.solve.rows.problem import Counts, EntrySums, RowProblem, ShardRows, Tables
from factorcd.solve.rows.solver import Method, Structure
from tests.planted import factors, full, others, unfolded

SETTINGS = {"plain": ({}, 0.0), "penalized": ({"l2": 0.7, "l1": 0.3, "upper": 1.5}, 2.0)}


def twin(z, y, w, exposure, old, penalty, prox, least, steps):
    a, square = old.astype(float), penalty.l2 + prox
    slope = exposure + penalty.l1 - prox * old
    for step in range(steps):
        g = z.T @ (w * y / (z @ a))
        new = (np.sqrt(slope**2 + 4 * square * a * g) - slope) / (2 * square) if square else a * g / slope
        new[(new < a) & (a * g + square * new**2 < least * 2**-20)] = 0
        if not step and len(y):
            downhill = np.minimum(g - slope - square * a, g)
            lifted = a + downhill / (2 * len(a) * (g**2 / least + square))
            new = np.where(downhill > 0, np.maximum(new, lifted), new)
        a = new.clip(penalty.lower, penalty.upper)
    return a


class Case:
    """Rows with up to 1,500 entries, of which some have coordinates at zero."""

    def __init__(self, rank, dtype, fixed_modes, background, name, seed=0):
        rng = np.random.default_rng([rank, fixed_modes, seed])
        counts = np.array([0, 1, 70, 7, 8, 9, 1500, 33, 16, 3])
        starts, (weights, self.prox) = np.cumsum([0, *counts]), SETTINGS[name]
        index = rng.integers(20, size=(fixed_modes, starts[-1])).astype(np.int32)
        table = rng.gamma(1, size=(fixed_modes, 20, rank)).astype(dtype)
        y, w = (1 + rng.poisson(2, starts[-1])).astype(dtype), (1 + rng.random(starts[-1])).astype(dtype)
        terms = PoissonLoss(background).terms(lambda: Entries(0, starts, index, y, w), False, dtype)
        tables = Tables(frozen(padded(table.reshape(-1, rank), dtype)), frozen(20 * np.arange(fixed_modes)))
        self.rows = rng.random((len(counts), rank)).astype(dtype)
        self.rows[:, 1:] *= rng.random((len(counts), rank - 1)) < 0.7
        self.shard = ShardRows(0, 0, self.rows, counts, terms, tables)
        z = np.prod([each[chosen] for each, chosen in zip(table, index, strict=True)], axis=0, dtype=float)
        self.each = list(zip(*(np.split(part, starts[1:-1]) for part in (z, y, w)), strict=True))
        totals, self.least = table.sum(axis=1, dtype=float).prod(axis=0), float(min(w * y))
        self.exposures = np.array([background * totals + (w - background) @ z for z, _, w in self.each])
        self.penalty = Penalty(lower=0, **weights)
        prior = Prior(Columns(rank, 2), (self.penalty,) * 2, dtype).of_mode(0)
        shared = Counts(totals, self.least, False)
        self.problem = RowProblem(background, np.eye(rank), prior, self.prox, counts=shared)

    def solver(self, steps):
        return Multiplicative(self.problem, Structure(False, 1.0), Method(inner=steps), ())

    def objectives(self, rows):
        l2, l1 = self.penalty[:2]
        rest = (self.exposures + l1 + l2 * rows / 2) * rows + self.prox * (rows - self.rows) ** 2 / 2
        pairs = zip(self.each, rows, strict=True)
        return rest.sum(axis=1) - [(w * y) @ np.log(z @ row) for (z, y, w), row in pairs]


@pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")])
@pytest.mark.parametrize("rank", [1, 3, 8, 17, 40])
@pytest.mark.parametrize(("fixed_modes", "background"), [(1, 0.0), (1, 1.0), (2, 1.0), (4, 0.0)])
@pytest.mark.parametrize("name", SETTINGS)
def test_steps_equal_the_twin(rank, dtype, fixed_modes, background, name):
    case = Case(rank, dtype, fixed_modes, background, name)
    found, rest = case.solver(3).solve(case.shard)[0], (case.penalty, case.prox, case.least, 3)
    for row in range(1, len(found)):
        wanted = twin(*case.each[row], case.exposures[row], case.rows[row], *rest)
        np.testing.assert_allclose(found[row], wanted, rtol=max(1e3 * np.finfo(dtype).eps, 1e-6), atol=1e-9)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_step_from_sums_is_the_same_step(name):
    case = Case(11, np.dtype(float), 2, 0.0, name)
    gains = [z.T @ (w * y / (z @ row)) for (z, y, w), row in zip(case.each, case.rows, strict=True)]
    sums = EntrySums(negative_gradients=np.array(gains), exposures=case.exposures)
    found = case.solver(1).step(case.shard._replace(terms=None, tables=None, sums=sums), case.rows, 0)
    np.testing.assert_allclose(found, case.solver(1).solve(case.shard)[0], rtol=1e-10)


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("seed", range(20))
def test_no_step_raises_any_row_s_objective_and_zeros_return(name, seed):
    case = Case(2 + seed, np.dtype(float), 1 + seed % 2, 0.0, name, seed)
    after = [case.solver(steps).solve(case.shard)[0] for steps in range(1, 5)]
    objectives = [case.objectives(rows) for rows in (case.rows, *after)]
    assert np.diff(objectives, axis=0).max() < 1e-9

    case.rows[:] *= 1e-3  # far too small, so that every coordinate is wanted
    assert (case.solver(1).solve(case.shard)[0][1:] > 0).all()


@pytest.mark.parametrize("shape", [(3, 2), (300, 700), (1, 70_000), (40, 3, 50), (2, 30, 20, 4)])
def test_ratios_of_a_slab_equal_those_of_its_cells(shape):
    parts, slab = factors(shape, 5), np.random.default_rng(0).poisson(1, shape).astype(float)
    for axis in range(len(shape)):
        wanted = unfolded(slab / full(parts), axis) @ others(parts, axis)
        np.testing.assert_allclose(ratio_product(slab, parts, axis), wanted)
