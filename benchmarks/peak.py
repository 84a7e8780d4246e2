"""What this machine can do at best: the rate of a large BLAS product on all cores."""

import functools

import numpy as np

from .timing import timed


@functools.cache
def flops(dtype):
    square = np.ones((2048, 2048), dtype)
    return 2 * 2048**3 / timed(lambda: np.matmul(square, square), 10)[0]


def share(operations, dtype, seconds):
    return f"{operations / seconds / flops(np.dtype(dtype)):.0%}"


def run(report):
    rates = (f"{flops(np.dtype(name)) / 1e9:.0f} GFLOP/s in {name}" for name in ("float32", "float64"))
    report.figure("The machine's peak", ", ".join(rates))
