"""Sea temperature around the equator: land is missing, and longitude is periodic.

Usage: python examples/sea_temperature.py FOLDER
"""

import sys
from pathlib import Path

import iris_sample_data
import xarray as xr
from matplotlib.figure import Figure

import sandwich_dask  # noqa: F401

source = Path(iris_sample_data.path) / "ostia_monthly.nc"
with xr.open_dataset(source, decode_timedelta=False) as dataset:
    sea = dataset.surface_temperature.isel(time=slice(12)).load()

fit = sea.sandwich.fit(
    ["latitude", "longitude"], period={"longitude": 360}, fwhm={"latitude": 2, "longitude": 8}
)

figure = Figure(figsize=(9, 4.6), layout="constrained")
panels = {
    "data, K": sea,
    "fit, K": fit.fitted(),
    "eastward slope, K per degree": fit.derivative({"longitude": 1}),
}
for ax, (title, field) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
    scale = {"robust": True} if "slope" in title else {"vmin": 295, "vmax": 304}
    field.isel(time=4).plot(ax=ax, cbar_kwargs={"label": "", "pad": 0.01, "aspect": 8}, **scale)
    ax.set(title=title, xlabel="", ylabel="latitude", facecolor="0.75")
ax.set_xlabel("longitude")
figure.savefig(Path(sys.argv[1]) / "sea_temperature.png", dpi=90)
print(fit)
