import io
import struct

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from sandwich_dask.errors import InputError


def write(path, data, **fields):
    with mrcfile.new(path, data, compression="gzip" if path.suffix == ".gz" else None) as file:
        file.voxel_size = (1.5, 2.0, 4.0)
        for key, value in fields.items():
            file.header[key] = value
    return path


def valid(path):
    assert mrcfile.validate(path, said := io.StringIO()), said.getvalue()
    return mrcfile.open(path)


@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f2", ">f4"])
@pytest.mark.parametrize("ending", [".mrc", ".map.gz"])
def test_volume_in_and_out(tmp_path, add_half, variables, noise, monkeypatch, dtype, ending):
    monkeypatch.setattr("sandwich_dask.formats.common.reading.PIECE_CELLS", 10)
    data = noise(5, 6, 7, dtype=dtype)
    source = write(tmp_path / f"a{ending}", data, origin=(10, 20, 30))
    (variable,) = variables(source)
    assert {dim: x[1] for dim, x in variable.coords.items()} == {"z": 4, "y": 2, "x": 1.5}
    with valid(add_half(source, tmp_path / f"b{ending}")) as result:
        assert_array_equal(result.data, data + 0.5)
        assert (result.voxel_size.item(), result.header.origin.item()) == (
            (1.5, 2, 4),
            (10, 20, 30),
        )
        assert result.get_labels()[-1] == "sandwich-dask: smoothed, lam [2.0]"


@pytest.mark.parametrize(
    ("shape", "fields", "dims"),
    [
        ((6, 7), {}, "yx"),
        ((5, 6, 7), {"ispg": 0, "mz": 1}, "nyx"),
        ((2, 5, 6, 7), {}, "nzyx"),
        ((5, 6, 7), {"mapc": 3, "mapr": 1, "maps": 2}, "yxz"),
    ],
)
def test_only_space_is_smoothed(tmp_path, add_half, variables, noise, shape, fields, dims):
    source = write(tmp_path / "a.mrc", data := noise(*shape), **fields)
    with valid(add_half(source, tmp_path / "b.mrc")) as result:
        assert_array_equal(result.data, data + 0.5)
    for path in (
        source,
        tmp_path / "b.mrc",
        add_half(source, tmp_path / "c.zarr"),
        add_half(source, tmp_path / "d.tif"),
    ):
        (variable,) = variables(path)
        assert set(variable.default_dims) == set(dims) - {"n"}
        assert (variable.coords["x"][1], variable.units["x"]) == (pytest.approx(1.5), "angstrom")


def test_a_tomogram_marked_as_a_stack(tmp_path, add_half, noise):
    source = write(tmp_path / "a.mrc", noise(5, 6, 7), ispg=0)
    with valid(add_half(source, tmp_path / "b.mrc", axes="zyx")) as result:
        assert result.is_volume()
        assert result.voxel_size.z == 4


@pytest.mark.parametrize("place", [{}, {"origin": (10, 20, 30)}, {"nxstart": -3}])
def test_a_part_keeps_its_place(tmp_path, add_half, noise, place):
    def corner(file):
        return np.multiply(file.nstart.item(), file.voxel_size.item()) + file.header.origin.item()

    source = write(tmp_path / "a.mrc", data := noise(5, 6, 7), **place)
    target = add_half(source, tmp_path / "b.mrc", region={"z": slice(1, 3), "x": slice(2, None)})
    with mrcfile.open(source) as whole, valid(target) as part:
        assert_array_equal(part.data, data[1:3, :, 2:] + 0.5)
        assert part.voxel_size == whole.voxel_size
        assert_allclose(corner(part) - corner(whole), [3, 0, 4])


def test_other_formats_become_mrc(tmp_path, add_half, noise):
    data, notes = noise(5, 6, 7), {"axes": "ZYX", "unit": "nm", "spacing": 3.0}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(2, 2), metadata=notes)
    with valid(add_half(tmp_path / "a.tif", tmp_path / "b.mrc")) as result:
        assert_array_equal(result.data, data + 0.5)
        assert result.voxel_size.item() == (5, 5, 30)
    zarr.create_array(tmp_path / "c.zarr", data=data, chunks=(2, 4, 3))
    with valid(add_half(tmp_path / "c.zarr", tmp_path / "d.mrc")) as result:
        assert_array_equal(result.data, data + 0.5)
    with pytest.raises(InputError, match="MRC cannot hold float64"):
        add_half(tmp_path / "c.zarr", tmp_path / "e.mrc", dtype="float64")


def patch(path, offset, content):
    stored = path.read_bytes()
    path.write_bytes(stored[:offset] + content + stored[offset + len(content) :])


def test_old_files_and_unsigned_bytes(tmp_path, values, noise):
    data = noise(5, 6, 7, dtype="u1")
    source = write(tmp_path / "a.rec", data.view("i1"))
    patch(source, 208, bytes(8))
    assert_array_equal(values(source), data.view("i1"))
    patch(source, 152, b"IMOD" + bytes(4))
    assert_array_equal(values(source), data)


@pytest.mark.parametrize(
    ("offset", "value", "message"),
    [(8, 2**30, "truncated"), (0, -4, "nx"), (12, 4, "mode"), (68, 1, "mapr"), (92, -1, "nsymbt")],
)
def test_odd_headers_are_named(tmp_path, variables, noise, offset, value, message):
    patch(source := write(tmp_path / "a.mrc", noise(5, 6, 7)), offset, struct.pack("<i", value))
    with pytest.raises(InputError, match=message):
        variables(source)
