import importlib.util
import pickle
import zipfile

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.formats import sources, targets
from sandwich_dask.formats.common.reading import blaming, computed, regions, slab_shape
from sandwich_dask.storage.location import Location

DATA = np.arange(5 * 6 * 7, dtype="i2").reshape(5, 6, 7)
WRITERS = {
    ".zarr": lambda path: zarr.create_array(path, data=DATA),
    ".nc": lambda path: xr.DataArray(DATA, name="v").to_netcdf(path),
    ".nii.gz": lambda path: nib.save(nib.Nifti1Image(DATA, np.eye(4)), path),
    ".tif": lambda path: tifffile.imwrite(path, DATA, compression="zlib"),
}


@pytest.fixture(params=WRITERS)
def source(request, tmp_path):
    WRITERS[request.param](path := tmp_path / f"a{request.param}")
    return path


def test_content_decides_and_odd_paths_work(tmp_path, add_half, values, source):
    ending = "".join(source.suffixes).upper()
    (folder := tmp_path / "Größe 1 [a]%20#").mkdir()
    disguised = source.rename(folder / "ü b.dat")
    assert_array_equal(values(f"{disguised}/"), DATA)
    assert_array_equal(values(add_half(disguised, folder / f"é c{ending}")), DATA + 0.5)
    assert_array_equal(values(add_half(disguised, folder / "any.zip")), DATA + 0.5)


def test_any_index_that_dask_may_pass(variables, source):
    data = pickle.loads(pickle.dumps(variables(source)[0].data))
    for key in (np.s_[1], np.s_[:0], np.s_[-1, ::2, 5:1:-3], np.s_[1:99, 2, 3], np.s_[4, 5, 6]):
        assert_array_equal(data[key], DATA[key])


@pytest.mark.parametrize(
    "name",
    ["b.nc", "b.nii", "b.tiff", "b.h5", "b.png", "b.CZI", "b.nd2", "b.mha", "b.nrrd", "b.grib2"],
)
def test_pairs_that_cannot_be_written(tmp_path, name):
    WRITERS[".zarr"](tmp_path / "a")
    source = sources.open_source(Location.parse(tmp_path / "a"))
    with pytest.raises(InputError, match=rf"cannot be written as {name}.*\.zarr"):
        targets.target_kind(source, Location.parse(tmp_path / name))


@pytest.mark.parametrize("name", ["b", "b.v2", "b.2024", "b.smoothed", "b.fwhm6", "b.bak", "b_0.5"])
def test_other_names_are_stores(tmp_path, name):
    WRITERS[".zarr"](tmp_path / "a")
    source = sources.open_source(Location.parse(tmp_path / "a"))
    assert targets.target_kind(source, Location.parse(tmp_path / name)) == "zarr"


def test_a_file_that_vanishes_is_worth_retrying(tmp_path, variables):
    tifffile.imwrite(tmp_path / "a.tif", DATA)
    (variable,) = variables(tmp_path / "a.tif")
    (tmp_path / "a.tif").unlink()
    with pytest.raises(TransientError, match="Try again"):
        variable.data[:1]


def test_only_a_dataset_holds_several_outputs(source):
    location = Location.parse(source)
    needed = targets.sibling_needed(sources.open_source(location), location.with_name("b.zarr"))
    assert needed == (source.suffix != ".nc")


def test_what_is_neither_source_nor_result(tmp_path, variables):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder.nc").mkdir()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/zarr.json").write_text('{"zarr_for')
    (tmp_path / "empty.nii").touch()
    (tmp_path / "notes.txt").write_text("hello")
    with zipfile.ZipFile(tmp_path / "photos.zip", "w") as archive:
        archive.writestr("a.txt", "hello")
    causes = {
        "absent": "does not exist",
        "folder": "no Zarr store",
        "folder.nc": "no Zarr store",
        "broken": "JSON",
        "empty.nii": "does not begin as a NIfTI",
        "notes.txt": "no format",
        "photos.zip": "no Zarr store",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            variables(tmp_path / name)
        assert not targets.is_result(Location.parse(tmp_path / name))


@pytest.mark.parametrize(
    ("ending", "extra"), [(".nc", "netcdf"), (".nii.gz", "nifti"), (".tif", "tiff")]
)
def test_absent_library_names_its_extra(tmp_path, variables, monkeypatch, ending, extra):
    WRITERS[ending](path := tmp_path / f"a{ending}")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=rf"sandwich-dask\[{extra}\]"):
        variables(path)


def test_storage_errors_stay_worth_retrying():
    with pytest.raises(TransientError, match=r"^throttled$"), blaming("a.nc"):
        raise TransientError("throttled")


def test_slabs_are_bounded_and_follow_the_file():
    rng = np.random.default_rng(1)
    for _ in range(100):
        shape = tuple(rng.integers(1, 9, rng.integers(1, 5)).tolist())
        cells, order = int(rng.integers(1, 200)), np.arange(np.prod(shape)).reshape(shape)
        pieces = [order[part].ravel() for part in regions(shape, slab_shape(shape, cells=cells))]
        assert max(map(len, pieces)) <= cells
        assert_array_equal(np.concatenate(pieces), order.ravel())


@pytest.mark.parametrize("batch_bytes", [1, 200, 2**20])
def test_slabs_come_in_order_and_share_their_work(monkeypatch, batch_bytes):
    monkeypatch.setattr("sandwich_dask.formats.common.reading.PIECE_CELLS", 4)
    monkeypatch.setattr("sandwich_dask.formats.common.reading._BATCH_BYTES", batch_bytes)
    calls = []
    whole = da.from_array(DATA, -1).map_blocks(
        lambda b: calls.append(1) or b, meta=DATA[:0, :0, :0]
    )
    slabs = list(computed(whole.rechunk(2), lambda piece, *_: piece.compute(), (1, 1, 1)))
    assert_array_equal(np.concatenate([slab.ravel() for _, slab in slabs]), DATA.ravel())
    assert all((DATA[region] == slab).all() for region, slab in slabs)
    assert (len(calls) == 1) == (batch_bytes > DATA.nbytes)
