"""Small problems with known answers, and the few lines of NumPy that the engine is held to."""

import math

import numpy as np
import pandas as pd
import scipy.sparse as sp


def factors(shape, rank, seed=0, signed=False):
    rng = np.random.default_rng(seed)
    return [rng.standard_normal((size, rank)) if signed else rng.random((size, rank)) for size in shape]


def full(parts):
    letters = "ijklmn"[: len(parts)]
    return np.einsum(",".join(f"{letter}r" for letter in letters) + "->" + letters, *map(np.asarray, parts))


def low_rank(shape, rank, noise=0.0, seed=0, signed=False):
    exact = full(factors(shape, rank, seed + 100, signed))
    return exact + noise * exact.std() * np.random.default_rng(seed + 200).standard_normal(shape)


def hidden(array, share, seed=0):
    return np.where(np.random.default_rng(seed).random(array.shape) < share, np.nan, array)


def as_entries(array):
    """The cells that are not NaN, zeros included."""
    cells = np.nonzero(~np.isnan(array))
    return sp.coo_array((array[cells], cells), shape=array.shape)


def as_table(array):
    entries = as_entries(array)
    return pd.DataFrame({"user": entries.row, "item": entries.col, "rating": entries.data})


def relative(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def modelled(model):
    """The dense array that a model stands for, with any biases, unclipped."""
    return full(model.to_tensorly().factors)


def others(parts, mode):
    """The Khatri–Rao product of all factors but one."""
    grids = np.ix_(*(range(len(part)) for other, part in enumerate(parts) if other != mode))
    rest = [part for other, part in enumerate(parts) if other != mode]
    return math.prod(part[grid] for part, grid in zip(rest, grids, strict=True)).reshape(
        -1, parts[0].shape[1]
    )


def unfolded(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def gradient(targets, weights, parts, mode):
    """Of ½ Σ w (x − m)² in one factor."""
    return unfolded(weights * (full(parts) - np.nan_to_num(targets)), mode) @ others(parts, mode)


def als_sweep(targets, weights, parts, l2=0.0, prox=0.0):
    """One textbook sweep. `l2` may have a value for each row of each mode."""
    parts, eye = [part.copy() for part in parts], np.eye(parts[0].shape[1])
    for mode, part in enumerate(parts):
        z, ridge = others(parts, mode), np.broadcast_to(l2 if np.isscalar(l2) else l2[mode], len(part))
        for i, (x, w) in enumerate(
            zip(unfolded(np.nan_to_num(targets), mode), unfolded(weights, mode), strict=True)
        ):
            part[i] = np.linalg.solve(z.T * w @ z + (ridge[i] + prox) * eye, z.T @ (w * x) + prox * part[i])
    return parts
