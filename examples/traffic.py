"""Fill gaps in the passenger counts of Hangzhou's metro, by CP on the observed cells. Writes traffic.png.

The tensor is station × day × ten-minute interval. Counts are hidden at random, and in outages of three hours.
"""

import numpy as np
import scipy.io
from matplotlib.figure import Figure
from public_data import find

import factorcd as fcd

counts = scipy.io.loadmat(find("metro/hangzhou_metro.mat", "transdim's Hangzhou data set"))["tensor"]
stations, days, intervals = counts.shape
rng = np.random.default_rng(0)
outages = np.repeat(rng.random((stations, days, intervals // 18)) < 0.15, 18, axis=2)
hidden = outages | (rng.random(counts.shape) < 0.15)
observed = np.where(hidden, np.nan, counts)

# With no l2, components grow wild in the outages. Here it is learned, and so is how smooth a day's course is.
model = fcd.CP(rank=20, l2="auto", smooth={2: "auto"}, bounds=(0, None), random_state=0).fit(observed)
fills = {
    "CP": model.impute(observed),
    "mean of other days": np.broadcast_to(np.nanmean(observed, axis=1, keepdims=True), counts.shape),
}

station = np.argsort(counts.sum(axis=(1, 2)))[-stations // 4]  # a fairly busy one
shown = np.s_[station, 3:7]
time = 3 + np.arange(4 * intervals) / intervals
figure = Figure(figsize=(11, 4), layout="constrained")
axes = figure.subplots()
axes.plot(time, counts[shown].ravel(), color="0.7", label="true counts")
for name, filled in fills.items():
    axes.plot(time, np.where(hidden, filled, np.nan)[shown].ravel(), ".-", label=f"gaps filled by {name}")
    print(f"{name:19}RMSE {np.sqrt(np.mean((filled - counts)[hidden] ** 2)):.1f} on the hidden cells")

axes.set(title=f"Station {station}", xlabel="day", xticks=range(3, 8), ylabel="passengers in ten minutes")
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("traffic.png", dpi=120)
print("Wrote traffic.png")
