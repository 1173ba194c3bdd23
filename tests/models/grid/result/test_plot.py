"""A bright corner must appear where a person would look for it."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

from sandwich_dask.models.grid.result.plot import draw_result
from sandwich_dask.models.inputs.arguments import Dimensions


def panels(data, values, names=None, smoothed=None, **options):
    figure = draw_result(
        Dimensions.parse(values.shape, names, smoothed), values, data, None, **options
    )
    figure.draw_without_rendering()
    return [ax for ax in figure.axes if ax.get_title().startswith("data")]


def brightest(ax):
    """As shares of the panel from its lower left corner, from what Matplotlib will draw."""
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    shape = image.get_array().shape
    row, column = (np.add(np.unravel_index(image.get_array().argmax(), shape), 0.5)) / shape
    point = left + column * (right - left), bottom + row * (top - bottom)
    return (ax.transData + ax.transAxes.inverted()).transform(point).round().tolist()


def shape_of(ax):
    return ax.bbox.height / ax.bbox.width


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_map_has_north_up_and_dates(calendar, step):
    coords = {"lon": np.arange(20.0), "lat": np.arange(55.0, 65)[::step]}
    coords["time"] = xr.date_range("2001-02-01", periods=5, calendar=calendar)
    field = xr.DataArray(np.zeros((20, 10, 5)), coords)
    field = field + field.lat - field.lon
    across, along = panels(field, field.to_numpy(), field.dims)
    assert across.get_title() == "data: time = 2001-02-03"
    assert (across.get_xlabel(), across.get_ylabel(), brightest(across)) == ("lon", "lat", [0, 1])
    assert shape_of(across) == pytest.approx(1, rel=0.05)  # a degree east is half as long there
    assert along.get_yticklabels()[0].get_text() == "2001-02-01"


@pytest.mark.parametrize("stored_as", ["RAS", "LPS", "PIR"])
def test_a_scan_is_shown_by_its_affine(stored_as):
    x, y, z = np.ogrid[:10, :20, :5]
    scan = nib.Nifti1Image(1.0 * x - y + z, np.diag([2, 1, 8, 1]))
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", stored_as)))
    scan = scan.as_reoriented(turn)
    views = panels(scan, scan.get_fdata())
    assert [ax.get_title().split()[1] for ax in views] == ["axial,", "coronal,", "sagittal,"]
    assert views[0].get_title().endswith("z = 16 mm")
    assert [brightest(ax) for ax in views] == [[1, 0], [1, 1], [0, 1]]
    assert [shape_of(ax) for ax in views] == pytest.approx([1, 2, 2], rel=0.02)


def test_a_picture_has_its_first_row_on_top_and_shows_the_noise():
    values = -np.add.outer(np.arange(10.0), np.arange(30))
    noise = SimpleNamespace(kind="correlated", sd=0.25, correlation=(0.5, 0.1))
    (ax,) = panels(values, values, "yx", noise=noise)
    assert (brightest(ax), shape_of(ax)) == ([0, 1], pytest.approx(1 / 3, rel=0.02))
    said = ax.figure.figure.get_supxlabel()
    assert "correlated, sd 0.25, lag-one correlation y +0.50, x +0.10" in said
