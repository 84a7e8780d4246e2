"""All row solvers solve the same problem, and a new loss or prior needs no change to the engine."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp

import factorcd as fcd
from factorcd.data.cells import Entries
from factorcd.kernels.jit import frozen
from factorcd.kernels.vectors import padded
from factorcd.models.matrix import Matrix
from factorcd.penalties import Penalty
from factorcd.solve.objective.columns import Columns
from factorcd.solve.objective.losses import SquaredLoss
from factorcd.solve.objective.priors import Prior
from factorcd.solve.rows.choice import SOLVERS
from factorcd.solve.rows.converged import ConvergedCG
from factorcd.solve.rows.problem import RowPrior, RowProblem, ShardRows, Tables
from factorcd.solve.rows.shared import SharedSolver
from factorcd.solve.rows.solver import Method, Structure
from tests.planted import factors, low_rank

EVERY_SOLVER = [solver for solvers in SOLVERS.values() for solver in solvers]
MEANS = np.random.default_rng(0).normal(size=(4000, 3))


@pytest.mark.parametrize("kind", EVERY_SOLVER, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("own_ridges", [False, True])
@pytest.mark.parametrize("means", [0, 1, 20], ids=["no mean", "one mean", "own means"])
@pytest.mark.parametrize("seed", range(6))
def test_every_solver_reaches_the_minimum_of_the_same_h_and_b(kind, own_ridges, means, seed):
    rng, dtype, shared = np.random.default_rng(seed), np.dtype(float), issubclass(kind, SharedSolver)
    rank, background, prox = int(rng.integers(1, 7)), float(shared or seed % 2), rng.random()
    fixed, old = rng.normal(size=(30, rank)), rng.normal(size=(20, rank))
    stored = rng.random((20, 30)) < 0.5 * rng.random((20, 1))
    y = stored * rng.normal(size=stored.shape)
    w = np.where(stored, 1 if shared else 1 + rng.random(stored.shape), background)
    if kind is ConvergedCG:  # every cell must count, and weights that are far apart go to Cholesky
        background, w = 1.0, np.where(stored, w if seed % 2 else w**14, 1.0)
    ridges = rng.integers(1, 4, size=20) * 1.5 if own_ridges else None
    mean = rng.normal(size=(means, rank)) if means else None

    root = rng.normal(size=(rank, rank))
    structure = Structure(shared, 1.0, costly=True, alone=True, typical=fixed.T @ fixed / 30)
    method = Method(inner=1500)
    given = Prior(Columns(rank, 2), (Penalty(2.0),) * 2, dtype).of_mode(0)
    problem = RowProblem(
        background, fixed.T @ fixed, replace(given, precision=root @ root.T + np.eye(rank)), prox
    )
    if not kind.suits(problem, structure, method):  # it may ask for a precision that is a multiple of I
        problem = problem._replace(prior=given)
    assert kind.suits(problem, structure, method)

    precisions = np.multiply.outer(np.ones(20) if ridges is None else ridges, problem.prior.precision)
    hessians = np.einsum("ij,jk,jl->ikl", w, fixed, fixed) + precisions + prox * np.eye(rank)
    sides = (w * y) @ fixed + prox * old + (0 if mean is None else (precisions @ mean[:, :, None])[:, :, 0])

    solver = kind(problem, structure, method, (seed,))
    basis = np.eye(rank) if solver.basis is None else solver.basis
    shard = ShardRows(0, 0, old @ basis, stored.sum(axis=1), ridges=ridges, means=mean)
    if shared:
        shard = shard._replace(linear=y @ fixed)
    else:
        rows = sp.csr_array(stored)
        entries = Entries(0, rows.indptr.astype(np.int64), rows.indices[None], y[stored], w[stored])
        tables = Tables(frozen(padded(fixed @ basis, dtype)), frozen(np.zeros(1, int)))
        shard = shard._replace(
            terms=SquaredLoss(background).terms(lambda: entries, False, dtype), tables=tables
        )
    wanted = np.linalg.solve(hessians, sides[:, :, None])[:, :, 0]
    np.testing.assert_allclose(solver.solve(shard)[0] @ basis.T, wanted, atol=1e-6)


@dataclass(frozen=True, eq=False)
class OwnMeans(RowPrior):
    def applied_to(self, shard):
        return shard._replace(means=MEANS[shard.first : shard.first + len(shard.rows)])


class TowardMeans(Prior):
    """Row i of mode 0 is drawn toward MEANS[i]. A whole prior would also have its own `objective`."""

    pins_basis = True

    def of_mode(self, mode):
        return OwnMeans(**vars(super().of_mode(mode)))


class WithMeans(Matrix):
    def prior(self, cells, chosen, fixed):
        return TowardMeans(**vars(super().prior(cells, chosen, fixed)))


def estimator(formulation, **settings):
    return type("Extended", (fcd.MF,), {"_Formulation": formulation})(
        3, fixed_modes=[1], prox=0, tol=0, **settings
    )


@pytest.mark.parametrize("update", SOLVERS)
@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_a_new_prior_reaches_every_solver_and_shard(update, absent):
    X = low_rank((len(MEANS), 9), 2, 0.3)
    start, data = factors(X.shape, 3, signed=True), fcd.ingest(sp.csr_array(X))
    assert len(data._cells.layouts[0].shards) > 1
    model = estimator(WithMeans, l2=2, update=update, absent=absent, init=start, inner_iter=200, max_iter=1)
    wanted = np.linalg.solve(start[1].T @ start[1] + 2 * np.eye(3), (X @ start[1] + 2 * MEANS).T).T
    np.testing.assert_allclose(model.fit(data).factors_[0], wanted, atol=1e-6)


class Logarithms(SquaredLoss):
    def read(self, entries, dtype):
        return np.log1p(entries.values), np.ones(1, dtype)


class OfLogarithms(Matrix):
    def loss(self, cells, chosen=None):
        return Logarithms(1.0)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_loss_with_its_own_targets_has_its_own_objective(form):
    X = np.exp(low_rank((20, 12), 3, 0.1))
    model = estimator(OfLogarithms, init=factors(X.shape, 3), max_iter=2).fit(form(X))
    residuals = np.log1p(X) - model.factors_[0] @ model.components_
    assert model.history_.objective.min() == pytest.approx(np.sum(residuals**2) / 2)


def test_a_prior_that_pins_the_basis_gets_its_rows_back_as_they_were():
    model = estimator(WithMeans, l2=[1e6, 1], max_iter=3, random_state=0).set_params(fixed_modes=None)
    np.testing.assert_allclose(model.fit(MEANS @ factors((9,), 3)[0].T).factors_[0], MEANS, atol=0.05)
