"""Plot each order of coordinate descent against gradient descent, by passes over the data.

The problem is synthetic least squares with correlated columns of unequal size. Writes orders.png.
"""

import numpy as np
from matplotlib.figure import Figure

from factorcd.linear import minimize

FEATURES, PASSES = 30, 40
rng = np.random.default_rng(0)
A = (rng.normal(size=(200, FEATURES)) + 0.5 * rng.normal(size=(200, 1))) * rng.uniform(1, 4, FEATURES)
y = A @ rng.normal(size=FEATURES)  # the minimum is 0


def loss(x):
    return np.sum((A @ x - y) ** 2) / 2


def relative_losses(**steps):
    start = np.zeros(FEATURES)
    result = minimize(loss, start, max_iter=PASSES, tol=0, random_state=0, **steps)
    return np.append(1, result.history["objective"] / loss(start))


figure = Figure(figsize=(10, 5), layout="constrained")
axes = figure.subplots()

# Gradient descent is coordinate descent with a single block.
losses = relative_losses(
    gradient=lambda x, _: A.T @ (A @ x - y), lipschitz=np.linalg.norm(A, 2) ** 2, blocks=FEATURES
)
axes.semilogy(losses, "k", linewidth=2.5, label="gradient descent")
print(f"{'gradient descent':18}{losses[10]:.1e} after 10 passes")

for order in "cyclic", "symmetric", "shuffled", "random", "importance", "greedy", "max_improvement":
    losses = relative_losses(
        gradient=lambda x, i: A[:, i] @ (A @ x - y), lipschitz=(A**2).sum(axis=0), order=order
    )
    steps = 2 * FEATURES - 1 if order == "symmetric" else FEATURES
    passes = np.arange(PASSES + 1) * steps / FEATURES
    searches = order in ("greedy", "max_improvement")
    axes.semilogy(passes, losses, "--" if searches else "-", label=order + " (search not counted)" * searches)
    print(f"{order:18}{losses[passes <= 10][-1]:.1e} after 10 passes")

axes.set(xlim=(0, PASSES), ylim=(1e-14, 2), xlabel="passes over the data", ylabel="loss / starting loss")
figure.legend(loc="outside right center")
figure.savefig("orders.png", dpi=120)
print("Wrote orders.png")
