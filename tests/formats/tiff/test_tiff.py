import json

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from PIL import Image

from sandwich_dask.errors import InputError, SandwichWarning

GREY = {"photometric": "minisblack"}
LAYOUTS = {
    "plane": ((37, 41), "yx", {}),
    "big-endian": ((5, 37, 41), "zyx", {"byteorder": ">"}),
    "strips": ((5, 37, 41), "zyx", {"compression": "lzw", "predictor": True, "rowsperstrip": 8}),
    "tiles": ((5, 37, 41), "zyx", {"tile": (16, 32), "bigtiff": True}),
    "deep tiles": ((20, 37, 41), "zyx", {"tile": (16, 16, 16), "volumetric": True}),
    "no metadata": ((5, 37, 41), "zyx", {"metadata": None, "compression": "zstd"}),
    "rgb": ((2, 37, 41, 3), "zyxs", {"photometric": "rgb", "compression": "zlib"}),
    "planar": ((2, 3, 37, 41), "zsyx", {"photometric": "rgb", "planarconfig": 2, "tile": (16, 16)}),
    "lone axes": (
        (1, 5, 1, 37, 41),
        "tzcyx",
        {"metadata": {"axes": "TZCYX"}, "compression": "zlib"},
    ),
    "one row": ((5, 1, 41), "zyx", {"compression": "zlib"}),
    "last axis lone": (
        (5, 37, 41, 1),
        "zyxc",
        {"metadata": {"axes": "ZYXC"}, "compression": "zlib"},
    ),
    "one directory": ((5, 2, 37, 41), "zcyx", {"imagej": True, "truncate": True}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_reads_in_parts(tmp_path, add_half, variables, noise, name):
    shape, dims, options = LAYOUTS[name]
    data, rng = noise(*shape), np.random.default_rng(0)
    tifffile.imwrite(tmp_path / "a.tif", data, **GREY | options)
    (variable,) = variables(tmp_path / "a.tif")
    assert variable.dims == tuple(dims)
    assert variable.default_dims == tuple(dim for dim in dims if dim in "zyx")
    for _ in range(8):
        region = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in shape)
        assert_array_equal(variable.data[region], data[region])
    assert_array_equal(
        tifffile.imread(add_half(tmp_path / "a.tif", tmp_path / "b.TIF")), data + 0.5
    )


@pytest.mark.parametrize("cells", [2**15, 2**16, 2**18])
def test_tiles_keep_their_order_across_pieces(tmp_path, add_half, noise, monkeypatch, cells):
    monkeypatch.setattr("sandwich_dask.formats.common.reading.PIECE_CELLS", cells)
    tifffile.imwrite(tmp_path / "a.tif", data := noise(2, 300, 700), tile=(64, 64))
    assert_array_equal(
        tifffile.imread(add_half(tmp_path / "a.tif", tmp_path / "b.tif")), data + 0.5
    )


def test_imagej_hyperstack(tmp_path, add_half, variables, noise):
    data = noise(2, 3, 2, 8, 9)
    notes = {
        "spacing": 2.5,
        "unit": "\\u00B5m",
        "finterval": 0.1,
        "Info": "Größe = 1\nb",
        "max": 99.0,
    }
    metadata = {"axes": "TZCYX", **notes}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 5), metadata=metadata)
    (variable,) = variables(tmp_path / "a.tif")
    steps = {dim: coords[1] for dim, coords in variable.coords.items()}
    assert steps == {"t": 0.1, "z": 2.5, "y": 0.2, "x": 0.25}
    assert (variable.default_dims, variable.default_per) == (("z", "y", "x"), ("c",))

    with tifffile.TiffFile(add_half(tmp_path / "a.tif", tmp_path / "b.tif")) as result:
        assert result.series[0].axes == "TZCYX"
        assert result.imagej_metadata.items() >= notes.items()
        assert json.loads(result.imagej_metadata["sandwich"]) == {"lam": [2.0]}
        assert result.pages.first.resolution == (4, 5)
        assert_array_equal(result.asarray(), data + 0.5)
    with Image.open(tmp_path / "b.tif") as independent:
        assert independent.n_frames == 12
        assert_array_equal(independent, data[0, 0, 0] + 0.5)

    (as_ome,) = variables(add_half(tmp_path / "a.tif", tmp_path / "c.ome.tif", dtype="float64"))
    assert {dim: coords[1] for dim, coords in as_ome.coords.items()} == steps
    as_zarr = zarr.open_array(add_half(tmp_path / "a.tif", tmp_path / "d.zarr"))
    assert (as_zarr.attrs["spacing"], as_zarr.chunks[2]) == (steps, 1)
    assert variables(tmp_path / "d.zarr")[0].coords["z"].tolist() == [0, 2.5, 5]
    with pytest.raises(InputError, match=r"ImageJ cannot hold float64.*\.ome\.tif"):
        add_half(tmp_path / "a.tif", tmp_path / "e.tif", dtype="float64")


def test_imagej_display_settings_and_calibration(tmp_path, add_half, values, noise):
    data, tables = noise(2, 8, 9), list(noise(2, 3, 256, dtype="u1"))
    notes = {"LUTs": tables, "Ranges": (0.0, 9.0, 1.0, 8.0), "Labels": ["ä", "1"], "mode": "color"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata=notes)
    with tifffile.TiffFile(add_half(tmp_path / "a.tif", tmp_path / "b.tif")) as result:
        assert_equal({key: result.imagej_metadata[key] for key in notes}, notes)
    line = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "c.tif", data, imagej=True, metadata=line)
    assert_array_equal(values(add_half(tmp_path / "c.tif", tmp_path / "d.tif")), data - 32767.5)


def test_imagej_rgb_becomes_channels_unless_it_stays_bytes(tmp_path, add_half, noise):
    data = noise(2, 8, 9, 3, dtype="u1")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata={"axes": "ZYXS"})
    floats = tifffile.imread(add_half(tmp_path / "a.tif", tmp_path / "b.tif"))
    assert_array_equal(floats, data.transpose(0, 3, 1, 2) + 0.5)
    assert_array_equal(
        tifffile.imread(add_half(tmp_path / "a.tif", tmp_path / "c.tif", dtype="u1")), data
    )


def test_ome_tiff_keeps_its_xml(tmp_path, add_half, variables, noise):
    data = noise(2, 3, 8, 9)
    metadata = {"axes": "CZYX", "PhysicalSizeZ": 2.0, "PhysicalSizeX": 0.3, "SignificantBits": 12}
    metadata |= {"Channel": {"Name": ["DAPI & <1>", "µ"]}, "Plane": {"PositionX": [7.0] * 6}}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif", byteorder=">") as file:
        file.write(noise(5, 5))
        file.write(data, metadata=metadata, compression="zlib", **GREY)
    with pytest.raises(InputError, match=r"--var: 0 \(5, 5\), 1 \(2, 3, 8, 9\)"):
        variables(tmp_path / "a.ome.tif")
    (variable,) = variables(tmp_path / "a.ome.tif", ["1"])
    assert {dim: coords[1] for dim, coords in variable.coords.items()} == {"z": 2, "x": 0.3}

    target = add_half(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif", names=["1"])
    with tifffile.TiffFile(target) as result:
        (series,) = result.series
        assert (series.kind, series.axes) == ("ome", "CZYX")
        assert_array_equal(series.asarray(), data + 0.5)
        ome = tifffile.xml2dict(result.ome_metadata)["OME"]
    pixels = ome["Image"]["Pixels"]
    assert (pixels["Type"], pixels["PhysicalSizeX"]) == ("float", 0.3)
    assert "SignificantBits" not in pixels
    assert [channel["Name"] for channel in pixels["Channel"]] == ["DAPI & <1>", "µ"]
    assert [plane["PositionX"] for plane in pixels["Plane"]] == [7] * 6
    assert json.loads(ome["StructuredAnnotations"]["CommentAnnotation"]["Value"]) == {"lam": [2.0]}


def test_ome_tiff_in_several_files(tmp_path, add_half, values, noise):
    data = noise(2, 8, 9)
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" SizeZ="2" SizeC="1" '
            f'SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", data[z], description=xml, metadata=None)
    assert_array_equal(
        tifffile.imread(add_half(tmp_path / "0.ome.tif", tmp_path / "b.tif")), data + 0.5
    )
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"1\.ome\.tif"):
        values(tmp_path / "0.ome.tif")


def test_stacks_from_other_writers(tmp_path, values, noise):
    data = noise(5, 8, 9, dtype="u1")
    first, *rest = map(Image.fromarray, data)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression="packbits")
    assert_array_equal(values(tmp_path / "a.tif"), data)
    for plane in data:
        tifffile.imwrite(tmp_path / "b.tif", plane, append=True)
    assert_array_equal(values(tmp_path / "b.tif"), data)
    first.convert("RGB").save(tmp_path / "c.tif", compression="jpeg")
    with Image.open(tmp_path / "c.tif") as decoded:
        assert_allclose(values(tmp_path / "c.tif"), decoded, atol=1)
    Image.fromarray(noise(8, 9, 3, dtype="u1")).convert("P").save(tmp_path / "d.tif")
    with pytest.raises(InputError, match="palette"):
        values(tmp_path / "d.tif")


def test_unlabelled_axes_are_not_mixed(tmp_path, variables, noise):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 2, 8, 9), **GREY)
    assert variables(tmp_path / "a.tif")[0].default_dims == ("y", "x")


def test_map_keeps_its_place_and_holes(tmp_path, add_half):
    tags = [(42113, "s", 0, "-9999", True), (33550, "d", 3, (30.0, 30.0, 0.0), True)]
    tifffile.imwrite(tmp_path / "a.tif", np.int16([[1, -9999], [3, 4]]), extratags=tags)
    with tifffile.TiffFile(add_half(tmp_path / "a.tif", tmp_path / "b.tif")) as result:
        assert_array_equal(result.asarray(), [[1.5, np.nan], [3.5, 4.5]])
        assert result.pages.first.tags[33550].value == (30, 30, 0)


@pytest.mark.parametrize("kind", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
def test_truncated_stack(tmp_path, values, noise, kind, compression, share):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, noise(6, 50, 50), compression=compression, **kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.tif.*damaged or incomplete"):
        values(path)


def test_corrupt_strip_and_unknown_codec(tmp_path, values, noise):
    path = tmp_path / "hurt.tif"
    tifffile.imwrite(path, noise(50, 50), compression="zlib")
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))
    with pytest.raises(InputError, match=r"Cannot read cells .*hurt\.tif"):
        values(path)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(4321)
    with pytest.raises(InputError, match=r"hurt\.tif.*unknown codec.*4321"):
        values(path)


@pytest.mark.parametrize(
    "levels", [np.arange(256), np.arange(256)[::-1], np.arange(256) ** 2 // 300]
)
@pytest.mark.parametrize("scale", [1, 256, 257])
def test_a_grey_palette_is_read_as_it_shows(tmp_path, values, noise, levels, scale):
    data, palette = noise(8, 9, dtype="u1"), np.tile(levels * scale, (3, 1)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="palette", colormap=palette)
    assert_array_equal(values(tmp_path / "a.tif"), levels[data])


def test_pages_beyond_the_description(tmp_path, add_half, variables, noise):
    data, first = noise(13, 8, 9), "ImageJ=1.51s\nimages=4\nslices=4\nhyperstack=true\n"
    tifffile.imwrite(tmp_path / "a.tif", data[:12], description=first, metadata=None)
    (variable,) = variables(add_half(tmp_path / "a.tif", tmp_path / "b.tif"))
    assert (variable.dims, variable.default_dims) == (tuple("rzyx"), tuple("zyx"))
    assert_array_equal(variable.data[:], data[:12].reshape(3, 4, 8, 9) + 0.5)
    tifffile.imwrite(tmp_path / "a.tif", data, description=first, metadata=None)
    with pytest.warns(SandwichWarning, match="9 of its 13 pages"):
        variables(tmp_path / "a.tif")


def test_ome_tiff_with_a_companion_file(tmp_path, values, noise):
    data = noise(2, 8, 9)
    planes = "".join(
        f'<TiffData FirstZ="{z}"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    ).replace("<TiffData", '<TiffData IFD="0" PlaneCount="1"')
    (tmp_path / "set.companion.ome").write_text(
        '<?xml version="1.0"?><OME UUID="urn:uuid:set"><Image ID="Image:0"><Pixels Type="uint16" '
        f'DimensionOrder="XYZCT" SizeX="9" SizeY="8" SizeZ="2" SizeC="1" SizeT="1">{planes}'
        "</Pixels></Image></OME>"
    )
    for z in range(2):
        xml = f'<OME UUID="urn:uuid:{z}"><BinaryOnly MetadataFile="set.companion.ome"/></OME>'
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", data[z], description=xml, metadata=None)
    assert_array_equal(values(tmp_path / "1.ome.tif"), data)
    assert_array_equal(values(tmp_path), data)
    (tmp_path / "set.companion.ome").unlink()
    with pytest.raises(InputError, match=r"set\.companion\.ome is missing"):
        values(tmp_path / "1.ome.tif")


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"compression": "zstd"}, {"tile": (16, 16)}]
)
def test_a_page_that_claims_too_much(tmp_path, variables, noise, options):
    tifffile.imwrite(tmp_path / "a.tif", noise(20, 20), metadata=None, **options)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name in {"ImageWidth", "ImageLength", "RowsPerStrip"} & {
            t.name for t in file.pages.first.tags
        }:
            file.pages.first.tags[name].overwrite(60_000)
    with pytest.raises(InputError, match="damaged"):
        variables(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [('SizeZ="5"', 'SizeZ="2000000000"', "SizeZ"), ('X="0.5"', 'X="wide"', "PhysicalSizeX")],
)
def test_odd_ome_xml_is_named(tmp_path, variables, noise, old, new, key):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, noise(5, 8, 9), metadata={"axes": "ZYX", "PhysicalSizeX": 0.5})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new))
    with pytest.raises(InputError, match=key):
        variables(path)


def test_a_large_plain_page_is_read_in_parts(tmp_path, variables, noise):
    data = noise(2, 2100, 2100, dtype="u1")
    for plane in data:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=None)
    (variable,) = variables(tmp_path / "a.tif")
    assert variable.data.chunks == (1, 1050, 2100)
    assert_array_equal(variable.data[:, 999:1200, 5:9], data[:, 999:1200, 5:9])
