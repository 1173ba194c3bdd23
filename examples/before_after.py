"""Denoise the MNI152 brain template, with noise added, and draw a slice before and after.

Usage: python examples/before_after.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from nilearn.datasets import load_mni152_template

import sandwich_dask as sd

truth = np.asarray(load_mni152_template(resolution=1).dataobj, dtype=np.float32)
noisy = truth + 0.15 * np.random.default_rng(0).standard_normal(truth.shape, np.float32)
smooth = sd.smooth(noisy)

figure = Figure(figsize=(7.5, 3.1), layout="constrained")
panels = {"truth": truth, "with noise": noisy, "smoothed, all defaults": smooth}
for ax, (title, volume) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    ax.imshow(volume[15:-15, 15:-15, 85].T, origin="lower", cmap="gray", vmin=0, vmax=1.05)
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig(Path(sys.argv[1]) / "before_after.png", dpi=90)
print(f"RMSE {np.std(noisy - truth):.3f} before, {np.std(smooth - truth):.3f} after")
