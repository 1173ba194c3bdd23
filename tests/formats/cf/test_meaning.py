"""What files mean under the CF conventions: the same to a job and to the accessor."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
DAYS = xr.date_range("2000", periods=12)


def noisy(level, *shape):
    return level + np.random.default_rng(0).uniform(-1, 1, shape)


@pytest.fixture(params=["job", "accessor"])
def smooth(request, tmp_path):
    """Smooth a Dataset, or the file "in.nc", one way or the other."""

    def run(dataset=None, **options):
        source, target = tmp_path / "in.nc", tmp_path / "out.nc"
        if dataset is not None:
            dataset.to_netcdf(source)
        if request.param == "job":
            sd.smooth_store(source, target, **options)
        else:
            with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                opened = xr.load_dataset(source)
            opened.sandwich.smooth(**options).to_netcdf(target)
        return xr.load_dataset(target)

    return run


@pytest.mark.parametrize(
    ("dtype", "attrs", "written", "meant", "hole"),
    [
        *((dtype, {}, 100, 100, None) for dtype in ("i2", "u2", "i4", "u4", "i8", "u8", "f4")),
        ("i2", {"scale_factor": 0.5, "add_offset": 3.0}, 100, 53, None),
        ("i2", {"missing_value": np.int16(-1)}, 100, 100, None),
        ("f4", {"valid_max": np.float32(200)}, 100, 100, 201),
        ("i2", {"scale_factor": 0.1, "valid_range": np.int16([0, 1000])}, 1000, 100, 1001),
        ("i2", {"scale_factor": -0.1, "valid_min": -100.0}, 1000, -100, 1001),
        ("f4", {"nodata": -5}, 100, 100, -5),
        ("i1", {"valid_range": np.int16([0, 250])}, -56, 200, -2),
        ("i1", {"valid_range": np.int8([0, -6]), "missing_value": np.int8(-1)}, -56, 200, -2),
        ("i1", {"_Unsigned": "true", "valid_max": np.int8(-6), "scale_factor": 2.0}, -56, 400, -2),
        ("i1", {"signedness": "unsigned", "missing_value": np.int8(-2)}, -56, 200, -2),
    ],
)
def test_holes_packing_and_signs(smooth, tmp_path, dtype, attrs, written, meant, hole):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        variable = file.createVariable("v", dtype, (file.createDimension("x", 16),))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:8] = written
        if hole is not None:
            variable[8:] = hole
    assert_allclose(smooth(lam=1).v, [meant] * 8 + [np.nan] * 8, rtol=1e-5)


def test_what_is_no_field_is_copied(smooth):
    grid, whole = ("j", "i"), np.random.default_rng(1).integers(0, 5, (8, 9), "i4")
    others = {
        "a": (grid, noisy(40, 8, 9), {"units": "degreeN"}),
        "b": (grid, noisy(40, 8, 9), {"standard_name": "projection_x_coordinate"}),
        "c": (grid, noisy(40, 8, 9), {"_CoordinateAxisType": "GeoZ"}),
        "d": (grid, whole, {"units": "days since 2000-01-01"}),
        "e": (grid, whole, {"standard_name": "soil_type"}),
        "f": (grid, whole, {"standard_name": "air_temperature number_of_observations"}),
        "g": (grid, whole, {"flag_masks": [1, 2]}),
        "XLONG": (grid, noisy(40, 8, 9)),
        "landmask": (grid, whole % 2.0),
        "region_id": (grid, whole),
        "depth": ("j", noisy(40, 8)),
    }
    fields = dict.fromkeys(("counts", "t", "height", "heat_index"), (grid, whole, {"axis": "YX"}))
    source = xr.Dataset(others | fields)
    result = smooth(source, lam=1)
    xr.testing.assert_equal(result[list(others)], xr.decode_cf(source[list(others)]))
    for name in fields:
        assert_allclose(result[name], sd.smooth(whole, lam=1), atol=1e-6)


@pytest.mark.parametrize(
    ("dim", "beside"),
    [
        *((dim, {}) for dim in ("band", "nchannels", "ensemble_member", "number", "nCells")),
        ("k", {"k": ("k", np.arange(6), {"standard_name": "realization"})}),
        ("k", {"name": ("k", np.arange(6), {"cf_role": "timeseries_id"})}),
        ("k", {"a": ("k", noisy(0, 6), NORTH), "b": ("k", noisy(0, 6), EAST)}),
        ("k", {"k": ("k", [1, 4, 5, 7, 8, 9], {"compress": "lat lon"})}),
    ],
)
def test_categories_are_carried(smooth, dim, beside):
    values = noisy(0, 12, 6) + np.array([10, 50, 20, 90, 30, 70])
    source = xr.Dataset({"v": (("time", dim), values), **beside}, {"time": np.arange(12)})
    assert_allclose(smooth(source, fwhm=4).v, sd.smooth(values, 0, fwhm=4), atol=1e-9)


@pytest.mark.parametrize(
    ("dim", "beside"),
    [
        ("model_level_number", {}),
        ("wavelength", {}),
        ("station", {"station": ("station", np.arange(12), {"units": "km"})}),
        ("k", {"a": ("k", np.arange(12.0), NORTH), "b": ("k", np.zeros(12), EAST)}),
        ("time", {"time": DAYS, "lat": ("time", noisy(0, 12)), "lon": ("time", noisy(0, 12))}),
    ],
)
def test_levels_sections_and_tracks_are_axes(smooth, dim, beside):
    values = noisy(0, 12, 6)
    result = smooth(xr.Dataset({"v": ((dim, "other"), values), **beside}), lam=1)
    assert_allclose(result.v, sd.smooth(values, lam=1), atol=1e-9)


@pytest.mark.parametrize(
    ("beside", "attrs", "cause"),
    [
        ({"n": ("s", [5, 7], {"sample_dimension": "obs"})}, {}, "ragged"),
        ({"n": ("obs", np.arange(12) % 2, {"instance_dimension": "s"})}, {}, "ragged"),
        ({"time": ("obs", DAYS)}, {"featureType": "point"}, "scattered"),
        ({"time": ("obs", DAYS[np.arange(12) % 6])}, {"featureType": "timeSeries"}, "discrete"),
        ({"lat": ("obs", noisy(0, 12)), "lon": ("obs", noisy(0, 12))}, {}, "mesh"),
    ],
)
def test_samples_on_no_grid_are_refused_by_name(smooth, beside, attrs, cause):
    with pytest.raises(sd.InputError, match=f"'v' is on no grid: obs holds .*{cause}"):
        smooth(xr.Dataset({"v": ("obs", noisy(0, 12)), **beside}, attrs=attrs), lam=1)


def test_labels_that_are_asked_for_are_smoothed_with_a_warning(tmp_path):
    flags = xr.DataArray(np.arange(12) % 2, dims="x", name="q", attrs={"flag_values": [0, 1]})
    flags.to_netcdf(tmp_path / "in.nc")
    with pytest.warns(sd.SandwichWarning, match="flags or labels"):
        assert "flag_values" not in flags.sandwich.smooth(lam=1).attrs
    with pytest.warns(sd.SandwichWarning, match="flags or labels"):
        sd.smooth_store(tmp_path / "in.nc", tmp_path / "out.nc", var="q", lam=1)


@pytest.mark.parametrize(
    ("name", "attrs", "turn", "start"),
    [
        ("v", {"standard_name": "wind_from_direction", "units": "degree"}, 360, 0),
        ("v", {"long_name": "Mean wave direction", "units": "Degree true"}, 360, 0),
        ("wdir", {"units": "deg", "valid_range": [-180.0, 180.0]}, 360, -180),
        ("phase", {"units": "radians"}, 2 * np.pi, -np.pi),
    ],
)
def test_directions_are_smoothed_on_the_circle(smooth, name, attrs, turn, start):
    values = (noisy(0.2, 12, 10) * turn / 10) % turn + start
    values[3, 4] = np.nan
    cos, sin = (sd.smooth(f(values * 2 * np.pi / turn), lam=2) for f in (np.cos, np.sin))
    expected = (np.arctan2(sin, cos) * turn / (2 * np.pi) - start) % turn + start
    result = smooth(xr.Dataset({name: (("y", "x"), values, attrs)}), lam=2)
    assert_allclose(result[name], expected, atol=1e-4 * turn)


@pytest.mark.parametrize("name", ["solar_zenith_angle", "sea_surface_wave_directional_spread"])
def test_angles_that_do_not_wrap_are_plain_numbers(smooth, name):
    values = 80 * noisy(1, 20)
    source = xr.Dataset({"v": ("x", values, {"standard_name": name, "units": "degree"})})
    assert_allclose(smooth(source, lam=2).v, sd.smooth(values, lam=2))


@pytest.mark.parametrize("wrapped", [np.arange(-5, 6) % 360, np.arange(365, 354, -1) % 360 - 180.0])
def test_longitudes_may_wrap(smooth, wrapped):
    values = noisy(0, 11)
    result = smooth(xr.Dataset({"v": ("a", values)}, {"a": ("a", wrapped, EAST)}), fwhm=3)
    assert_array_equal(result.a, wrapped)
    assert_allclose(result.v, sd.smooth(values, fwhm=3), atol=1e-9)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian", "standard"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_any_calendar_can_be_saved_and_written(tmp_path, calendar):
    edges = xr.date_range("2000", periods=13, freq="MS", calendar=calendar, use_cftime=True)
    bounds = ("time", "nv"), np.stack([edges[:-1], edges[1:]], axis=1)
    time = "time", edges[:-1], {"bounds": "edges"}
    source = xr.Dataset({"v": ("time", noisy(0, 12)), "edges": bounds}, {"time": time})
    source.to_netcdf(tmp_path / "in.nc", encoding={"time": {"units": "days since 1850-01-01"}})
    cftimes = {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)}
    with xr.open_dataset(tmp_path / "in.nc", chunks={}, **cftimes) as opened:
        result = opened.sandwich.smooth(lam=1)
        result.to_netcdf(tmp_path / "out.nc")
        result.to_zarr(tmp_path / "out.zarr")
        opened.v.sandwich.fit(lam=1).save(tmp_path / "fit")
        for name in ("out.nc", "out.zarr"):
            assert_array_equal(xr.load_dataset(tmp_path / name, **cftimes).edges, source.edges)
        loaded = sd.load_fit(tmp_path / "fit")
        xr.testing.assert_allclose(loaded.fitted(), result.v)
        assert_allclose(loaded.predict(loaded.fitted().time.values[2:4]), result.v[2:4])


@pytest.mark.parametrize("lazy", [False, True])
def test_pint_units_are_kept(lazy):
    pytest.importorskip("pint_xarray")
    plain = xr.DataArray(noisy(280, 12), {"x": ("x", np.arange(12.0), {"units": "km"})})
    field = (plain.chunk() if lazy else plain).pint.quantify("kelvin")
    fit = field.sandwich.fit(fwhm=3)
    assert (fit.fitted().pint.units, fit.fitted().x.pint.units) == (
        field.pint.units,
        field.x.pint.units,
    )
    assert_allclose(fit.fitted().pint.dequantify(), plain.sandwich.smooth(fwhm=3))
    assert fit.derivative(1).attrs["units"] == "kelvin kilometer-1"
    assert field.to_dataset(name="v").sandwich.smooth(lam=1).v.pint.units == "kelvin"


def test_a_range_that_arithmetic_left_behind_hides_nothing():
    kelvin = xr.DataArray(noisy(280, 20), dims="x", attrs={"valid_range": [150.0, 350.0]})
    with pytest.warns(sd.SandwichWarning, match="valid range .* is ignored"):
        celsius = kelvin.copy(data=kelvin.values - 273).sandwich.smooth(lam=1)
    assert_allclose(celsius, kelvin.sandwich.smooth(lam=1) - 273)
    kelvin[3] = -1
    assert np.flatnonzero(kelvin.sandwich.smooth(lam=1).isnull()).tolist() == [3]


@pytest.mark.parametrize(
    "attrs",
    [{"scale_factor": 0}, {"add_offset": [1, 2]}, {"valid_range": [3, 1]}, {"valid_min": "low"}],
)
def test_an_odd_attribute_is_named(attrs):
    with pytest.raises(sd.InputError, match=next(iter(attrs))):
        xr.DataArray(noisy(0, 9), attrs=attrs).sandwich.smooth(lam=1)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_of_directions_goes_with_the_other_options(tmp_path, lazy):
    values = (20 * noisy(0.2, 12, 10)) % 360
    values[2, 2] = -999
    wind = xr.DataArray(values, dims=("y", "x"), name="wind_dir", attrs={"units": "degrees"})
    mask = np.arange(10) < 8
    fit = (wind.chunk(y=5) if lazy else wind).sandwich.fit(lam=9, mask=mask, missing=-999)
    fitted = fit.fitted().values
    assert fitted[2, 2] == -999
    assert np.isnan(fitted[:, 8:]).all()
    assert np.abs((fitted[4:, :8] + 180) % 360 - 184).max() < 12
    fit.save(tmp_path / "fit")
    assert_allclose(sd.load_fit(tmp_path / "fit").predict({"y": [5]})[0, :8], fitted[5, :8])
    assert fit.plot().axes
    with pytest.raises(sd.InputError, match="directions"):
        fit.derivative(1)
    wind.to_netcdf(tmp_path / "in.nc")
    options = {"lam": 9, "mask": mask, "missing": -999, "plot": tmp_path / "plot.png"}
    sd.smooth_store(tmp_path / "in.nc", tmp_path / "out.nc", save_fit=tmp_path / "kept", **options)
    assert_allclose(xr.load_dataarray(tmp_path / "out.nc"), fitted, atol=1e-3)
    assert_allclose(sd.load_fit(tmp_path / "kept").fitted()[:, :8], fitted[:, :8], atol=1e-3)
