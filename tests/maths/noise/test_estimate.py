"""The estimate, against the noise that was added and against textures that are none."""

import json

import numpy as np
import pytest
from scipy import fft, linalg, ndimage

from sandwich_dask.maths.noise.estimate import estimate
from sandwich_dask.maths.noise.record import Noise
from tests.noises import KINDS, brain, lag_one, noise, scans, template, waves


def of(values, kind="auto"):
    return estimate(values[None, None], kind)


def assert_found(found, added, sd):
    assert found.kind == "correlated"
    assert found.sd == pytest.approx(sd, rel=0.12)
    assert found.correlation == pytest.approx(lag_one(added), abs=0.07)


def field(shape, width, seed=1):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return values / values.std()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axes", [1, 2, 3, 4])
def test_correlated_noise_is_measured(kind, axes):
    truth = {
        1: waves((6000,)),
        2: template()[:, :, 90],
        3: brain(),
        4: brain()[:32, :32, :24, None] * (1 + 0.2 * np.sin(np.arange(12) / 3)),
    }[axes]
    added = noise(kind, truth.shape)
    assert_found(of(truth + 0.08 * added), added, 0.08)


@pytest.mark.parametrize("shutter", ["three quarters", "elliptical"])
def test_other_ways_to_fill_with_zeros(shutter):
    frequencies = np.abs(np.meshgrid(*map(np.fft.fftfreq, brain().shape), indexing="ij"))
    kept = frequencies.max(0) < 0.375
    if shutter == "elliptical":
        kept = np.linalg.norm(frequencies, axis=0) < 0.35
    added = np.fft.ifftn(np.fft.fftn(noise("white", kept.shape)) * kept).real
    found = of(brain() + 0.08 * added / added.std())
    assert found.correlation == pytest.approx(lag_one(added), abs=0.07)
    assert found.sd == pytest.approx(0.08, rel=0.2 if shutter == "elliptical" else 0.12)


def test_only_the_correlated_axes_are_so():
    added = noise("resampled", brain().shape, axes=[1])
    assert_found(of(brain() + 0.08 * added), added, 0.08)


@pytest.mark.parametrize("sd", [0.01, 0.03, 0.1, 1.0])
def test_white_noise_over_anatomy_is_white(sd):
    found = of(brain() + sd * noise("white", brain().shape))
    assert (found.kind, found.correlation) == ("white", (0, 0, 0))
    assert found.sd == pytest.approx(sd, rel=0.08)


def power_law(shape):
    frequency = np.sqrt(sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape))))
    return np.fft.ifftn(np.fft.fftn(noise("white", shape)) / np.maximum(frequency, 0.01)).real


TEXTURES = {
    "a template": template,
    "a scan": lambda: scans()[..., 0],
    "a slice of a scan": lambda: scans()[:, :, 12, 0],
    "a power law": lambda: power_law((200, 200)),
    "a smooth field": lambda: field((48, 48, 48), 2),
    "a fine field in white noise": lambda: field((128, 128), 1.5) + 0.1 * noise("", (128, 128), 2),
    "a random walk": lambda: np.cumsum(noise("white", (5000,))),
    "a short wave": lambda: np.multiply.outer(*[np.sin(np.arange(99.0))] * 2),
}


@pytest.mark.parametrize("name", TEXTURES)
def test_texture_is_not_taken_for_noise(name):
    found = of(TEXTURES[name]())
    assert (found.kind, found.unclear) == ("white", True)


def test_the_kind_can_be_insisted_on():
    added = noise("blurred", brain().shape)
    assert of(brain() + 0.08 * added, "white").kind == "white"
    assert of(scans()[..., 0], "correlated").kind == "correlated"


def test_anatomy_that_stays_in_time_is_no_correlation_in_time():
    still = noise("white", (24, 24, 24, 1), 1) + 0.5 * noise("white", (24, 24, 24, 12))
    found = of(still)
    assert found.kind == "white"
    assert found.sd == pytest.approx(0.5, rel=0.05)


def test_replicates_show_the_noise_beneath_texture():
    volumes = np.moveaxis(scans(), -1, 0)
    change = (volumes[0] - volumes[1])[(volumes > 0).all(0)] / np.sqrt(2)
    found = estimate(volumes[None])
    assert not found.unclear
    assert 0.8 * change.std() < found.sd < change.std()  # motion adds to the change at edges


def test_replicates_tell_even_texture_from_noise():
    pattern = noise("blurred", (128, 128), 1)
    assert of(pattern).kind == "correlated"
    found = estimate((pattern + 0.02 * noise("white", (3, 128, 128)))[None])
    assert found.kind == "white"
    assert found.sd == pytest.approx(0.02, rel=0.1)


def test_noise_that_replicates_share_is_not_cancelled():
    added = noise("blurred", brain().shape)
    found = estimate((brain() + 0.08 * added)[None])
    assert_found(found, added[5], 0.08)


@pytest.mark.parametrize("kind", ["white", "blurred"])
@pytest.mark.parametrize("holes", ["few", "many", "blobs", "planes"])
def test_missing_cells(kind, holes):
    shape = brain().shape
    chance = np.random.default_rng(3).random(shape)
    gone = {
        "few": chance < 0.02,
        "many": chance < 0.3,
        "blobs": field(shape, 4) > 0.3,
        "planes": np.indices(shape)[0] % 5 == 0,
    }[holes]
    added = noise(kind, shape)
    found = of(np.where(gone, np.nan, brain() + 0.08 * added))
    assert found.sd == pytest.approx(0.08, rel=0.12)
    assert found.correlation == pytest.approx(lag_one(added), abs=0.07)


def test_many_lines_of_unequal_noise_give_its_root_mean_square():
    sds = np.geomspace(0.2, 1.5, 1500)[:, None]
    found = estimate((waves((240,)) + sds * noise("white", (1500, 240)))[None])
    assert found.sd == pytest.approx(np.sqrt(np.mean(sds**2)), rel=0.05)


def test_padding_is_no_data():
    added = noise("blurred", brain().shape)
    found = of(np.pad(brain() + 0.08 * added, 40))
    assert_found(found, added, 0.08)
    assert found.share == pytest.approx(added.size / np.prod(np.add(added.shape, 80)), rel=0.15)


def test_the_background_of_a_magnitude_image_does_not_speak_for_the_object():
    truth = template()[:, :, 80:112]
    added = noise("blurred", truth.shape)
    assert_found(
        of(np.hypot(truth + 0.08 * added, 0.08 * noise("blurred", truth.shape, 1))), added, 0.08
    )


def test_the_variance_of_counts_follows_the_signal():
    rate = 5 + 40 * (1 + waves((64, 64, 64)))
    found = of(np.random.default_rng(0).poisson(rate).astype(float))
    assert found.kind == "white"
    assert found.variance([15, 45, 75]) == pytest.approx([15, 45, 75], rel=0.12)


def test_rounding_to_integers_hides_no_correlation():
    added = noise("blurred", (48, 48, 48))
    assert_found(of(np.round(20 * waves(added.shape) + added)), added, 1)


@pytest.mark.parametrize(("scale", "level"), [(1e-120, 0), (1e-25, 0), (1e120, 0), (1, 1e9)])
def test_units_do_not_matter(scale, level):
    values = waves((96, 96)) + 0.1 * noise("autoregressive", (96, 96))
    plain, found = of(values), of(scale * values + level)
    assert found.sd == pytest.approx(scale * plain.sd, rel=1e-3)
    assert found.correlation == pytest.approx(plain.correlation)


@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (1, 50), (3, 4), (2, 500), (4,) * 5, (2,) * 8])
@pytest.mark.parametrize("kind", ["auto", "correlated"])
def test_thin_and_tiny_arrays(shape, kind):
    values = np.random.default_rng(0).normal(size=(1, 400, *shape))
    found = estimate(values, kind)
    assert found.correlation == (0,) * len(shape)
    assert found.sd == pytest.approx(float(values[0, 0].size > 1), abs=0.2)


@pytest.mark.parametrize("value", [np.nan, 3.0])
def test_no_data_has_no_noise(value):
    assert of(np.full((20, 20), value)) == Noise.white(0, 2)


@pytest.mark.parametrize("length", [1, 2, 8, 40])
def test_powers_are_the_variances_of_cosines(length):
    lags = 0.6 ** np.arange(12)
    covariance = linalg.toeplitz(np.pad(lags, (0, 40))[:length])
    cosines = fft.dct(np.eye(length), norm="ortho", axis=0)
    expected = np.diag(cosines @ covariance @ cosines.T)
    assert Noise(1.0, (tuple(lags),)).powers(0, length) == pytest.approx(expected)


def test_a_record_survives_json():
    found = of(waves((96, 96)) + 0.1 * noise("zero-filled", (96, 96)))
    assert Noise.from_dict(json.loads(json.dumps(found.to_dict()))) == found
