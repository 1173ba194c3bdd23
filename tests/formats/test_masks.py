import nibabel as nib
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from sandwich_dask.errors import InputError
from sandwich_dask.formats.sources import open_mask
from sandwich_dask.storage.location import Location

AFFINE = np.diag([2.0, 2.0, 3.0, 1.0])


@pytest.fixture
def mask_for(variables):
    return lambda mask, data: open_mask(Location.parse(mask), variables(data)[0]).compute()


@pytest.fixture
def scan(tmp_path, noise):
    nib.save(nib.Nifti1Image(noise(4, 4, 4, 4), AFFINE), tmp_path / "scan.nii")
    return tmp_path / "scan.nii"


@pytest.fixture
def field(tmp_path, noise):
    coords = {"lat": [0.1, 0.2, 0.3], "lon": [5, 6, 7]}
    array = xr.DataArray(noise(3, 3, 3), coords, ("lat", "time", "lon"), name="sst")
    array.to_netcdf(tmp_path / "field.nc")
    return array


def test_scan_mask_covers_the_space_axes(tmp_path, mask_for, scan, noise):
    mask = noise(4, 4, 4) % 2
    nib.save(nib.Nifti1Image(mask, AFFINE + 1e-6 * np.eye(4, k=1)), tmp_path / "m.nii.gz")
    zarr.create_array(tmp_path / "m.zarr", data=mask)
    assert_array_equal(mask_for(tmp_path / "m.nii.gz", scan), mask[..., None])
    assert_array_equal(mask_for(tmp_path / "m.zarr", scan), mask[..., None])


@pytest.mark.parametrize(
    ("shape", "affine"),
    [
        ((4, 4, 4), AFFINE @ np.diag([-1, 1, 1, 1])),
        ((4, 4, 4), AFFINE + np.eye(4, k=3)),
        ((4, 4, 5), AFFINE),
        ((4, 4, 1), AFFINE),
    ],
)
def test_scan_mask_on_another_grid(tmp_path, mask_for, scan, noise, shape, affine):
    nib.save(nib.Nifti1Image(noise(*shape), affine), tmp_path / "m.nii")
    with pytest.raises(InputError, match=r"m\.nii is on another grid"):
        mask_for(tmp_path / "m.nii", scan)


def test_names_decide_the_order(tmp_path, mask_for, field):
    mask = field.isel(time=0).T.astype("f4").assign_coords(lat=field["lat"].astype("f4"))
    mask[0, 1] = np.nan
    xr.Dataset({"mask": mask.expand_dims("depth"), "other": mask}).to_netcdf(tmp_path / "m.nc")
    expected = mask.fillna(0).T.to_numpy()[:, None]
    assert_array_equal(mask_for(tmp_path / "m.nc", tmp_path / "field.nc"), expected)


def test_uncalibrated_one_bit_mask_fits_a_calibrated_stack(tmp_path, mask_for, noise):
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2.0}
    data, mask = noise(5, 2, 8, 9), noise(5, 8, 9) > 99
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    tifffile.imwrite(tmp_path / "m.tif", mask)
    assert_array_equal(mask_for(tmp_path / "m.tif", tmp_path / "a.tif"), mask[:, None])


def test_unnamed_axes_count_from_the_right(tmp_path, mask_for, field):
    zarr.create_array(tmp_path / "m", data=np.eye(3, dtype=bool))
    aligned = mask_for(tmp_path / "m", tmp_path / "field.nc")
    assert (aligned.shape, aligned.dtype) == ((1, 3, 3), bool)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda mask: mask.isel(lat=slice(None, None, -1)), "'lat' runs from 0.3 to 0.1"),
        (lambda mask: mask.rename(lon="x"), "another grid"),
        (lambda mask: xr.Dataset({"a": mask, "b": mask}), r"which variable.*\['a', 'b'\]"),
    ],
)
def test_field_mask_that_does_not_match(tmp_path, mask_for, field, change, message):
    change(field).to_netcdf(tmp_path / "m.nc")
    with pytest.raises(InputError, match=message):
        mask_for(tmp_path / "m.nc", tmp_path / "field.nc")
