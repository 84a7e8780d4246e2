"""Plot a swamp, where alternating least squares gains next to nothing for hundreds of sweeps, and its cures.

The tensor is synthetic, 2 × 3 × 3 and of rank 3, with two components at a small angle. Writes swamp.png.
"""

import numpy as np
from matplotlib.figure import Figure

import factorcd as fcd

STARTS, SWEEPS, EXACT = 9, 1000, 1e-4
cos, sin = np.cos(np.pi / 12), np.sin(np.pi / 12)
first, second = [[1, cos, 0], [0, sin, 1]], [[3, 2**0.5 * cos, 0], [0, sin, 1], [0, sin, 0]]
X = np.einsum("ik,jk->ijk", first, second)

methods = {
    "plain ALS": {"prox": 0, "extrapolate": False},
    "proximal term": {"extrapolate": False},
    "proximal term and extrapolation (default)": {},
}


def errors(seed, **settings):
    """After each sweep, until the fit is exact or runs out of sweeps."""
    rng = np.random.default_rng(seed)
    model = fcd.CP(3, init=[rng.random((size, 3)) for size in X.shape], max_iter=SWEEPS, tol=0, **settings)
    return model.fit(X, callback=lambda sweep: sweep["error"] < EXACT).history_["error"]


figure = Figure(figsize=(8, 4.5), layout="constrained")
axes = figure.subplots()
for color, (name, settings) in enumerate(methods.items()):
    runs = sorted((errors(seed, **settings) for seed in range(STARTS)), key=len)
    for run in runs:
        axes.semilogy(run, f"C{color}", linewidth=0.6, alpha=0.35)
    axes.semilogy(runs[STARTS // 2], f"C{color}", linewidth=2.5, label=name, zorder=3)
    print(f"{name:42}median {len(runs[STARTS // 2])} sweeps")

axes.set(xlim=(0, SWEEPS), ylim=(EXACT, 1), xlabel="sweep", ylabel="relative error")
axes.legend(title=f"{STARTS} starts each, the median in bold")
figure.savefig("swamp.png", dpi=120)
print("Wrote swamp.png")
