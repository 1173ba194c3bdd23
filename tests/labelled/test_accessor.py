import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sandwich_dask as sd
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


@pytest.fixture
def field():
    coords = {
        "band": ["red", "green"],
        "time": np.datetime64("2024-01-01", "ns") + np.arange(12).astype("m8[D]"),
        "lat": ("lat", np.linspace(60, 30, 16), {"units": "degrees_north", "bounds": "edges"}),
        "area": ("lat", np.arange(16.0)),
        "height": 2.0,
    }
    values = np.stack([dense.noisy((12, 16), seed=seed) for seed in (0, 1)])
    attrs = {"units": "K", "gains": np.float32([1, 2])}
    return xr.DataArray(values, coords, ("band", "time", "lat"), "tas", attrs)


@pytest.mark.parametrize("imports", ["sandwich_dask, xarray", "xarray, sandwich_dask"])
def test_the_accessor_is_there_in_either_order_of_import(imports):
    code = f"import {imports}; xarray.Dataset().sandwich.smooth; xarray.DataArray().sandwich.fit"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_labels_are_kept_and_text_dimensions_are_not_smoothed(field):
    fit = field.chunk(time=5).sandwich.fit(lam={"lat": 2})
    plain = sd.fit(field.values, (1, 2), lam=(None, 2))
    assert fit.lam == pytest.approx({"time": plain.lam[0], "lat": 2})
    assert fit.knots == {"time": 11, "lat": 15}
    assert fit.fitted().chunksizes["time"] == (5, 5, 2)
    xr.testing.assert_identical(fit.fitted().copy(data=field.values), field)
    assert_allclose(fit.fitted(), plain.fitted(), atol=1e-9)
    xr.testing.assert_allclose(sd.smooth(field), field.sandwich.smooth())


def test_a_360_day_calendar_gives_the_same_fit(field, tmp_path):
    dates = xr.date_range("2000-02-25", periods=12, calendar="360_day", use_cftime=True)
    field.assign_coords(time=dates).sandwich.fit().save(tmp_path / "fit")
    fit = sd.load_fit(tmp_path / "fit")
    assert_allclose(fit.fitted(), field.sandwich.smooth(), atol=1e-9)
    xr.testing.assert_allclose(fit.predict({"time": dates[4:7]}), fit.fitted()[:, 4:7])
    with pytest.raises(sd.InputError, match="Give cftime dates"):
        fit.predict({"time": field.time})


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_source_leaves_no_stale_encoding(field, tmp_path, zarr_format, decode):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -999}
    source = field.copy(data=field.values + 280).assign_attrs(valid_range=[-900, 900])
    source.to_zarr(
        tmp_path / "in", zarr_format=2, encoding={"tas": {**packing, "chunks": (1, 5, 5)}}
    )
    part = {"time": slice(2, None), "lat": slice(1, None)}
    opened = xr.open_zarr(tmp_path / "in", mask_and_scale=decode).tas.isel(part)
    opened.sandwich.smooth().to_zarr(tmp_path / "out", zarr_format=zarr_format)
    result = xr.open_zarr(tmp_path / "out").tas
    assert_allclose(result, sd.smooth(source.isel(part).values.round(2), (1, 2)), atol=1e-6)
    assert result.attrs.pop("sandwich")
    assert result.attrs == {"units": "K", "gains": [1, 2]}


def test_a_dataset_smooths_its_measurements_and_passes_the_rest(field):
    dataset = field.to_dataset().assign(
        zonal=field[0, 0].drop_vars(["band", "time"]),
        edges=(("lat", "two"), np.random.default_rng(0).random((16, 2))),
        gain=("band", [1.0, 5.0]),
        note=("lat", list("abcdefghijklmnop")),
        quality=("lat", np.arange(16) % 2, {"flag_values": [0, 1]}),
    )
    result = dataset.sandwich.smooth(lam={"lat": 3})
    assert_allclose(result.tas, field.sandwich.smooth(lam={"lat": 3}))
    assert_allclose(result.zonal, sd.smooth(field.values[0, 0], lam=3))
    xr.testing.assert_identical(
        result.drop_vars(["tas", "zonal"]), dataset.drop_vars(["tas", "zonal"])
    )
    assert list(dataset.sandwich.fit("time")) == ["tas"]
    with pytest.raises(sd.InputError, match="dim names 'depth'"):
        dataset.sandwich.smooth("depth")


def test_derivatives_say_their_units(field):
    ramp = field.copy(data=np.broadcast_to(np.arange(12.0)[:, None] * 86400, field.shape))
    slope = ramp.sandwich.fit().derivative({"time": 1})
    assert_allclose(slope, 1)
    assert slope.attrs["units"] == "K s-1"
    assert "per second" in slope.attrs["derivative"]
    assert field.sandwich.fit().derivative({"lat": 2}).attrs["units"] == "K degrees_north-2"


def test_per_and_widths_in_time_are_labelled(field):
    fit = field.sandwich.fit(per="band", fwhm={"time": np.timedelta64(3, "D")})
    assert_allclose(fit.fwhm["time"], 3 * 86400)
    alone = field.sel(band="green").sandwich.fit(fwhm={"time": 3 * 86400})
    assert_allclose(fit.sigma.sel(band="green"), alone.sigma)


def test_a_saved_fit_keeps_its_labels(field, tmp_path):
    for i, array in enumerate([field, field.expand_dims(run=[1]).stack(case=("run", "band"))]):
        fit = array.chunk().sandwich.fit()
        fit.save(tmp_path / str(i))
        loaded = sd.load_fit(tmp_path / str(i))
        assert loaded.lam == fit.lam
        xr.testing.assert_identical(loaded.fitted(), fit.fitted())
        finer = loaded.predict({"lat": np.linspace(40, 50, 7)})
        assert finer.lat.attrs == {"units": "degrees_north"}
        assert "area" not in finer.coords


def test_bad_dimensions_are_named(field):
    with pytest.raises(sd.InputError, match="coords of 'band' are neither numbers nor times"):
        field.sandwich.smooth("band")
    with pytest.raises(
        sd.InputError, match=r"3 values, but 2 dimensions are smoothed \('time', 'lat'"
    ):
        field.sandwich.smooth(lam=(1, 2, 3))
    with pytest.raises(sd.InputError, match="different coordinates along 'lat'"):
        field.sandwich.smooth(mask=(field > 0)[..., ::-1])


def test_results_are_labelled_by_the_coordinate_that_was_fitted(tmp_path):
    km = np.arange(8.0)
    coords = {"z": ("z", km, {"units": "km"}), "depth": ("z", 1000 * km, {"units": "m"})}
    ramp = xr.DataArray(km, coords, "z", attrs={"units": "K"})
    ramp.sandwich.fit(coords="depth").save(tmp_path / "fit")
    for fit in (sd.load_fit(tmp_path / "fit"), ramp.sandwich.fit(coords={"z": ramp.depth})):
        assert_allclose(fit.derivative(1), 1e-3)
        assert fit.derivative(1).attrs["units"] == "K m-1"
        at = fit.predict([500.0])
        assert (list(at.coords), at.depth.attrs) == (["depth"], {"units": "m"})
    bare = ramp.sandwich.fit(coords=1000 * km)
    assert "units" not in bare.derivative(1).attrs
    assert bare.predict([500.0]).z.attrs == {}


def test_a_labelled_lam_follows_its_slices(field):
    runs = xr.concat([field, 2 * field], "run")
    lam = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"band": field.band}, ("band", "run"))
    fit = runs.sandwich.fit(per=["run", "band"], lam={"lat": lam, "time": 1})
    xr.testing.assert_equal(fit.lam["lat"].drop_vars("height", errors="ignore"), lam.T)
    fits = field.to_dataset().sandwich.fit(per="band", lam=lam[:, 0])
    assert_allclose(list(fits["tas"].lam.values()), [[1, 3], [1, 3]])
    with pytest.raises(sd.InputError, match="lam and the data have different coordinates"):
        field[::-1].sandwich.fit(per="band", lam={"lat": lam[:, 0]})


def test_a_mask_that_does_not_suit_each_variable_is_refused(field):
    square = field[0, :, :12]
    dataset = xr.Dataset({"a": square, "b": square.T})
    with pytest.raises(sd.InputError, match="mask has no dimension names"):
        dataset.sandwich.fit(mask=square.values > 0)
    with pytest.raises(sd.InputError, match="mask is a Dataset"):
        dataset.sandwich.fit(mask=dataset > 0)
    with pytest.raises(sd.InputError, match="Variable 'c': mask has the dimension 'lat'"):
        dataset.assign(c=square.mean("lat")).sandwich.fit(mask=square > 0)


def test_ancillary_variables_pass_through(field):
    dataset = xr.Dataset({"tas": field.assign_attrs(ancillary_variables="count"), "count": field})
    assert list(dataset.sandwich.fit(lam=1)) == ["tas"]


def test_dimensions_in_a_set_are_taken_in_order_and_a_dict_is_refused(field):
    assert field.sandwich.fit({"lat", "time"}, lam=(1, 2)).lam == {"time": 1, "lat": 2}
    with pytest.raises(sd.InputError, match="takes names alone"):
        field.sandwich.smooth({"lat": 3})


def test_mistakes_on_a_time_axis_say_what_it_takes(field):
    with pytest.raises(sd.InputError, match="is 5 seconds, which cannot be reached"):
        field.sandwich.fit(fwhm={"time": 5})
    with pytest.raises(sd.InputError, match=r"are text\. Give dates"):
        field.sandwich.fit(lam=1).predict({"time": "2024-01-05"})


def test_labels_that_zarr_cannot_hold_are_refused_before_saving(field, tmp_path):
    zoned = field.assign_coords(time=field.indexes["time"].tz_localize("UTC"))
    with pytest.raises(sd.InputError, match="coordinate 'time' has the pandas type"):
        zoned.sandwich.fit(lam=1).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_a_plot_matches_its_data_by_name(field):
    square = field[0, :, :12]
    figure = square.sandwich.fit(lam=1).plot(data=square.T)
    assert_allclose(figure.axes[0].images[0].get_array(), square)


def test_labelled_arguments_that_the_plain_functions_cannot_honour_are_named(field):
    with pytest.raises(sd.InputError, match="Dataset"):
        sd.smooth(field.to_dataset())
    with pytest.raises(sd.InputError, match="has its own"):
        sd.fit(field, dims="abc")
    square = xr.DataArray(np.eye(5) == 0, dims=("x", "y"))
    with pytest.raises(sd.InputError, match="matched by name"):
        sd.smooth(square.values, dims=("y", "x"), mask=square)
