"""Each row kernel against its NumPy twin."""

import numpy as np
import pytest

from factorcd.data.cells import Entries
from factorcd.kernels import coordinates, covariances
from factorcd.kernels.jit import frozen
from factorcd.kernels.vectors import aligned, padded
from factorcd.orders import Order
from factorcd.penalties import Penalty
from factorcd.solve.objective.columns import Columns
from factorcd.solve.objective.losses import SquaredLoss
from factorcd.solve.objective.priors import Prior
from factorcd.solve.rows.choice import choose_solver
from factorcd.solve.rows.exact import solve_systems
from factorcd.solve.rows.problem import (
    RowProblem,
    ShardRows,
    Tables,
    entries_loss,
    model_values,
    product,
    quadratics,
)
from factorcd.solve.rows.solver import Method, Structure

RANKS = [1, 3, 8, 17, 40, 512]
both_precisions = pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")])


def solve(problem, shard, update="block", rule="cyclic", inner=1, typical=None):
    structure = Structure(shard.terms is None, 1.0, typical=typical)
    return choose_solver(problem, structure, Method(update, Order(rule), inner), (0,)).solve(shard)


class Case:
    """Random rows with 0 to 70 entries, and each row's z, y and w written out."""

    def __init__(self, rank, dtype, fixed_modes=1, background=0.0, counts=None, **penalty):
        rng = np.random.default_rng([rank, fixed_modes])
        counts = counts or [0, 1, 70, 7, 8, 9, 33, 16, 3][: 3 if rank > 100 else None]
        starts, self.background = np.cumsum([0, *counts]), background
        index = rng.integers(20, size=(fixed_modes, starts[-1])).astype(np.int32)
        table = (rng.standard_normal((fixed_modes, 20, rank)) / rank**0.25).astype(dtype)
        y, w = rng.standard_normal(starts[-1]).astype(dtype), (1 + rng.random(starts[-1])).astype(dtype)
        terms = SquaredLoss(background).terms(lambda: Entries(0, starts, index, y, w), False, dtype)
        tables = Tables(frozen(padded(table.reshape(-1, rank), dtype)), frozen(20 * np.arange(fixed_modes)))
        self.rows = rng.standard_normal((len(counts), rank)).astype(dtype)
        self.shard = ShardRows(0, 0, self.rows, np.array(counts), terms, tables)
        z = np.prod([each[chosen] for each, chosen in zip(table, index, strict=True)], axis=0, dtype=float)
        self.each = list(
            zip(*(np.split(part.astype(float), starts[1:-1]) for part in (z, y, w)), strict=True)
        )
        prior = Prior(Columns(rank, 2), (Penalty(2.0, **penalty),) * 2, dtype)
        self.problem = RowProblem(background, np.diag(1 + rng.random(rank)), prior.of_mode(0), prox=0.5)
        shared = background * self.problem.gram + 2.5 * np.eye(rank)
        self.hessians = np.array([z.T * (w - background) @ z + shared for z, y, w in self.each])
        self.sides = np.array([z.T @ (w * y) for z, y, w in self.each]) + 0.5 * self.rows
        self.tolerance = 3e3 * np.finfo(dtype).eps

    def loss(self, rows):
        terms = ((w, y, z @ row) for (z, y, w), row in zip(self.each, rows, strict=True))
        return sum(w @ (y - m) ** 2 - self.background * m @ m for w, y, m in terms) / 2

    def check(self, found, wanted):
        assert np.abs(found - wanted).max() <= self.tolerance * np.abs(wanted).max()


@both_precisions
@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize(("fixed_modes", "background"), [(1, 0.0), (1, 1.0), (2, 0.0), (4, 1.0)])
def test_passes_over_entries(rank, dtype, fixed_modes, background):
    case = Case(rank, dtype, fixed_modes, background)
    found = product(case.shard.terms, *case.shard.tables[:2])
    case.check(found[:, :rank], case.sides - 0.5 * case.rows)
    case.check(entries_loss(background, case.shard, case.rows), case.loss(case.rows))
    values = np.concatenate([z @ row for (z, _, _), row in zip(case.each, case.rows, strict=True)])
    case.check(model_values(case.shard.terms, case.shard.tables, case.rows), values)
    [(_, found)] = quadratics(case.problem, case.shard)
    case.check(found.hessians, case.hessians)
    case.check(found.negative_gradients, case.sides - np.einsum("ijk,ik->ij", case.hessians, case.rows))


@both_precisions
@pytest.mark.parametrize("rank", RANKS)
def test_block_update_solves_each_row(rank, dtype):
    case = Case(rank, dtype, background=1.0)
    case.check(
        solve(case.problem, case.shard)[0],
        np.linalg.solve(case.hessians, case.sides[..., None])[..., 0],
    )


def conjugate_gradient(hessian, side, x, diagonal, steps):
    residual = side - hessian @ x
    direction = residual / diagonal
    for _ in range(steps):
        size = residual @ (residual / diagonal)
        if size < 1e-25:
            break
        length = size / (direction @ hessian @ direction)
        x, residual = x + length * direction, residual - length * hessian @ direction
        direction = residual / diagonal + residual @ (residual / diagonal) / size * direction
    return x


@both_precisions
@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("background", [0.0, 1.0])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_conjugate_gradient(rank, dtype, background, matrix_free):
    check_conjugate_gradient(Case(rank, dtype, background=background), matrix_free)


@both_precisions
@pytest.mark.parametrize("last", range(6))
def test_conjugate_gradient_on_long_rows_and_at_the_end_of_a_shard(dtype, last):
    check_conjugate_gradient(Case(40, dtype, background=1.0, counts=[256, 257, 3001, 2, last, 0]), True)


def check_conjugate_gradient(case, matrix_free):
    rank, background = case.rows.shape[1], case.background
    problem, typical = case.problem, 0.1 * np.eye(rank) if matrix_free else None  # so the basis stays
    rows, loss = solve(problem, case.shard, "cg", inner=2, typical=typical)
    diagonals = np.einsum("ikk->ik", case.hessians)
    if matrix_free:
        diagonals = [
            background * problem.gram.diagonal() + 2.5 + 0.1 * np.sum(w - background) for *_, w in case.each
        ]
        assert loss == pytest.approx(case.loss(rows), abs=case.tolerance * abs(case.loss(case.rows)))
    wanted = [
        conjugate_gradient(*each, 2)
        for each in zip(case.hessians, case.sides, case.rows, diagonals, strict=True)
    ]
    case.check(rows, np.array(wanted))


@both_precisions
@pytest.mark.parametrize("rank", [3, 16, 31])
@pytest.mark.parametrize("mode", [0, 1])
def test_biases_beside_the_table_are_two_more_columns_of_it(rank, dtype, mode):
    case, own, other = Case(rank + 2, dtype), rank + mode, rank + 1 - mode
    table, rows = np.array(case.shard.tables.rows), case.rows.copy()
    table[:, own] = rows[:, other] = 0.7
    prior = Prior(Columns(rank, 2, True, 0.7), (Penalty(2.0),) * 2, dtype)
    problem, typical = case.problem._replace(prior=prior.of_mode(mode)), 0.1 * np.eye(rank + 2)
    within = case.shard.tables._replace(rows=frozen(table))
    beside = within._replace(rows=frozen(padded(table[:, :rank], dtype)), biases=table[:, other])
    wanted, found = (
        solve(problem, case.shard._replace(rows=rows, tables=each), "cg", inner=2, typical=typical)
        for each in (within, beside)
    )
    case.check(found[0], wanted[0])
    case.check(found[1], wanted[1])


def coordinate_pass(hessian, side, x, rule, l1, lower, upper):
    x = x.astype(float)
    for visit in range(len(x)):
        g, h = side - hessian @ x, hessian.diagonal()
        aim = x * h + g
        best = (np.sign(aim) * (np.abs(aim) - l1).clip(0) / h).clip(lower, upper)
        gains = (best - x) * (g - h * (best - x) / 2) - l1 * (np.abs(best) - np.abs(x))
        low = np.where(x <= lower, -np.inf, np.where(x > 0, l1, -l1))
        high = np.where(x >= upper, np.inf, np.where(x < 0, -l1, l1))
        k = {"greedy": np.abs(g - g.clip(low, high)).argmax(), "max_improvement": gains.argmax()}.get(
            rule, visit
        )
        x[k] = best[k]
    return x


@both_precisions
@pytest.mark.parametrize("rank", RANKS[:-1])
@pytest.mark.parametrize("rule", ["cyclic", "greedy", "max_improvement"])
@pytest.mark.parametrize("shared", [False, True])
def test_coordinates(rank, dtype, rule, shared):
    case = Case(rank, dtype, l1=0.3, lower=-0.5, upper=3.0)
    rows = case.rows.clip(-0.5, 3)
    problem, shard = (case.problem, case.shard._replace(rows=rows))
    hessians, linear = case.hessians, case.sides - 0.5 * case.rows
    if shared:
        problem = problem._replace(background=1.0, gram=case.hessians[2])
        shard = shard._replace(terms=None, linear=linear.astype(dtype))
        hessians = [case.hessians[2] + 2.5 * np.eye(rank)] * len(rows)
    wanted = [
        coordinate_pass(*each, rule, 0.3, -0.5, 3)
        for each in zip(hessians, linear + 0.5 * rows, rows, strict=True)
    ]
    case.check(solve(problem, shard, "coordinate", rule)[0], np.array(wanted))


@both_precisions
@pytest.mark.parametrize("rank", RANKS[1:-1])
def test_solving_and_inverting_on_free_coordinates(rank, dtype):
    case, lower = Case(rank, dtype), np.tril_indices(rank)
    free, count = np.arange(rank) != 1, len(case.rows)
    wanted = np.linalg.pinv(case.hessians * np.outer(free, free), hermitian=True)
    solved, _ = solve_systems(case.hessians.astype(dtype), free, case.sides[:, None].astype(dtype))
    case.check(solved[:, 0], np.einsum("ijk,ik->ij", wanted, case.sides))

    packed, eye = frozen((case.hessians - np.eye(rank))[:, *lower].astype(dtype)), np.eye(rank, dtype=dtype)
    inverses, pivots = np.empty_like(packed), np.empty((count, rank), dtype)
    work = aligned((16 * (packed.shape[1] + 2 * rank),), dtype)
    covariances.invert(
        packed, frozen(eye[lower]), frozen(free.astype(dtype)), dtype.type(3), work, inverses, pivots
    )
    case.check(inverses, 3 * wanted[:, *lower])
    case.check(np.log(pivots).sum(axis=1), np.linalg.slogdet(case.hessians[:, free][:, :, free])[1])
    covariances.unpack(packed, frozen(eye), whole := np.empty((count, rank, rank), dtype))
    case.check(whole, case.hessians)
    covariances.second_moments(frozen(case.rows), packed, inverses)
    case.check(inverses, packed + (case.rows[:, :, None] * case.rows[:, None])[:, *lower])


@both_precisions
@pytest.mark.parametrize("rank", [1, 16, 17, 40])
def test_extrapolation_in_place(rank, dtype):
    old, new, ends = np.random.default_rng(rank).standard_normal((3, 19, rank)).astype(dtype)
    limits = frozen(np.array([0 * ends[0], -np.abs(ends[1]), np.abs(ends[2])]))
    wanted = (new + 0.5 * (new - old)).clip(*limits[1:])
    coordinates.extrapolate(frozen(old), frozen(new), dtype.type(0.5), limits, dtype.type(-1), new)
    np.testing.assert_allclose(new, wanted, atol=1e-6)


def test_extrapolation_keeps_bounds_zeros_and_nan():
    old, new = np.array([[0.0, 1, 3, 0, 0]]), np.array([[1.0, 0, 1, 3, np.nan]])
    limits, ahead = frozen(np.repeat([[0], [-9], [4.0]], 5, axis=1)), np.empty((1, 5))
    coordinates.extrapolate(frozen(old), frozen(new), 0.75, limits, -1.0, ahead)
    np.testing.assert_array_equal(ahead, (new + 0.75 * (new - old)).clip(-9, 4))
    coordinates.extrapolate(frozen(old), frozen(new), 0.75, limits, 0.0, ahead)
    np.testing.assert_array_equal(ahead, [[1.75, 0, 0, 4, np.nan]])
    coordinates.extrapolate(frozen(old), frozen(new), 0.75, limits, 0.25, ahead)
    np.testing.assert_array_equal(ahead, [[1.75, 0, 0.25, 4, np.nan]])
