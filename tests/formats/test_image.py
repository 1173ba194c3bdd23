"""What an image's axes mean survives every conversion, a new name and a cut."""

import nibabel as nib
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from sandwich_dask.errors import InputError
from sandwich_dask.formats.sources import open_mask
from sandwich_dask.storage.location import Location

DATA = np.random.default_rng(2).integers(0, 200, (2, 5, 6, 7), "u2")
SIZES = {"PhysicalSizeZ": 2.0, "TimeIncrement": 30.0, "TimeIncrementUnit": "ms"}
SIZES |= {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
IMAGEJ = {"axes": "TZYX", "unit": "nm", "zunit": "micron", "spacing": 2, "finterval": 0.03}
SOURCES = {
    "a.ome.tif": lambda path: tifffile.imwrite(path, DATA, metadata={"axes": "TZYX", **SIZES}),
    "a.tif": lambda path: tifffile.imwrite(
        path, DATA, imagej=True, resolution=(1 / 500, 1 / 500), metadata=IMAGEJ
    ),
}
TARGETS = ["b.zarr", "b.ome.zarr", "b.tif", "b.ome.tif", "b.zip"]


def steps(variable):
    return {dim: pytest.approx(x[1] - x[0]) for dim, x in variable.coords.items() if len(x) > 1}


@pytest.fixture(params=SOURCES)
def source(request, tmp_path):
    SOURCES[request.param](tmp_path / request.param)
    return tmp_path / request.param


@pytest.mark.parametrize("target", TARGETS)
def test_roles_and_steps_survive(tmp_path, source, add_half, variables, target):
    for path in (source, add_half(source, tmp_path / target)):
        (variable,) = variables(path)
        assert variable.default_dims == tuple("zyx")
        assert steps(variable) == {"t": 0.03, "z": 2, "y": 0.5, "x": 0.5}
        assert variable.units == {"t": "s", "z": "um", "y": "um", "x": "um"}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("axes", ["czyx", "ztyx", "tcyx"])
def test_new_names_survive(tmp_path, source, add_half, variables, target, axes):
    (variable,) = variables(add_half(source, tmp_path / target, axes=axes))
    assert set(variable.default_dims) == set("zyx") & set(axes)
    assert_array_equal(
        variable.data[:].transpose([variable.dims.index(a) for a in axes]), DATA + 0.5
    )
    assert steps(variable).get("z") == (2 if "z" in axes else None)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("x", [slice(3, None), slice(3, 4)])
def test_a_part_lies_where_it_lay(tmp_path, source, add_half, values, variables, target, x):
    once = add_half(source, tmp_path / target, region={"z": slice(1, 4), "-1": x})
    assert_array_equal(values(once).squeeze(), DATA[:, 1:4, :, x].squeeze() + 0.5)
    if x.stop is None:
        placed = once if "ome.zarr" in target else add_half(once, tmp_path / "c.ome.zarr")
        coords = variables(placed)[0].coords
        assert_allclose([coords[dim][0] for dim in "zyx"], [2, 0, 1.5])


def test_a_mask_of_the_whole_or_of_the_part(tmp_path, source, variables):
    (part,) = variables(source, region={"y": slice(2, 5)})
    for name, mask in (("whole", DATA[0] % 2), ("part", DATA[0, :, 2:5] % 2)):
        zarr.create_array(tmp_path / name, data=mask)
        found = open_mask(Location.parse(tmp_path / name), part).compute()
        assert_array_equal(found[0], DATA[0, :, 2:5] % 2)


@pytest.mark.parametrize("target", ["b.zarr", "b.ome.zarr"])
def test_a_scan_in_zarr_is_not_smoothed_in_time(tmp_path, add_half, variables, target):
    nib.save(nib.Nifti1Image(DATA, np.diag([2, 2, 3, 1])), tmp_path / "a.nii")
    (variable,) = variables(add_half(tmp_path / "a.nii", tmp_path / target))
    assert (set(variable.default_dims), variable.units["z"]) == (set("xyz"), "mm")


def test_a_bare_array_takes_names_and_a_region(tmp_path, add_half, variables):
    zarr.create_array(tmp_path / "a", data=DATA, chunks=(1, 2, 4, 4))
    for target in ("b.zarr", "b.ome.zarr"):
        (variable,) = variables(
            add_half(tmp_path / "a", tmp_path / target, axes="czyx", region={"y": slice(1, 6)})
        )
        assert variable.default_dims == tuple("zyx")
        assert_array_equal(variable.data[:], DATA[:, :, 1:] + 0.5)
    assert variable.coords["y"][0] == 1


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"axes": "zyx"}, "Give 4 different names"),
        ({"axes": "zzyx"}, "Give 4 different names"),
        ({"region": {"c": slice(1)}}, "names 'c'"),
        ({"region": {"z": slice(5, 9)}}, "no cell along 'z'.*0:5"),
        ({"region": {"z": slice(0, 4, 2)}}, "a step"),
    ],
)
def test_names_and_regions_that_do_not_fit(source, variables, selection, message):
    with pytest.raises(InputError, match=message):
        variables(source, **selection)
