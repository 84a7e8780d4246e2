"""The four ways to update a row: `block`, `coordinate`, `gradient` and `cg`."""

import numpy as np

from ..kernels import conjugate, coordinates
from ..kernels.jit import frozen
from ..kernels.vectors import aligned, widened
from ..orders import Order
from .exact import minimize_grouped, minimize_separable, minimize_smooth
from .rows import Quadratics, RowBlock, RowProblem, diagonals, quadratics, times

_RULES = {"greedy": coordinates.GREEDY, "max_improvement": coordinates.MAX_IMPROVEMENT}


def update_rows(problem: RowProblem, block: RowBlock) -> tuple[np.ndarray, float | None]:
    """The block's new rows and, if it came for free, the loss on its terms."""
    if problem.typical is not None:
        return _conjugate_without_hessians(problem, block)
    if problem.inverse is not None and block.linear is not None:
        pulls = block.rows @ problem.shared.astype(block.rows.dtype)
        np.subtract(block.linear[:, : pulls.shape[1]], pulls, out=pulls)
        return problem.inverse.solve(block.rows, pulls), None
    rng = generator(problem, block)
    shared = block.terms is None and not problem.penalty.by_count
    if shared and problem.update == "coordinate" and not problem.order.adaptive:
        return _coordinates_side_by_side(problem, block, rng), None
    rows = np.empty_like(block.rows)
    for span, found in quadratics(problem, block):
        rows[span] = UPDATES[problem.update](problem, found, rng)
    return rows, None


def generator(problem: RowProblem, block: RowBlock) -> np.random.Generator:
    """Seeded by the block, never by the worker. Seeding takes time, which other orders are spared."""
    drawn = problem.order.rule in ("shuffled", "random", "importance")
    return np.random.default_rng([*problem.seed, block.number]) if drawn else _UNUSED


_UNUSED = np.random.default_rng(0)


def _block(problem: RowProblem, found: Quadratics, rng: np.random.Generator) -> np.ndarray:
    penalty = problem.penalty
    if penalty.smooth:
        return minimize_smooth(found, penalty.free, damped=problem.prox > 0)
    return minimize_grouped(found, penalty) if penalty.group else minimize_separable(found, penalty.limits)


def _coordinate(problem: RowProblem, found: Quadratics, rng: np.random.Generator) -> np.ndarray:
    curvatures = diagonals(found.hessians)[: None if problem.order.rule == "importance" else 1]
    sequences = np.array([_sequence(problem, each, rng) for each in curvatures])
    rule, rows = _RULES.get(problem.order.rule, coordinates.AS_LISTED), found.rows.copy()
    limits = frozen(problem.penalty.limits)
    coordinates.one_by_one(frozen(found.hessians), limits, frozen(sequences), rule, found.pulls.copy(), rows)
    return rows


def _gradient(problem: RowProblem, found: Quadratics, rng: np.random.Generator) -> np.ndarray:
    """A proximal gradient step is the exact minimizer of the problem with L·I in place of H."""
    (l1, lower, upper), free = problem.penalty.limits, problem.penalty.free
    lipschitz = np.linalg.eigvalsh(found.hessians[:, free][:, :, free])[:, -1:]
    lipschitz[lipschitz <= 0] = 1
    for _ in range(problem.inner):
        if problem.penalty.group:
            upper_bound = lipschitz[:, :, None] * np.eye(len(free), dtype=l1.dtype)
            found = found.moved(minimize_grouped(found._replace(hessians=upper_bound), problem.penalty))
        else:
            aim = found.rows + found.pulls / lipschitz
            found = found.moved((aim - aim.clip(-l1 / lipschitz, l1 / lipschitz)).clip(lower, upper))
    return found.rows


def _conjugate(problem: RowProblem, found: Quadratics, rng: np.random.Generator) -> np.ndarray:
    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.divide(
            above, below, out=np.zeros(np.broadcast(above, below).shape, below.dtype), where=below > 0
        )

    def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.einsum("ik,ik->i", x, y)[:, None]

    scaling, rows, residuals = ratio(problem.penalty.free, diagonals(found.hessians)), found.rows, found.pulls
    directions = scaling * residuals
    sizes = dots(directions, residuals)
    negligible = sizes * np.finfo(rows.dtype).eps ** 2
    for _ in range(problem.inner):
        images = times(found.hessians, directions)
        lengths = ratio(sizes * (sizes > negligible), dots(directions, images))
        rows, residuals = rows + lengths * directions, residuals - lengths * images
        sizes, before = dots(scaling * residuals, residuals), sizes
        directions = scaling * residuals + ratio(sizes, before) * directions
    return rows


UPDATES = {"block": _block, "coordinate": _coordinate, "gradient": _gradient, "cg": _conjugate}


def _sequence(problem: RowProblem, curvatures: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The coordinates of all inner passes. A user's sequence covers the components; the bias follows it."""
    [free], rank, order = problem.penalty.free.nonzero(), problem.penalty.rank, problem.order
    if order.rule == "cyclic":
        return np.concatenate([free] * problem.inner)
    if order.rule == "given":
        order = Order("given", sequence=(*order.sequence, *free[rank:]))
    return np.concatenate([order.draw(free, rng, curvatures[free]) for _ in range(problem.inner)])


def _coordinates_side_by_side(problem: RowProblem, block: RowBlock, rng: np.random.Generator) -> np.ndarray:
    assert block.linear is not None
    dtype, width = block.rows.dtype, block.rows.shape[1]
    hessian = problem.damped.astype(dtype)
    sequence, rows = _sequence(problem, hessian.diagonal(), rng), np.empty(block.rows.shape, dtype)
    work = aligned((2 * width * coordinates.SIDE_BY_SIDE,), dtype)
    inputs = map(frozen, (problem.penalty.limits, sequence, block.linear, block.rows))
    coordinates.side_by_side(frozen(hessian), dtype.type(problem.prox), *inputs, work, rows)
    return rows


def _conjugate_without_hessians(problem: RowProblem, block: RowBlock) -> tuple[np.ndarray, float]:
    assert block.terms is not None and block.tables is not None and problem.typical is not None
    penalty, dtype, biases = problem.penalty, block.rows.dtype, None
    if block.tables.biases is not None:
        own = int(penalty.free.nonzero()[0][-1])
        biases = conjugate.Biases(frozen(block.tables.biases), penalty.limits[1, ~penalty.free][0], own)
    diagonal = problem.shared.diagonal().astype(dtype)[None] + (0 if block.blur is None else block.blur)
    ridge = penalty.precision.diagonal() * penalty.by_count
    diagonal, ridge, pull, typical, free = (
        widened(each, dtype)
        for each in (diagonal, ridge, penalty.pull, np.atleast_2d(problem.typical), penalty.free)
    )
    data = *block.terms, dtype.type(problem.background), block.tables.rows, biases
    rest = diagonal, ridge, pull, dtype.type(problem.prox), typical, free
    work, rows = aligned((conjugate.WORK_ROWS, len(free)), dtype), block.rows.copy()
    return rows, conjugate.conjugate_gradient(*data, *rest, problem.inner, work, rows)
