import functools
import itertools

import numpy as np
import pytest
from scipy import ndimage

from sandwich_dask.maths.adaptive import diffusion, shrinkage
from sandwich_dask.maths.adaptive.blocks import Blocks, analyse, synthesise
from sandwich_dask.maths.adaptive.diffusion import Variance
from sandwich_dask.maths.adaptive.filter import Adaptive
from sandwich_dask.maths.adaptive.risk import tried
from sandwich_dask.maths.noise.record import Noise
from tests.noises import brain, noise

AXES = Blocks(1, False), Blocks(3, False), Blocks(8, True, True), Blocks(6, True)


def filtered(values, model, cyclic=False):
    whole = [slice(0, n) for n in values.shape]
    return Adaptive(values.shape, (cyclic,) * values.ndim)(values[None], whole, whole, model)[0]


def test_the_blocks_add_up_to_the_cells():
    cells = np.random.default_rng(0).normal(size=(2, 3, 20, 15))
    back = synthesise(analyse(cells, AXES), AXES)
    np.testing.assert_allclose(back[..., 4:-4, 3:-3], cells[..., 4:-4, 3:-3], atol=1e-12)


def test_powers_are_those_of_simulated_noise():
    cells = noise("resampled", (4000, 3, 8, 6), axes=(1, 2, 3))
    seen = np.mean(np.abs(analyse(cells, AXES)) ** 2, axis=0).squeeze()
    lags = [(1, 0.24 / 0.52, 0.24 / 0.52), *[(1, 0.24 / 0.52, 0)] * 2]  # the simulation wraps
    powers = [blocks.powers(own) for blocks, own in zip(AXES[1:], lags, strict=True)]
    np.testing.assert_allclose(seen, functools.reduce(np.multiply.outer, powers), 0.15, 0.03)


@pytest.mark.parametrize("compiled", [False, True])
def test_shrinkage_matches_a_loop_of_fourier_transforms(compiled, monkeypatch):
    monkeypatch.setattr(shrinkage._InNumpy, "coefficients", 100)
    rng, rule = np.random.default_rng(1), shrinkage.Rule(2.0, 0.1, 0.3, 0.5)
    cells, pilot = 5 + rng.normal(size=(2, 20, 24))
    taper = np.outer(*[np.sin(np.pi * (np.arange(8) + 0.5) / 8)] * 2)
    turn = np.exp(-1j * np.pi * np.add.outer(range(8), range(8)) / 8)  # by half a frequency
    sums, weights = np.zeros((2, 20, 24))
    for i, j in itertools.product(range(0, 13, 4), range(0, 17, 4)):
        under = slice(i, i + 8), slice(j, j + 8)
        means = [np.average(a[under], weights=taper**2) for a in (cells, pilot)]
        own, guide = (
            np.fft.fft2((a[under] - mean) * taper * turn) / 4
            for a, mean in zip((cells, pilot), means, strict=True)
        )
        u = (np.abs(own) ** 2 / 2) ** 4 * (np.abs(guide) ** 2 + 0.1)
        block = np.fft.ifft2((u * own + 0.3 * guide) / (1 + u)) * 4 / turn + means[0] * taper
        weight = (np.sum(u / (1 + u)) / 2 + 0.5) ** -0.5
        sums[under] += weight * taper * block.real
        weights[under] += weight * taper**2
    axes, inner = (Blocks(1, False), *[Blocks(8, True)] * 2), np.s_[0:1, 0:20, 0:24]
    arrays = (a[None].astype("f4") for a in (cells, pilot))
    (found,) = shrinkage.shrink(*arrays, inner, axes, [(1,)] * 3, rule, Variance(), compiled)
    np.testing.assert_allclose(found[4:-4, 4:-4], (sums / weights)[4:-4, 4:-4], atol=1e-5)


@pytest.mark.parametrize("shape", [(3, 30, 260), (20, 1, 40), (40, 20, 25)])
def test_the_compiled_loops_give_numpys_result(shape, monkeypatch):
    monkeypatch.setattr(shrinkage._Compiled, "coefficients", 2**16)
    values = noise("white", (2, *shape)) + 5 * (np.arange(shape[-1]) > 7)
    model, whole = Noise(1, ((1, 0.4),) * len(shape), slope=0.1), [slice(0, n) for n in shape]
    plain, fast = (
        Adaptive(shape, (False,) * len(shape), compiled=one)(values, whole, whole, model)
        for one in (False, True)
    )
    assert 0 < np.abs(fast - plain).max() < 1e-4


@pytest.mark.parametrize("diagonal", [False, True])
def test_diffusion_matches_its_formula(diagonal, monkeypatch):
    monkeypatch.setattr(diffusion, "_BATCH", 17)
    cells = np.random.default_rng(2).normal(size=(2, 9, 8))
    moves = [(1, 1), (1, -1), (-1, 1), (-1, -1)] if diagonal else [(1, 0), (-1, 0), (0, 1), (0, -1)]
    steps = np.array([np.roll(cells, move, (1, 2)) - cells for move in moves])
    expected = cells + 0.4 / 2 * np.sum(steps / (1 + (steps / 1.5) ** 2) ** 2, axis=0)
    found = diffusion.diffuse(cells, (1, 2), diffusion.Step(diagonal, 1.5, 0.4), Variance())
    np.testing.assert_allclose(found[:, 1:-1, 1:-1], expected[:, 1:-1, 1:-1], atol=1e-12)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("shape", [(90,), (50, 67), (38, 5, 44), (13, 1, 20, 11, 10)])
def test_a_region_needs_only_its_reach(shape, cyclic):
    rng = np.random.default_rng(3)
    values = rng.normal(size=shape) + 4 * (ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0)
    values[ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0] = np.nan
    adaptive, model = Adaptive(shape, (cyclic,) * len(shape)), Noise.white(1, len(shape), slope=0.1)

    def at(region):
        box = [slice(*adaptive.reach(k, part.start, part.stop)) for k, part in enumerate(region)]
        cells = values[np.ix_(*(np.r_[part] % n for part, n in zip(box, shape, strict=True)))]
        return adaptive(cells[None], box, region, model)[0]

    whole = at([slice(0, n) for n in shape])
    starts = [[0] * len(shape), np.subtract(shape, 1), *rng.integers(0, shape, (5, len(shape)))]
    for start in starts:
        region = tuple(slice(a, min(a + 4, n)) for a, n in zip(start, shape, strict=True))
        np.testing.assert_allclose(at(region), whole[region], atol=1e-4)


@pytest.mark.parametrize(("scale", "level"), [(1e-25, 0), (1e25, 0), (-3, 1e9)])
def test_units_and_level_change_nothing(scale, level):
    values = brain()[:30, :30, :20] + 0.1 * noise("white", (30, 30, 20))
    other = filtered(values * scale + level, Noise.white(0.1 * abs(scale), 3))
    np.testing.assert_allclose(
        (other - level) / scale, filtered(values, Noise.white(0.1, 3)), 0, 1e-4
    )


def test_an_edge_far_above_the_noise_stays_sharp_and_exact():
    truth = np.where(np.arange(40)[:, None] > 17, 1e8, np.zeros(40))
    error = filtered(truth + noise("white", truth.shape), Noise.white(1, 2)) - truth
    assert error.std() < 0.7
    assert np.abs(error).max() < 4


@pytest.mark.parametrize("huge", [1e20, -3e38])
def test_an_undeclared_fill_value_stays_and_disturbs_nothing(huge):
    values = noise("white", (40, 40)).astype("f4")
    values[9, 9] = np.nan
    expected = filtered(values, Noise.white(1, 2))
    values[9, 9] = expected[9, 9] = huge
    np.testing.assert_array_equal(filtered(values, Noise.white(1, 2)), expected)


@pytest.mark.parametrize("height", [10, 30, 100])
def test_lone_bright_cells_keep_their_height(height):
    truth = np.zeros((32, 32, 32))
    truth[5::11, 5::11, 5::11] = height
    result = filtered(truth + noise("white", truth.shape), Noise.white(1, 3))
    assert result[truth > 0].mean() == pytest.approx(height, abs=1)


def test_the_nudge_finds_the_covariance_of_cells_and_results():
    truth, model = brain()[:32, :32, 20], Noise(0.08, ((1, 0.24 / 0.52),) * 2)
    added = 0.08 * noise("resampled", (150, 32, 32), axes=(1, 2))
    result, covariances = tried(truth + added, model)
    assert covariances.mean() == pytest.approx(np.mean(added * (result - truth)), rel=0.05)
