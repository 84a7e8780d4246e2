"""The headline: implicit feedback on logs whose users have few entries, beside implicit and irspack."""

from .clicks import hold_out, race
from .workloads import long_tail

RANK, L2 = 64, 10
# Users, items and a user's mean entries; then the peers, with the ratio to reach.
SHAPES = {
    (1_000_000, 100_000, 12): {"implicit": 20, "irspack": None},
    (300_000, 150_000, 45): {"implicit": 20, "irspack": None},
    (2_000_000, 20_000, 12): {"implicit": None},  # tall enough for bands
}


def run(report):
    for (users, items, each), peers in SHAPES.items():
        train, test = hold_out(long_tail(users, items, each))
        for peer, target in peers.items():
            race(report, train, test, RANK, L2, peer, target, f"{users:,} × {items:,}, {each} a user")
