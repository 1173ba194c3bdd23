import re
from pathlib import Path

import iris_sample_data
import nibabel
import numpy as np
import pytest
import xarray as xr

SAMPLES = Path(iris_sample_data.path)


def test_a_climate_file(sandwich):
    status, out, _ = sandwich("inspect", SAMPLES / "A1B_north_america.nc")
    assert status == 0
    assert "air_temperature: smoothed; 240 x 37 x 49, float32" in out
    assert re.search(r"time +240 +time +every 360 days of the 360_day calendar +smoothed", out)
    assert re.search(r"longitude +49 +space +every 1.875 degrees_east +smoothed", out)
    assert re.search(r"time_bnds +named in bounds", out)
    assert "missing cells: NetCDF's default fill 9.96921e+36, NaN" in out


def test_netcdf_from_before_its_library_left_a_mark(sandwich):
    assert "SOI_Darwin.nc: NetCDF" in sandwich("inspect", SAMPLES / "SOI_Darwin.nc")[1]


def test_the_noise_is_measured(sandwich, volume):
    out = sandwich("inspect", "in.zarr")[1]
    assert float(re.search(r"noise: white, sd ([\d.]+)", out)[1]) == pytest.approx(0.3, rel=0.1)


def test_a_scan(sandwich):
    status, out, _ = sandwich(
        "inspect", Path(nibabel.__file__).parent / "tests/data/functional.nii"
    )
    assert status == 0
    assert re.search(r"z +3 +space +every 8 mm +smoothed", out)
    assert re.search(r"t +20 +time +every 2 s +carried", out)


def test_a_file_that_would_be_refused_is_still_described(sandwich):
    status, out, _ = sandwich("inspect", SAMPLES / "mesh_C4_synthetic_float.nc")
    assert status == 0
    assert re.search(r"synthetic +on no grid: .* unstructured mesh", out)
    assert "it would be refused" in out


def test_a_run_says_how_it_read_its_source(sandwich, tmp_path):
    lon = "lon", np.arange(0, 360, 30), {"units": "degrees_east"}
    values = np.random.default_rng(0).normal(size=(3, 12))
    field = xr.DataArray(values, {"lon": lon}, ("member", "lon"), "v")
    field.to_netcdf(tmp_path / "in.nc", encoding={"v": {"_FillValue": -9.0}})
    _, out, _ = sandwich("smooth", tmp_path / "in.nc", tmp_path / "out.nc", "--lam", 1)
    assert (
        "Read as: smoothed along lon (space, every 30 degrees_east, wraps round; a period of "
        "360 joins its ends); carried along member (members of an ensemble); "
        "missing cells: _FillValue -9, NaN"
    ) in out
