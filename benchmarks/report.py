"""The table that `make bench` prints."""

from . import peak

COLUMNS = (
    "Work",
    "Peer",
    "Peer's time",
    "Our time",
    "Ratio",
    "Target",
    "Peer's quality",
    "Our quality",
    "Of peak",
)


class Report:
    """Prints a Markdown table, a row at a time."""

    def __init__(self):
        self._row(*COLUMNS)
        self._row(*["---"] * len(COLUMNS))

    def add(
        self, work, peer, peer_seconds, our_seconds, peer_quality="", our_quality="", target=None, flops=None
    ):
        """`flops` are the operations that our time holds on the data's cells, and their precision."""
        ratio = peer_seconds / our_seconds
        verdict = "" if target is None else f"{target:.3g}×" + ("" if ratio >= target else ", **missed**")
        times = (f"{seconds:.3g} s" for seconds in (peer_seconds, our_seconds))
        share = peak.share(*flops, our_seconds) if flops else ""
        self._row(work, peer, *times, f"{ratio:.3g}×", verdict, peer_quality, our_quality, share)

    def figure(self, work, value, target="", met=True):
        """A measurement with no peer."""
        self._row(work, "", "", "", "", f"{target}" + ("" if met else ", **missed**"), "", value, "")

    def _row(self, *cells):
        shown = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(shown), "|", flush=True)
