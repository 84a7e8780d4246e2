"""Passes of coordinate descent over a working set, and their acceleration."""

import numpy as np

from ..kernels import linear as kernels
from ..orders import Order
from .faces import descend_faces
from .model import Model
from .penalty import gains, violations

ACCELERATIONS = ("anderson", "approx")
_MEMORY = 5  # passes between two Anderson extrapolations
_PATIENCE = 30  # passes before a working set counts as badly conditioned
_MOST_APPROX = 1000  # passes in one round


def improve(
    model: Model, order: Order, acceleration: str | None, rng: np.random.Generator, effort: int
) -> None:
    """Pass over the working set until a pass moves 1 / `effort` as much as the first."""
    enough = _sweep(model, order, rng) / effort
    if acceleration == "approx":
        passes = _MEMORY
        while passes < _MOST_APPROX and _sweep(model, order, rng) > enough:
            model.try_move(approx(model, passes, rng))
            passes *= 2  # the best period between restarts is not known
        return
    repeats = order.rule in ("cyclic", "symmetric", "given")  # extrapolation needs the same map in each pass
    trail = [model.position()]
    for _ in range(_PATIENCE):
        if _sweep(model, order, rng) <= enough:
            return
        if acceleration and repeats:
            trail.append(model.position())
        if len(trail) > _MEMORY:
            model.try_move(anderson(np.array(trail)))
            trail = [model.position()]
    if acceleration:
        descend_faces(model, products=3 * effort)


def _sweep(model: Model, order: Order, rng: np.random.Generator) -> float:
    """One pass in the chosen order, and then a step on the intercept."""
    count = len(model.blocks) - (model.design.means is not None)
    features, intercept = model.blocks[:count], model.blocks[count:]
    if order.rule == "cyclic" or not count:
        return model.step(model.blocks)
    if order.adaptive:
        return sum(model.step(_best(model, features, order)) for _ in features) + model.step(intercept)
    return model.step(np.concatenate([order.draw(features, rng, model.lipschitz[features]), intercept]))


def _best(model: Model, blocks: np.ndarray, order: Order) -> np.ndarray:
    gradient = model.correlate(model.slopes, blocks)
    if order.rule == "greedy":
        scores, _ = violations(model.penalty, blocks, model.x, gradient)
    else:
        scores = gains(model.penalty, blocks, model.lipschitz, model.x, gradient)
    return blocks[[scores.argmax()]]


def anderson(trail: np.ndarray) -> np.ndarray:
    """The affine mix of successive iterates whose steps come closest to cancelling."""
    steps = (trail[1:] - trail[:-1]).reshape(len(trail) - 1, -1)
    gram = np.einsum("ik,jk->ij", steps, steps)
    if not (size := gram.trace()) > 0:
        return trail[-1]
    mix = np.linalg.solve(gram / size + 1e-13 * np.eye(len(gram)), np.ones(len(gram)))
    return trail[-1] + np.einsum("i,ijk->jk", mix / mix.sum(), trail[1:] - trail[-1])


def approx(model: Model, passes: int, rng: np.random.Generator) -> np.ndarray:
    """Where so many passes of accelerated random descent would take the working set."""
    diagonal = model.curvature.diagonal if model.curvature.diagonal.size else np.ones_like(model.slopes)
    fixed = model.design.columns, diagonal, model.penalty, model.lipschitz
    z, u, theta = model.x.copy(), np.zeros_like(model.x), 1 / len(model.blocks)
    pair = z, u, model.slopes.copy(), np.zeros_like(model.slopes)
    for _ in range(passes):
        theta = kernels.approx(*fixed, Order("random").draw(model.blocks, rng), theta, pair, model.work)
    return z[model.columns] + theta**2 / (1 - theta) * u[model.columns]
