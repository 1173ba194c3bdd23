import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sandwich_dask.errors import InputError, UndersmoothingWarning
from sandwich_dask.models.kernel.api import kernel_fit, kernel_smooth
from tests.kernel_reference import curve, hat

DAYS = np.array([0, 1, 2, 2, 5, 4, 6, 8, 9, 10, 12, 13])
LAT = np.linspace(60, 30, 16)
WIDTHS = {"time": np.timedelta64(4, "D"), "lat": 5}


@pytest.fixture
def field():
    coords = {
        "band": ["red", "green"],
        "time": np.datetime64("2024-01-01", "ns") + DAYS.astype("m8[D]"),
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "row": ("lat", np.arange(16)),
    }
    values = np.stack([curve((12, 16), seed=seed) for seed in (0, 1)])
    return xr.DataArray(values, coords, ("band", "time", "lat"), "tas", {"units": "K"})


def test_labels_are_kept_and_coordinates_are_used(field):
    result = field.chunk(time=5).sandwich.kernel_smooth(bandwidth=WIDTHS)
    expected = hat(DAYS, 4) @ field.values @ hat(LAT, 5).T
    assert result.chunksizes["time"] == (5, 5, 2)
    assert_allclose(result, expected, atol=1e-12)
    xr.testing.assert_identical(result.copy(data=field.values), field)


def test_the_fit_is_labelled(field):
    fit = field.sandwich.kernel_fit(["lat", "time"], bandwidth=WIDTHS)
    assert fit.bandwidth == {"lat": 5, "time": 4 * 86400}
    slope = fit.derivative({"time": 1})
    assert slope.attrs["units"] == "K s-1"
    expected = hat(DAYS, 4, order=1) @ field.values @ hat(LAT, 5).T
    assert_allclose(slope * 86400, expected, atol=1e-12)
    assert fit.standard_error().attrs == {"units": "K", "long_name": "standard error of tas"}


def test_the_functions_use_a_data_arrays_coordinates(field):
    by_row = field.sandwich.kernel_fit("lat", coords={"lat": "row"})
    assert kernel_fit(field, "lat").bandwidth["lat"] == pytest.approx(2 * by_row.bandwidth["lat"])
    xr.testing.assert_allclose(kernel_smooth(field, "lat"), by_row.fitted())
    with pytest.raises(InputError, match="names of its own"):
        kernel_smooth(field, dims=("a", "b", "c"))


def test_each_variable_of_a_dataset_is_smoothed_along_the_dimensions_it_has(field):
    series = field.isel(band=0, lat=4, drop=True)
    dataset = xr.Dataset({"tas": field, "series": series, "gain": ("band", [1.0, 2.0])})
    result = dataset.sandwich.kernel_smooth(bandwidth=WIDTHS, degree={"time": 0})
    assert_allclose(result["series"], hat(DAYS, 4, degree=0) @ series.values)
    assert_allclose(result["tas"], hat(DAYS, 4, degree=0) @ field.values @ hat(LAT, 5).T)
    xr.testing.assert_identical(result["gain"], dataset["gain"])
    fits = dataset.sandwich.kernel_fit(bandwidth=WIDTHS)
    assert {name: list(fit.bandwidth) for name, fit in fits.items()} == {
        "tas": ["time", "lat"],
        "series": ["time"],
    }


def test_fill_values_are_refused_and_not_smoothed(field):
    field[0, 0, 0] = -999
    with pytest.raises(InputError, match="NaN"):
        field.assign_attrs(_FillValue=-999.0).sandwich.kernel_smooth(bandwidth=WIDTHS)


@pytest.mark.parametrize("name", ["kernel_fit", "kernel_smooth"])
def test_warnings_point_at_the_caller(name):
    with pytest.warns(UndersmoothingWarning) as caught:
        getattr(xr.DataArray(curve((50,), sd=0)).sandwich, name)()
    assert caught[0].filename == __file__
