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
