import shutil

import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from ome_zarr_models import open_ome_zarr

from sandwich_dask.errors import InputError, SandwichWarning
from sandwich_dask.formats.ome import pyramid
from sandwich_dask.formats.sources import open_mask
from sandwich_dask.storage.location import Location

WINDOW = {"min": 0.0, "max": 255.0, "start": 0.0, "end": 99.0}
OMERO = {"channels": [{"color": "0000FF", "label": name, "window": WINDOW} for name in ("µ", "2")]}
AXES = [
    {"name": "t", "type": "time", "unit": "second"},
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
]


def describe(group, version, **ome):
    group.attrs.update(ome if version == "0.4" else {"ome": {"version": version, **ome}})


def write_image(group, data, version, chunks=(1, 1, 2, 4, 4), **more):
    """Three levels that halve y and x, rounding down, as omero-zarr writes them."""
    datasets = []
    for level, step in enumerate((1, 2, 4)):
        cut = data[..., : data.shape[-2] // step, : data.shape[-1] // step]
        layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        if version != "0.4":
            layout = {
                "dimension_names": list("tczyx"),
                "shards": (*chunks[:3], *[2 * chunks[3]] * 2),
            }
        group.create_array(f"s{level}", data=cut, chunks=chunks, **layout)
        scale = {"type": "scale", "scale": [60, 1, 2, 0.5 * step, 0.5 * step]}
        shift = {"type": "translation", "translation": [0, 0, 10, *[(step - 1) / 4] * 2]}
        datasets.append({"path": f"s{level}", "coordinateTransformations": [scale, shift]})
    own = {"version": version} if version == "0.4" else {}
    describe(group, version, multiscales=[{"axes": AXES, "datasets": datasets, **own}], **more)


@pytest.fixture
def data(noise):
    return noise(1, 2, 3, 13, 9)


def new_image(path, data, version, **layout):
    root = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    write_image(root, data, version, omero=OMERO, **layout)
    labels = root.create_group("labels")
    labels.attrs.update(
        {"labels": ["cells"]} if version == "0.4" else {"ome": {"labels": ["cells"]}}
    )
    write_image(
        labels.create_group("cells"), data[:, :1] % 3, version, **{"image-label": {}}, **layout
    )
    return root


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_image_keeps_pyramid_labels_and_metadata(tmp_path, add_half, variables, data, version):
    source = new_image(tmp_path / "a", data, version)
    (image,) = variables(tmp_path / "a")
    assert (image.default_dims, image.default_per) == (("z", "y", "x"), ("c",))
    assert image.coords["z"].tolist() == [10, 12, 14]

    target = add_half(tmp_path / "a", tmp_path / "b.ome.zarr")
    result = zarr.open_group(target, mode="r")
    assert open_ome_zarr(result).ome_zarr_version == version
    assert dict(result.attrs) == {**source.attrs, "sandwich": {"lam": [2.0]}}
    for step, level in zip((1, 2, 4), ngff_zarr.from_ngff_zarr(target).images, strict=True):
        rows, columns = 13 // step, 9 // step
        blocks = data[..., : rows * step, : columns * step].reshape(2, 3, rows, step, columns, step)
        assert_allclose(level.data[0], blocks.mean(axis=(3, 5)) + 0.5)
        assert level.scale["x"] == 0.5 * step
    for level in ("s0", "s1", "s2"):
        assert (result[level].chunks, result[level].shards) == (
            source[level].chunks,
            source[level].shards,
        )
        assert result[f"labels/cells/{level}"].metadata == source[f"labels/cells/{level}"].metadata
        assert_array_equal(result[f"labels/cells/{level}"][:], source[f"labels/cells/{level}"][:])
    if version == "0.4":
        assert (target / "s1/0/0/0/0/0").is_file()
    else:
        assert result["s1"].metadata.dimension_names == tuple("tczyx")


def test_integer_levels_are_rounded(tmp_path, add_half, data):
    new_image(tmp_path / "a", data, "0.5")
    level = zarr.open_group(add_half(tmp_path / "a", tmp_path / "b", dtype="uint16"))["s1"]
    means = data[..., :12, :8].reshape(1, 2, 3, 6, 2, 4, 2).mean(axis=(4, 6))
    assert (level.dtype, level.fill_value) == (np.uint16, 0)
    assert_array_equal(level[...], np.rint(means))


@pytest.mark.parametrize(
    ("fine", "coarse", "stated", "expected"),
    [
        (5, 3, 2, [0.5, 2.5, 4]),
        (5, 2, 2.5, [0.5, 2.5]),
        (6, 2, 1, [1, 4]),  # scales that were never filled in
        (6, 4, 1.5, [1 / 3, 5 / 3, 10 / 3, 14 / 3]),
        (1, 1, 2, [0]),
    ],
)
def test_level_of_any_length(fine, coarse, stated, expected):
    finer = zarr.create_array({}, data=np.arange(fine, dtype="f8"), chunks=(2,))
    factors = (pyramid.factor(fine, coarse, stated),)
    level = pyramid.CoarseLevel("", (coarse,), finer.dtype, (1,), finer, factors)
    assert_allclose([level[:], [level[i] for i in range(coarse)]], [expected] * 2)


def test_holes_do_not_spread_down_the_pyramid():
    finer = zarr.create_array({}, data=np.array([1, np.nan, np.nan, np.nan]))
    assert_array_equal(
        pyramid.CoarseLevel("", (2,), finer.dtype, (2,), finer, (2,))[:], [1, np.nan]
    )


def test_bioformats_collection(tmp_path, add_half, variables, data):
    root = zarr.create_group(tmp_path / "a", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    root.create_group("OME", attributes={"series": ["0", "1"]})
    xml = tifffile.OmeXml()
    for name in "01":
        write_image(root.create_group(name), data, "0.4")
        xml.addimage(data.dtype, data.shape, (6, 1, 1, 13, 9, 1), axes="TCZYX")
    (tmp_path / "a/OME/METADATA.ome.xml").write_text(xml.tostring())
    assert [image.name for image in variables(tmp_path / "a")] == ["0", "1"]

    target = add_half(tmp_path / "a", tmp_path / "b", names=["1"])
    images = tifffile.xml2dict((target / "OME/METADATA.ome.xml").read_text())["OME"]["Image"]
    assert [image["Pixels"]["Type"] for image in images] == ["uint16", "float"]
    assert_array_equal(zarr.open_array(target / "0/s0")[...], data)
    assert_array_equal(zarr.open_array(target / "1/s0")[...], data + 0.5)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"ome": {"version": "0.6", "multiscales": [{}]}}, "OME-Zarr 0.6"),
        ({"ome": {"version": "0.5", "plate": {}}}, "wells is None"),
        ({"multiscales": [{"axes": AXES, "datasets": [{"path": "0"}]}]}, "level '0' is missing"),
        ({"multiscales": [{"axes": AXES}]}, "OME metadata.*datasets"),
    ],
)
def test_refused_by_name(tmp_path, variables, attrs, message):
    zarr.create_group(tmp_path / "a", attributes=attrs)
    with pytest.raises(InputError, match=message):
        variables(tmp_path / "a")


def test_stack_becomes_ome_zarr(tmp_path, add_half, noise):
    data = noise(2, 3, 6, 601)
    metadata = {"axes": "ZCYX", "spacing": 3.0, "unit": "micron"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    target = add_half(tmp_path / "a.tif", tmp_path / "b.ome.zarr")
    assert open_ome_zarr(zarr.open_group(target, mode="r")).ome_zarr_version == "0.5"
    full, half = ngff_zarr.from_ngff_zarr(target).images
    assert_array_equal(full.data, data.swapaxes(0, 1) + 0.5)
    assert (full.scale["z"], half.scale["x"], full.axes_units["x"]) == (3, 0.5, "micrometer")
    assert half.data.shape == (3, 2, 3, 301)


def ramp_image(path, sizes, **changes):
    """Each pixel holds its own x, in levels that take every so-manyth and say no more than that."""
    root, datasets = zarr.create_group(path, zarr_format=2), []
    for level, size in enumerate(sizes):
        step = sizes[0] / size
        root.create_array(str(level), data=np.tile(5 + 2 * step * np.arange(size), (size, 1)))
        steps = [{"type": "scale", "scale": [2 * step] * 2}]
        steps.append({"type": "translation", "translation": [5, 5]})
        datasets.append({"path": level, "coordinateTransformations": steps})
    axes = [{"name": name, "type": "space"} for name in "yx"]
    pyramid = {"version": "0.4", "axes": axes, "datasets": datasets, "type": "nearest"}
    root.attrs["multiscales"] = [pyramid | changes]


@pytest.mark.parametrize(
    ("sizes", "slack"), [((48, 24, 8), 0), ((51, 25, 12), 0), ((48, 32, 20), 0.35)]
)
@pytest.mark.parametrize("region", [None, {"x": slice(12, 36)}])
def test_levels_lie_where_they_say(tmp_path, add_half, sizes, slack, region):
    ramp_image(tmp_path / "a", sizes)
    target = add_half(tmp_path / "a", tmp_path / "b", region=region)
    assert open_ome_zarr(zarr.open_group(target, mode="r")).attributes.multiscales[0].type == "mean"
    for level in ngff_zarr.from_ngff_zarr(target).images:
        x = level.translation["x"] + level.scale["x"] * np.arange(level.data.shape[1])
        assert_allclose(level.data[0], x + 0.5, atol=slack + 1e-4)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_part_keeps_its_labels_and_channels(tmp_path, add_half, data, version):
    new_image(tmp_path / "a", data, version)
    region = {"c": slice(1, 2), "z": slice(1, 3), "y": slice(4, 12)}
    result = zarr.open_group(add_half(tmp_path / "a", tmp_path / "b", region=region), mode="r")
    open_ome_zarr(result)
    assert result.attrs.get("ome", result.attrs)["omero"]["channels"] == OMERO["channels"][1:]
    assert_array_equal(result["s0"][...], data[:, 1:, 1:, 4:12] + 0.5)
    assert_array_equal(result["labels/cells/s0"][...], data[:, :1, 1:, 4:12] % 3)
    for path in ("b", "b/labels/cells"):
        full = ngff_zarr.from_ngff_zarr(tmp_path / path).images[0]
        assert (full.translation["z"], full.translation["y"]) == (12, 2)


def test_new_names(tmp_path, add_half, variables, noise):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 8, 9))
    source = add_half(tmp_path / "a.tif", tmp_path / "a.ome.zarr")
    target = add_half(source, tmp_path / "b", axes="tyx")
    open_ome_zarr(zarr.open_group(target, mode="r"))
    assert variables(target)[0].default_dims == ("y", "x")
    with pytest.raises(InputError, match="cannot take those axes"):
        variables(source, axes="yxc")


def test_labels_are_refused_but_serve_as_a_mask(tmp_path, variables, data):
    new_image(tmp_path / "a", data, "0.5")
    for path, names in (("a/labels/cells", ()), ("a/labels", ()), ("a", ["labels/cells"])):
        with pytest.raises(InputError, match="holds labels"):
            variables(tmp_path / path, names)
    mask = open_mask(Location.parse(tmp_path / "a/labels/cells"), variables(tmp_path / "a")[0])
    assert_array_equal(mask, data[:, :1] % 3)


def new_plate(path, data, version):
    root = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    own = {"version": version}
    wells = [{"path": f"{r}/1", "rowIndex": i, "columnIndex": 0} for i, r in enumerate("AB")]
    grid = {"rows": [{"name": "A"}, {"name": "B"}], "columns": [{"name": "1"}], "wells": wells}
    describe(root, version, plate=grid | own)
    for i, row in enumerate("AB"):
        well = root.create_group(row).create_group("1")
        describe(well, version, well={"images": [{"path": "0"}, {"path": "1"}], **own})
        for field in (0, 1):
            write_image(well.create_group(str(field)), data + 2 * i + field, version)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_plates_and_wells(tmp_path, add_half, variables, data, version):
    new_plate(tmp_path / "a", data, version)
    if version == "0.4":
        (tmp_path / "a/B/.zgroup").unlink()  # as some writers leave a row
    result = zarr.open_group(add_half(tmp_path / "a", tmp_path / "b"), mode="r")
    assert type(open_ome_zarr(result)).__name__ == "HCS"
    for offset, path in enumerate(("A/1/0", "A/1/1", "B/1/0", "B/1/1")):
        assert_array_equal(result[f"{path}/s0"][...], data + offset + 0.5)
    assert [v.name for v in variables(tmp_path / "a", ["B/1"])] == ["B/1/0", "B/1/1"]
    well = zarr.open_group(add_half(tmp_path / "a/A/1", tmp_path / "c"), mode="r")
    assert type(open_ome_zarr(well)).__name__ == "Well"
    shutil.rmtree(tmp_path / "a/A/1")
    with pytest.warns(SandwichWarning, match="lacks, as A/1"):
        assert len(variables(tmp_path / "a")) == 2


def test_version_before_transformations(tmp_path, add_half, variables, data):
    root = zarr.create_group(tmp_path / "a", zarr_format=2)
    root.create_array("0", data=data)
    root.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    assert variables(add_half(tmp_path / "a", tmp_path / "b"))[0].default_dims == tuple("zyx")


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"axes": 2}, "axes"),
        ({"axes": [{"type": "space"}] * 2}, "name"),
        ({"axes": [{"name": "x"}]}, "axes"),
        ({"datasets": [{"path": None}]}, "path"),
        ({"coordinateTransformations": [{"type": "scale", "scale": [1]}]}, "scale"),
        ({"coordinateTransformations": [{"type": "scale", "scale": [1, "wide"]}]}, "scale"),
    ],
)
def test_odd_metadata_is_named(tmp_path, variables, changes, key):
    ramp_image(tmp_path / "a", [4], **changes)
    with pytest.raises(InputError, match=rf"\b{key}\b"):
        variables(tmp_path / "a")
