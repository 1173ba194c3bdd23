"""Put a 4-D MRI scan into Zarr, and smooth it store to store with one command.

Usage: python examples/mri_to_zarr.py FOLDER
"""

import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import xarray as xr

folder = Path(sys.argv[1])
image = nibabel.load(Path(nibabel.__file__).parent / "tests/data/example4d.nii.gz")
steps = zip("xyzt", image.shape, image.header.get_zooms(), strict=True)
coords = {dim: float(step) * np.arange(n) for dim, n, step in steps}
scan = xr.DataArray(np.asarray(image.dataobj), coords, name="scan")
scan.chunk(x=64, y=48, z=12, t=1).to_zarr(folder / "scan.zarr", mode="w", zarr_format=2)

# The scan's noise is correlated, so GCV would choose no smoothing. State a width, in mm.
options = ["--dim", "x,y,z", "--fwhm", "5", "--overwrite"]
command = ["smooth", folder / "scan.zarr", folder / "smooth.zarr", *options]
subprocess.run([sys.executable, "-m", "sandwich_dask", *command], check=True)
