"""The pieces of the weighted solver, each against NumPy on dense matrices."""

import functools

import dask.array as da
import numpy as np
import pytest

from sandwich_dask.engine.graph.blocks import Blocks
from sandwich_dask.engine.graph.layout import Layout
from sandwich_dask.engine.graph.windows import sizes_of
from sandwich_dask.engine.weighted import bisquare, holes
from sandwich_dask.engine.weighted.equations import Cores, Equations
from sandwich_dask.engine.weighted.observed import observe, weigh_cells
from sandwich_dask.engine.weighted.products import InChunks
from sandwich_dask.maths.linalg import probes
from sandwich_dask.maths.linalg.conjugate import descend, starting_at
from sandwich_dask.maths.pspline.axis import Axis
from sandwich_dask.maths.weighted.equations import LowModes, Products, penalty, weighted_gram
from tests import dense

rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("shape", "chunks", "recut"), [((5, 43), (2, 3), (5, 13)), ((50, 3), (11, 2), (7, 3))]
)
def test_holes_survive_chunks_that_split_bytes(shape, chunks, recut):
    flags = da.from_array(rng.random(shape) < 0.4, chunks)
    axis = holes.packed_axis(shape)
    boxes = Blocks(shape, flags.chunks).map(
        "pack",
        lambda region, block: holes.pack(block, region, axis),
        flags,
        chunks=tuple(map(sizes_of, holes.byte_ranges(flags.chunks))),
        dtype="u1",
    )
    packed, values = holes.joined_bits(boxes, flags.chunks), rng.standard_normal(shape, "f4")
    np.testing.assert_array_equal(packed, np.packbits(flags.compute(), axis))
    blanked = holes.blank(da.from_array(values, recut), packed)
    np.testing.assert_array_equal(blanked, np.where(flags, np.nan, values))


def test_signs_follow_the_index_and_are_uncorrelated():
    whole = probes.signs([slice(0, 300), slice(0, 300)]).astype(float)
    np.testing.assert_array_equal(probes.signs([slice(7, 9), slice(61, 200)]), whole[7:9, 61:200])
    shifts = [(0, 1), (1, 0), (1, 1), (0, 64), (1, -64)]
    means = [whole.mean(), *((whole * np.roll(whole, s, (0, 1))).mean() for s in shifts)]
    assert np.abs(means).max() < 4 / 300


def test_probes_estimate_a_smoother_s_trace():
    s = dense.kron([dense.smoother(np.arange(n), 15, 1.0) for n in (24, 32)])
    z = probes.probes((24, 32), 64).reshape(64, -1)
    assert np.einsum("pi,ij,pj", z, s, z, optimize=True) == pytest.approx(np.trace(s), rel=0.02)


def test_the_penalty_keeps_small_terms_and_stays_finite():
    terms = np.ix_([0, 1e-12, 1e30], [0, 3e-12, 1e30])
    found = penalty(terms, np.float32)
    np.testing.assert_allclose(found[:2, :2], [[0, 3e-12], [1e-12, 4e-12]], rtol=1e-6)
    assert np.isfinite(found**2).all()


@pytest.mark.parametrize("smoothed", [(0, 1, 2), (1,), (0, 2)])
def test_the_gram_product_in_slabs(smoothed):
    shape = (70, 64, 66)
    weights = rng.random(shape)
    bands = {k: Axis(np.arange(float(shape[k])), 20).band for k in smoothed}
    bases = {k: dense.design(np.arange(shape[k]), 20) for k in smoothed}
    window = rng.standard_normal([23 if k in smoothed else n for k, n in enumerate(shape)])
    expected = dense.smooth(
        weights * dense.smooth(window, bases), {k: b.T for k, b in bases.items()}
    )
    np.testing.assert_allclose(weighted_gram(window, bands, weights), expected, atol=1e-10)


def test_low_modes_solve_each_slice():
    weights, band = rng.random((40, 2, 5)), Axis(np.arange(40.0), 9).band
    matrices = {0: rng.standard_normal((12, 12)), 2: rng.standard_normal((5, 4))}
    solve = LowModes(Products(matrices, {0: band}, weights), {0: 11, 2: 2}).solver(
        np.ones((11, 2, 2))
    )
    sides = rng.standard_normal((3, 11, 2, 2))
    a = np.kron(dense.design(np.arange(40), 9) @ matrices[0][:, :11], matrices[2][:, :2])
    for i in range(2):
        matrix = (a.T * weights[:, i].ravel()) @ a + np.eye(22)
        found = solve(sides)[:, :, i].reshape(3, -1)
        np.testing.assert_allclose(found @ matrix, sides[:, :, i].reshape(3, -1), atol=1e-9)


def test_the_coarse_grid_solves_the_smoothest_modes(monkeypatch):
    monkeypatch.setattr("sandwich_dask.engine.weighted.plan._FEWEST_BINS", 40**2)
    axis, used = Axis(np.arange(100.0), 45), np.hypot(*np.ogrid[-40:60, -55:45]) > 30
    data, a = da.from_array(np.where(used, 1, np.nan)), axis.band.times(axis.spectrum.rotation)
    layout = Layout(data.chunks, {0: axis.band, 1: axis.band})
    observed = observe(layout, functools.partial(weigh_cells, False), data)
    products = InChunks(layout, dict.fromkeys((0, 1), axis.spectrum.rotation), observed, "f8")
    terms = np.ix_(*[30 * axis.spectrum.eigenvalues] * 2)
    corner = products.corner(terms, np.ones((1, 1)))
    assert corner.counts == {0: 25, 1: 25}

    low, costs = np.kron(a[:, :25], a[:, :25]), penalty(terms)[:25, :25].ravel()
    matrix = (low.T * used.ravel()) @ low + np.diag(costs)
    # The hardest error to remove is one that only the hole sees.
    exact = low.T @ (~used).ravel() / (1 + costs)
    side = matrix @ exact
    errors = [corner.solve(side.reshape(25, 25)).ravel() - exact, side / (1 + costs) - exact]
    coarse, blind = (e @ matrix @ e / (exact @ side) for e in errors)
    assert coarse < 0.01 < 0.1 < blind


@pytest.mark.parametrize("steps", [10, 40])
def test_the_error_estimate_holds_where_convergence_is_slow(steps):
    axis = Axis(np.arange(60.0), 59)
    a = axis.band.times(axis.spectrum.rotation)
    weights = np.ones((60, 60))
    weights[15:45, 10:50] = 0
    products = Products({0: a, 1: a}, {}, weights)
    terms = np.ix_(*[0.3 * axis.spectrum.eigenvalues] * 2)
    cores = Cores(Blocks((60, 60), None), (0, 1), np.dtype(float))
    system = Equations(cores, products.gram, terms, np.ones((1, 1)), None)
    start = starting_at(system, products.project(weights * dense.noisy((60, 60))))
    early, exact = (descend(system, start, lambda gain: 0 * gain, n) for n in (steps, 1500))
    np.testing.assert_allclose(system.apply(exact.x), start.residual, atol=1e-7)
    assert 1 / 3 < np.sqrt(early.error / (exact.gain - early.gain)) < 3


def test_the_scale_is_the_median_of_each_slice():
    values = rng.standard_normal((2, 50, 60)) * np.array([1, 40])[:, None, None]
    values[:, :5] = np.nan
    lazy = da.from_array(values, (1, 20, 25))
    scale = bisquare.noise_scale(
        Blocks(values.shape, lazy.chunks),
        lambda *blocks: weigh_cells(False, *blocks),
        np.full((2, 1, 1), 7.0),
        (0,),
        da.zeros_like(lazy),
        lazy,
    )
    expected = np.nanmedian(np.abs(values), (1, 2)) / 0.6745
    np.testing.assert_allclose(scale.ravel(), expected, rtol=0.01)


def test_the_bisquare_s_shrinkage():
    x = np.linspace(-bisquare.CUTOFF, bisquare.CUTOFF, 2001)
    integrand = (x * (1 - (x / bisquare.CUTOFF) ** 2)) ** 2 * np.exp(-(x**2) / 2)
    mean = np.trapezoid(integrand, x) / np.sqrt(2 * np.pi)
    assert mean == pytest.approx(bisquare.SHRINKAGE, abs=1e-3)
