"""nibabel images, in and out."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sandwich_dask as sd

SAMPLES = Path(nib.__file__).parent / "tests/data"


@pytest.mark.parametrize("name", ["anatomical.nii", "functional.nii"])
def test_an_image_gives_what_a_job_gives_for_its_file(name, tmp_path):
    image, widths = nib.load(SAMPLES / name), {"x": 10, "y": "1cm"}
    sd.smooth_store(SAMPLES / name, tmp_path / "job.nii", fwhm=widths, lam={"z": 1})
    sd.smooth(image, fwhm=widths, lam={"z": 1}).to_filename(tmp_path / "ours.nii")
    ours, job = nib.load(tmp_path / "ours.nii"), nib.load(tmp_path / "job.nii")
    assert ours.get_data_dtype().name == "float32"
    assert_array_equal(ours.affine, image.affine)
    assert ours.header.get_zooms() == image.header.get_zooms()
    assert_allclose(ours.get_fdata(), job.get_fdata(), atol=0.1)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage, "metres"])
def test_the_width_is_in_millimetres_on_oblique_and_uneven_voxels(kind):
    spike, sizes = np.zeros((41, 41, 41), "f4"), np.array([1.0, 2, 1.5])
    spike[20, 20, 20] = 1
    turn = nib.eulerangles.euler2mat(0.4, 0.2)
    if kind == "metres":
        image = nib.Nifti1Image(spike, nib.affines.from_matvec(turn * sizes / 1000))
        image.header.set_xyzt_units("meter")
    else:
        image = kind(spike, nib.affines.from_matvec(turn * sizes))
    result = sd.smooth(image, fwhm=12)
    assert type(result) is type(image)
    response = result.get_fdata()
    for half in ((26, 20, 20), (20, 23, 20), (20, 20, 24)):
        assert response[half] / response.max() == pytest.approx(0.5, abs=0.03)


def test_a_mask_image_serves_every_volume_whichever_way_it_is_stored():
    image = nib.load(SAMPLES / "functional.nii")
    inside = np.zeros(image.shape[:3], "u1")
    inside[2:11, 3:19] = 255
    expected = sd.smooth(image.get_fdata(), (0, 1, 2), lam=1, mask=inside[..., None] > 0)
    mask = nib.Nifti1Image(inside, image.affine).as_reoriented([[1, -1], [0, 1], [2, 1]])
    assert_allclose(sd.smooth(image, lam=1, mask=mask).get_fdata(), expected, rtol=1e-3)
    shifted = nib.Nifti1Image(inside, image.affine + np.eye(4, k=3))
    with pytest.raises(sd.InputError, match="another grid"):
        sd.smooth(image, mask=shifted)
