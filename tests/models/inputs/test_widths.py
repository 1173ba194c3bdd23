from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from tests import dense

DAY = 86400


def series(coordinate, **attrs):
    return xr.DataArray(dense.noisy((len(coordinate),)), {"x": ("x", coordinate, attrs)}, name="v")


def months(calendar):
    return xr.date_range("2000-01-01", periods=90, freq="MS", calendar=calendar)


STEPS = np.arange(90.0)


@pytest.mark.parametrize(
    ("array", "width", "expected"),
    [
        (series(STEPS, units="mm"), "6mm", 6),
        (series(STEPS, units="micrometer"), "0.006 mm", 6),
        (series(STEPS * 500, units="nm"), "2µm", 2000),
        (series(STEPS * 5e4, units="metres"), "200km", 2e5),
        (series(STEPS, units="degrees_north"), "1000km", 1000 / 111.195),
        (series(STEPS, units="degrees_east"), "5deg", 5),
        (series(STEPS * 100, units="Pa"), "8hPa", 800),
        (series(STEPS, units="hours"), timedelta(days=1), 24),
        (series(STEPS, units="months since 1960-01-01"), "1y", 12),
        (series(STEPS * 30, units="days since 2000-01-01", calendar="360_day"), "6mo", 180),
        (series(months("360_day")), "1y", 360 * DAY),
        (series(months("noleap")), "1 year", 365 * DAY),
        (series(months("standard")), "6mo", 365.2425 / 2 * DAY),
        (series(months("standard")), "200d", 200 * DAY),
    ],
)
def test_a_width_is_converted_to_its_axis(array, width, expected):
    assert array.sandwich.fit(fwhm=width).fwhm["x"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("array", "width", "message"),
    [
        (series(STEPS), "6mm", "plain numbers"),
        (series(STEPS, units="mm"), "6h", "are in mm"),
        (series(STEPS, units="sigma"), "6m", "are in sigma"),
        (series(STEPS, units="degrees_east"), "600km", "are in degrees_east"),
        (series(months("standard")), "3m", "are times"),
        (series(STEPS, units="mm"), "6 cubits", "text with a unit"),
        (series(STEPS, units="mm"), "-6mm", "positive"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(array, width, message):
    with pytest.raises(sd.InputError, match=message):
        array.sandwich.smooth(fwhm=width)


def on_the_globe(latitudes):
    coords = {
        "lat": ("lat", latitudes, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(60.0), {"units": "degrees_east"}),
    }
    return xr.DataArray(dense.noisy((len(latitudes), 60)), coords, name="v")


def test_a_distance_along_longitude_follows_the_latitude(tmp_path):
    band = on_the_globe(np.linspace(55, 65, 41))
    expected = {"lat": 200 / 111.195, "lon": 400 / 111.195}
    assert band.sandwich.fit(fwhm="200km").fwhm == pytest.approx(expected, rel=1e-4)
    band.to_netcdf(tmp_path / "in.nc")
    assert main(["smooth", f"{tmp_path}/in.nc", f"{tmp_path}/out.nc", "--fwhm", "200km"]) == 0
    result = xr.load_dataset(tmp_path / "out.nc").v
    np.testing.assert_allclose(result, band.sandwich.smooth(fwhm=expected), atol=1e-4)

    with pytest.warns(sd.SandwichWarning, match="at latitude 60 it is 50% as long"):
        on_the_globe(np.linspace(-30, 30, 41) * 2 + 1e-9).sandwich.fit("lon", fwhm="500km")


def test_a_bare_width_over_two_units_is_pointed_out():
    coords = {"y": ("y", STEPS, {"units": "km"}), "x": ("x", STEPS, {"units": "m"})}
    with pytest.warns(sd.SandwichWarning, match="5km along one axis and 5m along another"):
        xr.DataArray(dense.noisy((90, 90)), coords).sandwich.smooth(fwhm=5)
