"""Tables that tell the compiled loops where everything lies, for any number of axes."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sandwich_dask.maths.adaptive.blocks import Blocks
from sandwich_dask.maths.adaptive.compiled import LANES, ROWS
from sandwich_dask.maths.linalg.band import AnyArray

# A real matrix, and for each set of rows that it is applied to, where they and the results lie.
Product: TypeAlias = tuple[AnyArray, AnyArray, AnyArray]


class Scheme(NamedTuple):
    """For a batch of blocks. The last axis is transformed first, and the others then in order.

    Each stage has a buffer: (frequencies of the axes done, cells of the others, real and
    imaginary part, ``width``). A row of that width holds the last axis's (frequencies, blocks).
    """

    hop: int  # of the last axis, which has as many frequencies
    pitch: int  # between the rows in which a line's cells are sorted by their place in a block
    width: int
    line_there: Product
    line_back: Product
    line_units: AnyArray  # one over the noise's power
    counts: AnyArray  # of blocks, along each other axis
    periods: AnyArray  # rows of blocks from one of an axis's blocks to the next
    steps: AnyArray  # the same in its buffer
    starts: AnyArray  # of each buffer, and the end of the last
    there: tuple[Product, ...]
    back: tuple[Product, ...]
    units: AnyArray  # for each frequency of the other axes
    lowest: AnyArray  # the places in the last buffer that a constant reaches
    gain_of_mean: float


def scheme_for(shape: Sequence[int], axes: Sequence[Blocks], powers: Sequence[AnyArray]) -> Scheme:
    """``shape`` is the batch's cells along ``axes``, of which the last is halved."""
    *others, last = axes
    count, sizes = last.count(shape[-1]), [blocks.size for blocks in others]
    # An odd number of cache lines, so that the rows do not all compete for the same sets.
    width, pitch = (-(-last.hop * count // LANES) | 1) * LANES, count + LANES
    j = np.arange(last.size)
    cells, parts = (
        j % last.hop * pitch + j // last.hop,
        j // last.hop * width + j % last.hop * count,
    )
    line = np.vstack([last.basis.T.real, last.basis.T.imag])
    starts, steps, there, back = [0], [], [], []
    for k, blocks in enumerate(others):
        done, rest = math.prod(sizes[:k]), 2 * math.prod(shape[k + 1 : -1])
        starts.append(starts[-1] + done * shape[k] * rest * width)
        steps.append(blocks.hop * rest * width)
        # Rows go by their real and imaginary parts in turn.
        matrix = np.kron(blocks.basis.T.real, np.eye(2)) + np.kron(
            blocks.basis.T.imag, [[0, -1], [1, 0]]
        )
        reads, writes = (
            width
            * np.arange(done * n * rest)
            .reshape(done, n, -1, 2)[:, : blocks.size]
            .swapaxes(1, 2)
            .reshape(-1, len(matrix))
            for n in (shape[k], blocks.size)
        )
        there.append(_product(matrix, reads, writes))
        back.append(_product(matrix.T / (1 + blocks.lapped), writes, reads))
    places = 2 * width * np.arange(math.prod(sizes)).reshape(sizes)
    counts = [blocks.count(n) for blocks, n in zip(others, shape, strict=False)]
    return Scheme(
        last.hop,
        pitch,
        width,
        _product(line, cells[None], parts[None]),
        _product(line.T, parts[None], pitch * j[None]),
        (1 / powers[-1]).astype("f4"),
        np.array(counts),
        np.array([math.prod(counts[k + 1 :]) for k in range(len(counts))]),
        np.array(steps),
        np.array([*starts, starts[-1] + 2 * width * places.size]),
        tuple(there),
        tuple(back),
        (1 / functools.reduce(np.multiply.outer, powers[:-1])).astype("f4").ravel(),
        places[tuple(blocks.lowest for blocks in others)].ravel(),
        math.prod(blocks.gain_of_mean for blocks in axes),
    )


def _product(matrix: AnyArray, reads: AnyArray, writes: AnyArray) -> Product:
    """Rows of zeros fill the last tile. They come first, so a real row then takes their place."""
    spare = (-len(matrix) % ROWS, 0)
    matrix, writes = np.pad(matrix, (spare, (0, 0))), np.pad(writes, ((0, 0), spare), "edge")
    return (
        np.array(matrix, "f4", order="C"),
        np.array(reads, order="C"),
        np.array(writes, order="C"),
    )
