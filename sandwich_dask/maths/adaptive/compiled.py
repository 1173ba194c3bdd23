"""The filter's inner loops for float32, compiled by Numba. They run with no lock held.

Loading them takes half a second, and compiling them once takes some more, so small arrays use the
NumPy forms, which give the same results.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

ROWS, LANES = 4, 16  # of a matrix product's tile, which stays in the processor's registers
_F = np.float32


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder for the cache
        return numba.njit(**options)(function)


def _spell_tile(
    _: Any,
    matrix: Any,
    row: Any,
    source: Any,
    reads: Any,
    at: Any,
    target: Any,
    writes: Any,
    to: Any,
    add: Any,
) -> Any:
    """``ROWS`` of ``matrix``, from ``row``, times ``LANES`` of each row that ``reads`` locates.

    It is spelt in vectors, since the compiler would not keep the sums in registers unprompted.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        matrix, row, source, reads, at, target, writes, to, add = (
            context.make_array(kind)(context, builder, value) if hasattr(kind, "ndim") else value
            for kind, value in zip(signature.args, values, strict=True)
        )
        vector, first = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

        def item(array: Any, index: Any) -> Any:
            return builder.load(builder.gep(array.data, [index]))

        def lanes(array: Any, start: Any, offset: Any) -> Any:
            place = builder.gep(array.data, [builder.add(start, offset)])
            return builder.bitcast(place, vector.as_pointer())

        rows = [builder.add(row, row.type(i)) for i in range(ROWS)]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        with cgutils.for_range(builder, reads.nitems) as loop:
            cells = builder.load(lanes(source, at, item(reads, loop.index)), align=4)
            for i, total in zip(rows, sums, strict=True):
                entry = item(matrix, builder.add(builder.mul(i, reads.nitems), loop.index))
                entry = builder.insert_element(vector(None), entry, row.type(0))
                entry = builder.shuffle_vector(entry, entry, first(None))
                term = builder.fmul(entry, cells, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for i, total in zip(rows, sums, strict=True):
            place = lanes(target, to, item(writes, i))
            with builder.if_then(add):
                builder.store(
                    builder.fadd(builder.load(total), builder.load(place, align=4)), total
                )
            builder.store(builder.load(total), place, align=4)

    index = numba.intp
    return numba.void(
        matrix, index, source, reads, index, target, writes, index, numba.boolean
    ), build


_tile: Any = intrinsic(_spell_tile)


@_compiled
def _product(
    product: Any, source: Any, at: int, target: Any, to: int, length: int, add: bool
) -> None:
    """Apply a matrix to each set of rows. The tables locate the rows, from ``at`` and ``to``."""
    matrix, reads, writes = product
    for line in range(len(reads)):
        own_reads, own_writes = reads[line], writes[line]
        # Backwards, so that what a row writes past its length is overwritten by the next row.
        for lane in range((length - 1) // LANES * LANES, -1, -LANES):
            for row in range(0, len(matrix), ROWS):
                _tile(matrix, row, source, own_reads, at + lane, target, own_writes, to + lane, add)


@_compiled
def add_flows(flat: Any, out: Any, strides: Any, constants: Any) -> None:
    """As ``diffusion._add_flows``."""
    edge, rate, base, slope, least = constants
    flows = np.empty(2048, _F)
    for start in range(0, len(flat), len(flows)):
        for stride in strides:
            there, here, gains, losses = (
                flat[start + stride :],
                flat[start:],
                out[start:],
                out[start + stride :],
            )
            count = min(len(flows), len(there))
            for i in range(count):
                step = there[i] - here[i]
                resistance = step * step
                if slope:
                    resistance /= max(base + slope * (here[i] + step * _F(0.5)), least)
                flows[i] = rate * step / ((resistance + edge) * (resistance + edge))
            for i in range(count):
                gains[i] += flows[i]
            for i in range(count):
                losses[i] -= flows[i]


@_compiled
def shrink_batch(
    cells: Any, pilot: Any, out: Any, weights: Any, lines: Any, scheme: Any, constants: Any
) -> None:
    """Add one batch of blocks to ``out``, and set their ``weights``, (slices, rows, blocks).

    The first three arrays are flat, and ``lines``, (slices, lines), locates the batch in them.
    """
    count, depth, width = weights.shape[2], len(scheme.counts), scheme.width
    work, starts = np.empty((3, scheme.starts[-1] + LANES), _F), scheme.starts
    data, guide, sums = work[0], work[1], work[2]
    phases = np.zeros(2 * scheme.hop * scheme.pitch, _F)
    for one in range(len(lines)):
        _along_lines(cells, lines[one], data, phases, scheme, count)
        _along_lines(pilot, lines[one], guide, phases, scheme, count)
        for row in range(weights.shape[1]):
            # An axis's transform serves all the blocks of the later axes.
            for k in range(depth):
                if row % scheme.periods[k] == 0:
                    block = row // scheme.periods[k] % scheme.counts[k]
                    at = starts[k] + block * scheme.steps[k]
                    _product(scheme.there[k], data, at, data, starts[k + 1], width, False)
                    _product(scheme.there[k], guide, at, guide, starts[k + 1], width, False)
                    if block == 0:
                        sums[starts[k] : starts[k + 1]] = 0
            last = slice(starts[depth], starts[depth + 1])
            _shrink_row(data[last], guide[last], sums[last], weights[one, row], scheme, constants)
            for k in range(depth - 1, -1, -1):
                if (row + 1) % scheme.periods[k] == 0:
                    to = starts[k] + row // scheme.periods[k] % scheme.counts[k] * scheme.steps[k]
                    _product(scheme.back[k], sums, starts[k + 1], sums, to, width, True)
        for line in range(lines.shape[1]):
            _product(scheme.line_back, sums, 2 * width * line, phases, 0, count, False)
            own = out[lines[one, line] :]
            for j in range(2 * scheme.hop):
                for block in range(count):
                    own[np.uintp(block * scheme.hop + j)] += phases[
                        np.uintp(j * scheme.pitch + block)
                    ]


@_compiled
def _along_lines(cells: Any, lines: Any, target: Any, phases: Any, scheme: Any, count: int) -> None:
    """Transform along the last axis, so that each block has a lane of its own."""
    for line in range(len(lines)):
        own = cells[lines[line] :]
        for j in range(scheme.hop):
            for block in range(count + 1):
                phases[np.uintp(j * scheme.pitch + block)] = own[np.uintp(block * scheme.hop + j)]
        target[2 * scheme.width * line : 2 * scheme.width * (line + 1)] = 0
        _product(scheme.line_there, phases, 0, target, 2 * scheme.width * line, count, False)


@_compiled
def _shrink_row(data: Any, guide: Any, out: Any, weights: Any, scheme: Any, constants: Any) -> None:
    """One row of blocks. The three arrays are laid out as ``Scheme`` says."""
    threshold, doubt, fallback, least, base, slope, floor = constants
    count, width, rows = len(weights), np.uintp(scheme.width), len(scheme.units)
    units, kept, bar = np.zeros(width, _F), np.zeros(width, _F), threshold**4
    mean, _ = _take_mean(data, scheme.lowest, count), _take_mean(guide, scheme.lowest, count)
    for block in range(count):
        level = max(base + slope * mean[block] / scheme.gain_of_mean, floor)
        for j in range(scheme.hop):
            units[j * count + block] = scheme.line_units[j] / level
    for row in range(rows):
        re, im, unit = np.uintp(2 * row) * width, np.uintp(2 * row + 1) * width, scheme.units[row]
        for i in range(width):
            a, b, c, d = data[re + i], data[im + i], guide[re + i], guide[im + i]
            # The small term keeps the fourth power out of the range where floats are slow.
            own = (a * a + b * b) * (unit * units[i]) + _F(1e-7)
            other = (c * c + d * d) * (unit * units[i]) + doubt
            lost = bar / ((own * own) * (own * own) * other + bar)
            kept[i] += _F(1) - lost
            out[re + i], out[im + i] = a + lost * (fallback * c - a), b + lost * (fallback * d - b)
    for block in range(count):
        total = least
        for j in range(scheme.hop):
            total += kept[j * count + block]
        weights[block] = 1 / np.sqrt(total)
        for j in range(scheme.hop):
            units[j * count + block] = weights[block]
        for at in scheme.lowest:
            out[at + block] += mean[block]
    for row in range(2 * rows):
        for i in range(width):
            out[np.uintp(row) * width + i] *= units[i]


@_compiled
def _take_mean(spectra: Any, lowest: Any, count: int) -> Any:
    mean = np.zeros(count, _F)
    for block in range(count):
        for at in lowest:
            mean[block] += spectra[at + block] / _F(len(lowest))
        for at in lowest:
            spectra[at + block] -= mean[block]
    return mean
