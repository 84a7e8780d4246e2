"""Write small synthetic inputs for the ready jobs into data/, beside this file."""

import sys
from pathlib import Path

import numpy as np

from factorcd.jobs import samples

data = Path(__file__).parent / "data"
if data.exists():
    sys.exit(f"{data} is there already. Move it away to make the samples.")
(data / "clicks").mkdir(parents=True)
samples.ratings().to_csv(data / "ratings.csv", index=False)
days, catalog = samples.shop()
catalog.drop(columns="day").to_csv(data / "items.csv", index=False)
catalog["item"].iloc[::10].to_csv(data / "sold_out.csv", index=False)
for number, day in enumerate(days, 1):
    day.to_parquet(data / f"clicks/day-{number:02}.parquet", index=False)
np.save(data / "traffic.npy", samples.traffic())
np.save(data / "mixtures.npy", samples.mixtures())
print(f"Wrote synthetic samples to {data}")
