"""``region`` and ``axes``."""

import re
import shlex

import nibabel as nib
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import sandwich_dask as sd
from sandwich_dask.cli.main import main
from tests import dense

DATA = dense.noisy((20, 24, 16))
PART = np.s_[4:16, :12, :]
INSIDE = np.arange(24)[:, None] > 2


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("in.zarr", data=DATA, chunks=(8, 8, 8))


@pytest.mark.parametrize(
    "region", [{"z": slice(4, 16), "y": slice(12)}, PART, "z=4:-4,y=:12", {0: (4, 16), -2: ":12"}]
)
def test_a_region_is_smoothed_alone_under_the_new_names(region):
    options = {"axes": "zyx", "dim": ["z", "y"], "lam": {"z": 1, "y": 3}, "mask": INSIDE}
    sd.smooth_store("in.zarr", "out.zarr", region=region, **options)
    expected = sd.smooth(DATA[PART], (0, 1), lam=(1, 3), mask=INSIDE[:12])
    result = zarr.open_array("out.zarr")
    assert_allclose(result[...], expected, atol=1e-3)
    assert result.metadata.dimension_names == ("z", "y", "x")
    assert sd.smooth_store("in.zarr", "out.zarr", region=region, **options).status == "unchanged"
    with pytest.raises(sd.InputError, match="other options"):
        sd.smooth_store("in.zarr", "out.zarr", region="z=4:16,y=:13", **options)


def test_the_summarys_flags_repeat_a_parts_widths_on_the_whole(capsys):
    affine = nib.affines.from_matvec(np.diag([2.0, -1, 3]), [10, 20, 30])
    nib.Nifti1Image(DATA, affine).to_filename("in.nii")
    line = "smooth in.nii part.nii --region x=4:16 --region y=:12 --clip -1: --robust --save-fit f"
    assert main(line.split()) == 0
    assert_allclose(nib.load("part.nii").affine[:3, 3], [18, 20, 30])
    flags = shlex.split(re.search("whole alike, give: (.*)", capsys.readouterr().out)[1])
    assert {"--robust", "--clip", "-1:"} < set(flags)
    assert main(["smooth", "in.nii", "whole.nii", "--save-fit", "g", *flags]) == 0
    part, whole = sd.load_fit("f").fwhm, sd.load_fit("g").fwhm
    shown = [dim for dim, width in part.items() if np.isfinite(width)]
    assert len(shown) >= 2
    assert_allclose([whole[dim] for dim in shown], [part[dim] for dim in shown], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": {0: slice(0, 9, 2)}}, "not a range"),
        ({"region": {0: 3}}, "not a range"),
        ({"region": "q=0:3"}, "region names 'q'"),
        ({"region": "0=30:40"}, "no cell"),
        ({"axes": "yx"}, "3 different names"),
        ({"axes": 3}, "axes is 3"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(sd.InputError, match=message):
        sd.smooth_store("in.zarr", "out.zarr", **options)
