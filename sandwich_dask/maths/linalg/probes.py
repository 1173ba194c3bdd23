"""Random signs for estimating a trace. A cell's sign follows from its index, not its chunk."""

from collections.abc import Sequence

import numpy as np

from sandwich_dask.maths.linalg.band import AnyArray

_WORD = 64


def signs(region: Sequence[slice]) -> AnyArray:
    """Independent int8 values of -1 and 1 at a region of an endless array."""
    *rows, last = region
    words = slice(last.start // _WORD, -(-last.stop // _WORD))
    state = np.zeros((), np.uint64)
    for part in (*rows, words):
        state = _scrambled(state[..., None] + np.arange(part.start, part.stop, dtype=np.uint64))
    bits = np.unpackbits(state.astype("<u8").view(np.uint8), axis=-1).view(np.int8)
    skipped = last.start % _WORD
    return 2 * bits[..., skipped : skipped + last.stop - last.start] - 1


def probes(shape: Sequence[int], count: int) -> AnyArray:
    """(count, *shape) signs and zeros z, such that the sum of ``z'Sz`` estimates the trace of S.

    Each cell is in one probe, and the cells of a probe lie far apart. A smoother's entries
    between them are small, and those are the whole error of the estimate.
    """
    region = [slice(0, n) for n in shape]
    # Multiples of the powers of this root, modulo one, spread evenly in any number of axes.
    root = np.abs(np.roots([1, *[0] * (len(shape) - 1), -1, -1])).max()
    phase = sum(index / root ** (k + 1) for k, index in enumerate(np.ogrid[tuple(region)]))
    member = np.equal.outer(np.arange(count), np.floor(phase * count) % count)
    return np.asarray(member * signs(region))


def _scrambled(state: AnyArray) -> AnyArray:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = (state + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(state ^ (state >> np.uint64(31)))
