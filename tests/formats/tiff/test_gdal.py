"""GeoTIFF, written and read back by GDAL."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasterio.windows import Window

import sandwich_dask as sd
from sandwich_dask.errors import InputError, SandwichWarning
from sandwich_dask.formats.common.axes import map_widths

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

NORTH_UP = rasterio.Affine(10, 0, 5e5, 0, -20, 4e6)
SEEN = np.add.outer(np.arange(32), np.arange(48)) % 7 > 1
PART = {"y": slice(5, 20), "x": slice(7, 40)}


@pytest.fixture
def create(tmp_path):
    def raster(dtype="float32", count=1, **options):
        options = {"crs": "EPSG:32633", "transform": NORTH_UP} | options
        return rasterio.open(
            tmp_path / "a.tif", "w", "GTiff", 48, 32, count, dtype=dtype, **options
        )

    return raster


@pytest.fixture
def copy(tmp_path, add_half):
    return lambda **options: rasterio.open(
        add_half(tmp_path / "a.tif", tmp_path / "b.tif", **options)
    )


def physical(raster):
    stored = raster.read(masked=True).astype(float)
    line = [np.reshape(values, (-1, 1, 1)) for values in (raster.scales, raster.offsets)]
    return (stored * line[0] + line[1]).filled(np.nan)


def assert_means_the_same(result, source_path):
    with rasterio.open(source_path) as source, result:
        expected = physical(source)
        assert_allclose(physical(result), expected + 0.5, rtol=1e-6)
        assert_array_equal(result.read_masks() > 0, ~np.isnan(expected))
        assert result.colorinterp == source.colorinterp
        assert result.transform.almost_equals(source.transform)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_each_band_has_its_own_line(tmp_path, create, copy, noise, interleave):
    with create("int16", 2, nodata=7, interleave=interleave) as source:
        source.write(noise(2, 32, 48, dtype="i2"))
        source.scales, source.offsets = [0.01, -2], [273.15, 0]
        source.descriptions, source.units = ("<température> & more", "b"), ("K", "m")
        source.update_tags(1, STATISTICS_MEAN="3", sensor="x")
    result = copy()
    assert (result.descriptions, result.units) == (("<température> & more", "b"), ("K", "m"))
    assert (result.tags(1), result.crs) == ({"sensor": "x"}, "EPSG:32633")
    assert_means_the_same(result, tmp_path / "a.tif")
    with copy(region={"s": slice(1, 2)}) as second:
        assert (second.descriptions, second.shape) == (("b",), (32, 48))


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [
        ("f4", -9999),
        ("f4", np.nan),
        ("i2", -1),
        ("u1", 255),
        ("f4", -3.4028234663852886e38),
        ("u2", None),
    ],
)
@pytest.mark.parametrize("compress", [None, "deflate"])
@pytest.mark.parametrize("tiled", [False, True])
def test_blocks_never_written(tmp_path, create, copy, noise, dtype, nodata, compress, tiled):
    blocks = {"tiled": tiled, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    with create(np.dtype(dtype), nodata=nodata, compress=compress, **blocks) as source:
        source.write(noise(16, 32, dtype=dtype), 1, window=((16, 32), (0, 32)))
    assert_means_the_same(copy(), tmp_path / "a.tif")


def test_no_data_printed_with_few_digits(tmp_path, values):
    data = np.where(SEEN, 1, np.finfo("f4").min).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", data, extratags=[(42113, "s", 0, "-3.40282e+038", True)])
    assert_array_equal(np.isfinite(values(tmp_path / "a.tif")), SEEN)


@pytest.mark.parametrize(("internal", "count", "overviews"), [(1, 1, 0), (1, 3, 1), (0, 3, 0)])
def test_mask_band(tmp_path, create, copy, noise, internal, count, overviews):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(internal)), create("uint8", count) as source:
        source.write(noise(count, 32, 48, dtype="u1"))
        source.write_mask(SEEN)
        source.build_overviews([2, 4] * overviews)
    assert_means_the_same(copy(), tmp_path / "a.tif")


def test_no_data_colour(tmp_path, create, copy, noise):
    with create("uint8", 3) as source:
        source.write(noise(3, 32, 48, dtype="u1") % 2)
        source.update_tags(NODATA_VALUES="0 1 0")
    assert_means_the_same(copy(), tmp_path / "a.tif")


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("count", [2, 4])
def test_alpha_is_copied_and_hides(tmp_path, create, copy, noise, variables, interleave, count):
    data = noise(count, 32, 48, dtype="u1")
    data[-1] = SEEN * (data[-1] + 1)
    colours = {"photometric": "RGB"} if count == 4 else {}
    with create("uint8", count, alpha="YES", interleave=interleave, **colours) as source:
        source.write(data)
    with copy() as result:
        assert_array_equal(result.read()[:-1], np.where(SEEN, data[:-1] + 0.5, np.nan))
        assert_array_equal(result.read(count), data[-1])
        assert_array_equal(result.dataset_mask() > 0, SEEN)
        assert result.colorinterp[-1] == ColorInterp.alpha
    sd.smooth_store(tmp_path / "a.tif", tmp_path / "c.zarr", lam=1, knots=4)
    stored = zarr.open_array(tmp_path / "c.zarr")[...]
    assert_array_equal(stored[..., -1] if interleave == "pixel" else stored[-1], data[-1])
    for again in ("b.tif", "c.zarr"):
        assert count - 1 in variables(tmp_path / again)[0].data.shape


def test_premultiplied_colours_are_divided_out(tmp_path, values):
    pixel = np.uint8([20, 40, 10, 51])
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.tile(pixel, (4, 4, 1)),
        extrasamples=["assocalpha"],
        photometric="rgb",
    )
    assert_allclose(values(tmp_path / "a.tif")[0, 0], [100, 200, 50], rtol=1e-6)


@pytest.mark.parametrize("photometric", ["RGB", "MINISBLACK"])
def test_further_bands_stay_data(tmp_path, create, copy, noise, photometric):
    with create("uint8", 4, photometric=photometric, alpha="UNSPECIFIED") as source:
        source.write(noise(4, 32, 48, dtype="u1"))
    with copy(dtype="uint8") as result:
        assert ColorInterp.alpha not in result.colorinterp
    assert_means_the_same(copy(), tmp_path / "a.tif")


@pytest.mark.parametrize("transform", [NORTH_UP, NORTH_UP * rasterio.Affine.rotation(30)])
@pytest.mark.parametrize("kind", ["Area", "Point"])
def test_coordinates_and_parts_follow_the_transform(
    tmp_path, create, copy, variables, transform, kind
):
    with create(transform=transform) as source:
        source.update_tags(AREA_OR_POINT=kind)
        source.write(SEEN.astype("f4"), 1)
    (variable,) = variables(tmp_path / "a.tif")
    assert variable.units == {"y": "m", "x": "m"}
    with rasterio.open(tmp_path / "a.tif") as source, copy(region=PART) as result:
        assert_allclose([abs(np.diff(variable.coords[dim])[0]) for dim in "xy"], source.res)
        if transform.is_rectilinear:
            assert (variable.coords["x"][3], variable.coords["y"][2]) == source.xy(2, 3)
        assert result.transform.almost_equals(source.window_transform(Window(7, 5, 33, 15)))
        assert_array_equal(result.read(1), SEEN[5:20, 7:40] + 0.5)


def test_a_part_keeps_its_control_points_and_camera(create, copy):
    terms = np.eye(20).tolist()
    model = {
        f"{n}_{k}": 16 for n in ("height", "lat", "long", "line", "samp") for k in ("off", "scale")
    }
    model |= {
        f"{n}_{k}_coeff": terms[i] for i, n in enumerate(("line", "samp")) for k in ("num", "den")
    }
    points = [GroundControlPoint(row, 2 * row, row + 100, row**2) for row in (0, 9, 30)]
    with create(transform=None, gcps=points, rpcs=RPC(**model)) as source:
        source.write(SEEN.astype("f4"), 1)
    with copy(region=PART) as result:
        assert [(p.row, p.col, p.x) for p in result.gcps[0]] == [
            (p.row - 5, p.col - 7, p.x) for p in points
        ]
        assert result.rpcs.to_dict().items() >= (model | {"line_off": 11, "samp_off": 9}).items()


def test_what_lies_beside_the_file(tmp_path, create, copy, noise):
    with create("int16", profile="BASELINE", tfw="YES", nodata=7) as source:
        source.write(noise(1, 32, 48, dtype="i2"))
        source.scales = [0.5]
    with pytest.warns(SandwichWarning, match=r"reference system in a\.tif\.aux\.xml"):
        assert_means_the_same(copy(), tmp_path / "a.tif")
    (tmp_path / "a.tif.aux.xml").unlink()
    assert_means_the_same(copy(), tmp_path / "a.tif")


def test_a_result_that_gdal_has_since_changed(tmp_path, create, copy, values, noise):
    with create() as source:
        source.write(data := noise(32, 48, dtype="f4"), 1)
    copy().close()
    rasterio.shutil.copy(
        tmp_path / "b.tif", tmp_path / "c.tif", driver="COG", blocksize=16, overview_count=2
    )
    assert_array_equal(values(tmp_path / "c.tif"), data + 0.5)


def test_bands_that_are_dates_stay_bands(tmp_path, create, copy, variables, noise):
    with create(count=5) as source:
        source.write(noise(5, 32, 48, dtype="f4"))
    assert_means_the_same(copy(axes="yxt"), tmp_path / "a.tif")
    assert variables(tmp_path / "b.tif")[0].roles["t"] == "time"


def test_classes_are_refused_but_serve_as_a_mask(tmp_path, create, variables):
    with create("uint8", photometric="palette") as source:
        source.write(SEEN.astype("u1"), 1)
        source.write_colormap(1, {0: (0, 0, 255), 1: (0, 255, 0)})
    with pytest.raises(InputError, match="classes"):
        variables(mask := (tmp_path / "a.tif").rename(tmp_path / "mask.tif"))
    with create() as source:
        source.write(np.ones((1, 32, 48), "f4"))
    sd.smooth_store(tmp_path / "a.tif", tmp_path / "b.tif", lam=1, knots=4, mask=mask)
    with rasterio.open(tmp_path / "b.tif") as result:
        assert_array_equal(result.dataset_mask() > 0, SEEN)


@pytest.mark.parametrize(
    ("code", "text", "key"),
    [
        (42113, "none", "GDAL_NODATA"),
        (42112, "<GDALMetadata>", "GDAL_METADATA"),
        (42112, '<a><Item role="scale" sample="0">big</Item></a>', "scale"),
    ],
)
def test_odd_tags_are_named(tmp_path, variables, code, text, key):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 4)), extratags=[(code, "s", 0, text, True)])
    with pytest.raises(InputError, match=key):
        variables(tmp_path / "a.tif")


def test_a_bare_width_counts_pixels_wherever_it_can(tmp_path, create, variables):
    with create() as source:
        source.write(SEEN.astype("f4"), 1)
    (variable,) = variables(tmp_path / "a.tif")
    for width in (60, "3m", {"x": 3, "y": 40}):
        assert map_widths(width, variable, "yx") == width
    with pytest.warns(SandwichWarning, match="count pixels"):
        assert map_widths(3, variable, "yx") == {"y": 60, "x": 30}
    with pytest.warns(SandwichWarning, match="count pixels"):
        assert map_widths({"x": 12}, variable, "yx") == {"x": 120}
