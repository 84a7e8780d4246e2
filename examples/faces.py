"""Learn parts of faces by NMF, beside the whole-face patterns of an unconstrained fit. Writes faces.png."""

import zipfile

import numpy as np
from matplotlib.figure import Figure
from public_data import find

import factorcd as fcd

HEIGHT, WIDTH, SIDE = 112, 92, 6
with zipfile.ZipFile(find("orl-faces/att_faces.zip", "the ORL face database")) as archive:
    files = [archive.read(name) for name in sorted(archive.namelist()) if name.endswith(".pgm")]
faces = np.array([np.frombuffer(file[-HEIGHT * WIDTH :], np.uint8) for file in files])  # after each header

figure = Figure(figsize=(10, 6.3), layout="constrained")
for kind, axes in zip((fcd.MF, fcd.NMF), figure.subplots(1, 2), strict=True):
    model = kind(rank=SIDE**2, tol=1e-4, random_state=0).fit(faces)
    parts = model.components_ / np.abs(model.components_).max(axis=1, keepdims=True)
    mosaic = parts.reshape(SIDE, SIDE, HEIGHT, WIDTH).swapaxes(1, 2).reshape(SIDE * HEIGHT, -1)
    axes.imshow(mosaic, cmap="RdGy", vmin=-1, vmax=1)
    axes.set(title=f"{kind.__name__} components", xticks=[], yticks=[])
    error, zeros = model.history_["error"].min(), np.mean(parts == 0)
    print(f"{kind.__name__:4}error {error:.3f}, share of pixels at zero {zeros:.2f}")

figure.supxlabel("black is positive, red is negative", fontsize="medium")
figure.savefig("faces.png", dpi=120)
print("Wrote faces.png")
