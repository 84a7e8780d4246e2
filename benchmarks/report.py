"""Timing, and the table that `make bench` prints."""

import gc
import time


def timed(function, repeats=1):
    """The least time of `repeats` calls, and the last result."""
    least = float("inf")
    for _ in range(repeats):
        gc.collect()
        began = time.perf_counter()
        result = function()
        least = min(least, time.perf_counter() - began)
    return least, result


def time_to(model, data, reached, repeats=3):
    """The time of the shortest whole fit whose model has `reached` the goal, and that model."""
    low, high = 0, 4
    while not reached(model.set_params(max_iter=high, tol=0).fit(data)) and high < 512:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reached(model.set_params(max_iter=middle).fit(data)) else (middle, high)
    return timed(lambda: model.set_params(max_iter=high).fit(data), repeats)


class Report:
    """Prints a Markdown table, a row at a time."""

    def __init__(self):
        self._row(
            "Work", "Peer", "Peer's time", "Our time", "Ratio", "Target", "Peer's quality", "Our quality"
        )
        self._row(*["---"] * 8)

    def add(self, work, peer, peer_seconds, our_seconds, peer_quality="", our_quality="", target=None):
        ratio = peer_seconds / our_seconds
        verdict = "" if target is None else f"{target:.3g}×" + ("" if ratio >= target else ", **missed**")
        times = (f"{seconds:.3g} s" for seconds in (peer_seconds, our_seconds))
        self._row(work, peer, *times, f"{ratio:.3g}×", verdict, peer_quality, our_quality)

    def figure(self, work, value, target="", met=True):
        """A measurement with no peer."""
        self._row(work, "", "", "", "", f"{target}" + ("" if met else ", **missed**"), "", value)

    def _row(self, *cells):
        shown = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(shown), "|", flush=True)
