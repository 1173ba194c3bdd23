"""The gradient magnitude of a brain scan, in signal per millimetre, at a width of 4 mm.

Usage: python examples/brain_gradient.py FOLDER
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import sandwich_dask  # noqa: F401

image = nibabel.load(Path(nibabel.__file__).parent / "tests/data/example4d.nii.gz")
steps = zip("xyz", image.shape, image.header.get_zooms(), strict=False)
scan = xr.DataArray(image.dataobj[..., 0], {dim: float(mm) * np.arange(n) for dim, n, mm in steps})

fit = scan.chunk(x=64).sandwich.fit(fwhm=4, missing=0)
gradient = np.sqrt(sum(fit.derivative({dim: 1}) ** 2 for dim in "xyz"))

figure = Figure(figsize=(9, 3.3), layout="constrained")
panels = {"scan": scan, "fit": fit.fitted(), "gradient magnitude, per mm": gradient}
for ax, (title, volume) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    plane = volume.isel(x=slice(24, 104), z=12)
    colours = {"cmap": "magma"} if volume is gradient else {"cmap": "gray", "vmax": 700}
    plane.plot.imshow(ax=ax, x="x", vmin=0, cbar_kwargs={"label": "", "shrink": 0.7}, **colours)
    ax.set(title=title, aspect="equal", xlabel="mm", ylabel="", facecolor="black")
figure.savefig(Path(sys.argv[1]) / "brain_gradient.png", dpi=90)
print(fit)
