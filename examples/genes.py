"""Find gene programs in the raw counts of 1,107 blood cells, by NMF under the Poisson loss.

The counts are neither scaled nor logged: the model takes a cell's depth into the size of its row.
"""

import numpy as np
import pandas as pd
from public_data import find

import factorcd as fcd

features = find("10x/features.tsv.gz", "10x Genomics' counts")
symbols = pd.read_csv(features, sep="\t", header=None, index_col=0)[1]
counts = fcd.ingest(features.parent)  # cells × genes

model = fcd.NMF(rank=3, loss="poisson", n_init=5, random_state=0).fit(counts)
totals = model.components_.sum(axis=1)
usage = model.factors_[0] * totals  # how many of each cell's counts each program accounts for
rates = model.components_ / totals[:, None]  # how a program's counts fall on the genes

genes = symbols[model.ids_[1]].to_numpy()
for program, excess in enumerate(rates - rates.mean(axis=0)):
    cells = np.sum(usage.argmax(axis=1) == program)
    print(f"Strongest in {cells:3} cells:", *genes[np.argsort(-excess)[:5]])

depth = fcd.NMF(rank=1, loss="poisson", random_state=0).fit(counts)
print(f"Deviance explained: {model.score(counts):.3f}; by depth alone {depth.score(counts):.3f}")
