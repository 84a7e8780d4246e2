"""Recover the spectra and amounts of three amino acids from the fluorescence of five samples, by CP.

The tensor is sample × emission × excitation. The true concentrations are only a check. Writes spectra.png.
"""

import numpy as np
import scipy.io
from matplotlib.figure import Figure
from public_data import find

import factorcd as fcd

data = scipy.io.loadmat(find("amino/amino.mat", "Andersson and Bro's amino acid data"))
acids = "tryptophan", "tyrosine", "phenylalanine"  # the columns of Y

model = fcd.CP(rank=3, bounds=(0, None), random_state=0).fit(data["X"])
scores, emission, excitation = model.factors_
correlations = np.corrcoef(scores.T, data["Y"].T)[:3, 3:]

figure = Figure(figsize=(11, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3)
for component, acid in enumerate(correlations.argmax(axis=1)):
    truth, found = data["Y"][:, acid], scores[:, component]
    left.plot(np.arange(250, 451), emission[:, component], label=acids[acid])
    middle.plot(np.arange(240, 301), excitation[:, component])
    right.plot(truth / truth.max(), found / found.max(), "o", fillstyle="none")
    print(f"{acids[acid]:14}correlation {correlations[component, acid]:.4f}")

left.set(xlabel="emission (nm)", ylabel="loading")
middle.set(xlabel="excitation (nm)", ylabel="loading")
right.axline((0, 0), slope=1, color="0.8", zorder=0)
right.set(xlabel="true concentration / largest", ylabel="score / largest")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("spectra.png", dpi=120)
print("Wrote spectra.png")
