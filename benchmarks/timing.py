"""How both sides of a race are timed."""

import gc
import os
import time

from threadpoolctl import threadpool_limits

THREADS = len(os.sched_getaffinity(0))


def timed(function, repeats=1):
    """The least time of `repeats` calls, and the last result."""
    least = float("inf")
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        result = function()
        least = min(least, time.perf_counter() - began)
    return least, result


def at_its_best(function, repeats=1):
    """`timed`, with BLAS on one thread or on all, whichever suits a peer better."""
    runs = []
    for threads in {1, THREADS}:
        with threadpool_limits(threads, "blas"):
            runs.append(timed(function, repeats))
    return min(runs, key=lambda run: run[0])


def time_to(model, data, reached, repeats=3):
    """The time of the shortest whole fit whose model has `reached` the goal, and that model."""
    low, high = 0, 4
    while not reached(model.set_params(max_iter=high, tol=0).fit(data)) and high < 512:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(model.set_params(max_iter=middle).fit(data)) else (middle, high)
    return timed(lambda: model.set_params(max_iter=high).fit(data), repeats)
