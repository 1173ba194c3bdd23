import gzip
import io
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.reading import regions
from sandwich_dask.storage.location import Location

SAMPLES = Path(nib.__file__).parent / "tests/data"
CHANGED = {"datatype", "bitpix", "scl_slope", "scl_inter", "vox_offset"}


@pytest.mark.parametrize("ending", [".nii", ".NII.GZ"])
@pytest.mark.parametrize(
    "name", ["example4d.nii.gz", "anatomical.nii", "functional.nii", "example_nifti2.nii.gz"]
)
def test_scans_keep_their_header(tmp_path, add_half, variables, name, ending):
    source = nib.load(SAMPLES / name)
    (variable,) = variables(SAMPLES / name)
    assert (variable.default_dims, variable.dims) == (tuple("xyz"), tuple("xyzt"[: source.ndim]))
    assert [steps[1] for steps in variable.coords.values()] == list(source.header.get_zooms())

    result = nib.load(add_half(SAMPLES / name, tmp_path / f"b{ending}"))
    assert type(result) is type(source)
    assert_allclose(result.get_fdata(), source.get_fdata() + 0.5, rtol=1e-6)
    assert_array_equal(result.affine, source.affine)
    for key in set(source.header) - CHANGED:
        assert_array_equal(result.header[key], source.header[key], err_msg=key)
    *kept, record = result.header.extensions
    assert kept == list(source.header.extensions)
    assert json.loads(record.content) == {"sandwich": {"lam": [2.0]}}


def test_second_result_has_one_record(tmp_path, add_half):
    once = add_half(SAMPLES / "anatomical.nii", tmp_path / "a.nii")
    assert len(nib.load(add_half(once, tmp_path / "b.nii")).header.extensions) == 1


def test_scan_to_zarr(tmp_path, add_half):
    source = nib.load(SAMPLES / "functional.nii")
    result = zarr.open_array(add_half(SAMPLES / "functional.nii", tmp_path / "b.zarr"))
    assert_allclose(result[...], source.get_fdata() + 0.5, rtol=1e-6)
    assert result.metadata.dimension_names == tuple("xyzt")
    assert_array_equal(result.attrs["affine"], source.affine)
    assert result.attrs["spacing"] == {"x": 4, "y": 4, "z": 8, "t": 2}
    assert result.attrs["spacing_units"] == {"x": "mm", "y": "mm", "z": "mm", "t": "sec"}


def test_gzip_is_not_inflated_again_for_each_chunk(tmp_path, variables, noise, monkeypatch):
    data, path, counts = noise(128, 128, 384, dtype="f4"), tmp_path / "a.nii.gz", []
    nib.save(nib.Nifti1Image(data, np.eye(4)), path)

    class Counting(io.FileIO):
        def fileno(self):
            raise io.UnsupportedOperation  # or the library would bypass read

        def read(self, size=-1):
            counts.append(len(content := super().read(size)))
            return content

    monkeypatch.setattr(Location, "open", lambda self: Counting(self.local))
    (variable,) = variables(path)
    parts = regions(data.shape, (128, 128, 24))
    for region in reversed(parts):
        assert_array_equal(variable.data[region], data[region])
    # From the start each time, these 16 reads would cost 8.5 times the file.
    assert path.stat().st_size < sum(counts) < 4 * path.stat().st_size


@pytest.mark.parametrize("name", ["cut.nii", "cut.nii.gz"])
@pytest.mark.parametrize("kept", [100, 3000, -2])
def test_truncated_scan(tmp_path, values, noise, name, kept):
    nib.save(nib.Nifti1Image(noise(20, 20, 20), np.eye(4)), tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:kept])
    with pytest.raises(InputError, match=r"cut\.nii.*(truncated|incomplete)"):
        values(tmp_path / name)


@pytest.mark.parametrize("side", [20, 128])
def test_flipped_bit_in_gzip(tmp_path, values, noise, side):
    scan = nib.Nifti1Image(noise(side, side, side), np.eye(4))
    packed = bytearray(gzip.compress(scan.to_bytes(), compresslevel=0))
    packed[-1000] ^= 1  # stored blocks still inflate, so only the checksum can tell
    (tmp_path / "hurt.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match=r"hurt\.nii\.gz.*corrupt"):
        values(tmp_path / "hurt.nii.gz")


def test_vector_components_are_not_mixed(tmp_path, variables, noise):
    nib.save(nib.Nifti1Image(noise(4, 4, 4, 1, 3), np.eye(4)), tmp_path / "a.nii")
    (variable,) = variables(tmp_path / "a.nii")
    assert (variable.default_dims, variable.default_per) == (("x", "y", "z"), ("u",))


def test_types_that_cannot_be_read_or_held(tmp_path, add_half, values):
    nib.save(nib.Nifti1Image(np.ones((3, 3, 3), "c8"), np.eye(4)), tmp_path / "a.nii")
    with pytest.raises(InputError, match="complex64 voxels"):
        values(tmp_path / "a.nii")
    with pytest.raises(InputError, match="NIfTI cannot hold float16"):
        add_half(SAMPLES / "functional.nii", tmp_path / "b.nii", dtype="float16")


def saved(path, data, affine, **fields):
    image = nib.Nifti1Image(data, affine)
    for key, value in fields.items():
        image.header[key] = value
    path.write_bytes(image.header.binaryblock + bytes(4) + data.tobytes("F"))
    return path


@pytest.mark.parametrize(
    ("units", "space", "time"), [(0, 1, 1), (1 + 16, 1e3, 1e-3), (3 + 24, 1e-3, 1e-6)]
)
def test_steps_follow_the_affine_in_mm_and_seconds(tmp_path, variables, noise, units, space, time):
    affine = np.array([[0, -3, 0, 9], [2, 0, 0, 8], [0, 0, 4, 7], [0, 0, 0, 1.0]])
    pixdim = [1, 1, 1, 1, 5, 1, 1, 1]
    (variable,) = variables(
        saved(tmp_path / "a.nii", noise(3, 3, 3, 3), affine, pixdim=pixdim, xyzt_units=units)
    )
    assert_allclose(
        [x[1] for x in variable.coords.values()], [2 * space, 3 * space, 4 * space, 5 * time]
    )
    assert variable.units == {"x": "mm", "y": "mm", "z": "mm", "t": "s"}


@pytest.mark.parametrize("codes", [(1, 1), (1, 0), (0, 0)])
def test_a_part_keeps_its_place(tmp_path, add_half, codes):
    image = nib.load(SAMPLES / "example4d.nii.gz").slicer[:20, :20, :9]
    fields = dict(zip(("qform_code", "sform_code"), codes, strict=True))
    header = image.header.copy()
    header.set_qform(image.affine)
    for key, code in fields.items():
        header[key] = code
    nib.save(nib.Nifti1Image(np.asarray(image.dataobj), None, header), tmp_path / "a.nii")
    region = {"x": slice(3, 9), "z": slice(2, None), "t": slice(1, 2)}
    part = nib.load(add_half(tmp_path / "a.nii", tmp_path / "b.nii", region=region))
    expected = nib.load(tmp_path / "a.nii").slicer[3:9, :, 2:, 1:2]
    assert_allclose(part.affine, expected.affine, atol=1e-4)
    assert_array_equal(part.get_fdata(), expected.get_fdata() + 0.5)
    assert part.header["toffset"] == header.get_zooms()[3]


def test_intents(tmp_path, add_half, variables, noise):
    def scan(code):
        return saved(tmp_path / "a.nii", noise(3, 3, 3), np.eye(4), intent_code=code, intent_p1=20)

    for code, kept in ((3, 0), (5, 0), (22, 0), (1001, 1001)):
        header = nib.load(add_half(scan(code), tmp_path / "b.nii")).header
        assert (header["intent_code"], header["intent_p1"]) == (kept, 20 * bool(kept))
    for code, cause in ((1002, "labels"), (1003, "labels"), (1008, "not a grid")):
        with pytest.raises(InputError, match=cause):
            variables(scan(code))


def test_new_names_are_remembered(tmp_path, add_half, variables):
    target = add_half(SAMPLES / "anatomical.nii", tmp_path / "b.nii", axes="xyt")
    assert variables(target)[0].default_dims == ("x", "y")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [3, *[32767] * 3, 1, 1, 1, 1]}, "truncated"),
        ({"dim": [3, 20, 20, 20, 1, 1, 1, 1]}, "truncated"),
        ({"dim": [3, 3, -3, 3, 1, 1, 1, 1]}, "dim of"),
        ({"srow_x": [np.nan] * 4}, "srow_x"),
        ({"vox_offset": 1e12}, "vox_offset"),
        ({"scl_slope": 2, "scl_inter": np.inf}, "scl_inter"),
    ],
)
def test_odd_headers_are_named(tmp_path, values, noise, fields, message):
    plain = saved(tmp_path / "a.nii", noise(3, 3, 3), np.eye(4), **fields)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with pytest.raises(InputError, match=message):
        values(tmp_path / "a.nii.gz")
