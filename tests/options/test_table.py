"""The explicit signatures, held to the table."""

import inspect

import dask
import pytest
import xarray as xr

import sandwich_dask as sd
from sandwich_dask.jobs.resume.fingerprint import fingerprint
from sandwich_dask.options.table import OPTIONS, Is, keys

DEFAULTS = {key: option.default for key, option in OPTIONS.items()}
OF_SMOOTH = {key: DEFAULTS[key] for key in keys(Is.FIT)}
OF_A_FIT = {key: value for key, value in OF_SMOOTH.items() if key not in keys(Is.NOT_SPLINE)}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (sd.smooth_store, DEFAULTS),
        (sd.fit, OF_A_FIT | {"dims": None}),
        (sd.smooth, OF_SMOOTH | {"dims": None}),
        (xr.DataArray.sandwich.fit, OF_A_FIT),
        (xr.Dataset.sandwich.smooth, OF_SMOOTH),
    ],
)
def test_signatures_have_the_tables_options_and_defaults(function, expected):
    parameters = inspect.signature(function).parameters.values()
    assert {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY} == expected


def test_only_the_first_releases_defaults_are_in_a_fingerprint():
    first = {"degree": 3, "penalty_order": 2, "criterion": "gcv", "inflation": 1.0}
    assert fingerprint([], {key: DEFAULTS[key] for key in keys(Is.RESULT)}) == fingerprint(
        [], first
    )
    assert fingerprint([], first) != fingerprint([], {})


@pytest.mark.parametrize("key", keys(Is.RESULT))
def test_an_option_that_shapes_the_result_changes_the_fingerprint(key):
    assert fingerprint([], {key: "other"}) != fingerprint([], {key: DEFAULTS[key]})


@pytest.mark.parametrize(
    ("key", "changes"), [("solver-steps", True), ("small-cells", True), ("task-cells", False)]
)
def test_so_does_configuration_that_shapes_the_result(key, changes):
    plain = fingerprint([], {})
    with dask.config.set({f"sandwich.{key}": 5}):
        assert (fingerprint([], {}) != plain) == changes
