"""MRC and CCP4 files, plain or gzipped: density maps, tomograms and stacks of images."""

import json
import math
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import constants, dtypes, utils

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.axes import Axis, number
from sandwich_dask.formats.common.base import Compute, Output, Source
from sandwich_dask.formats.common.detect import inflating
from sandwich_dask.formats.common.files import Placement, creating, raw_array
from sandwich_dask.formats.common.reading import computed, require
from sandwich_dask.formats.common.units import unit_of
from sandwich_dask.formats.image import Image, image_of
from sandwich_dask.formats.zarr.write import as_json
from sandwich_dask.storage.location import Location

_HEADER_BYTES = 1024
_TYPES = ("int8", "int16", "uint16", "float16", "float32")
_STACKS = (".mrcs", ".st", ".ali")
_IMOD = 1146047817  # the stamp of files whose next word holds these flags:
_SIGNED_BYTES, _ORIGIN_AS_STANDARD = 1, 4
_LABEL = b"sandwich-dask: "


@dataclass(frozen=True)
class MrcImage(Image):
    header: Any = field(kw_only=True)
    extended: bytes = field(kw_only=True)


def open_mrc(location: Location) -> MrcImage:
    where = str(location)
    with inflating(location) as file:
        stored = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
        # The machine stamp is often wrong or absent; mapc, from 1 to 3, tells the byte order.
        swapped = stored[67] or (not stored[64] and stored[212] == 0x11)
        order: Any = ">" if swapped else "<"
        header: Any = np.frombuffer(stored, dtypes.HEADER_DTYPE.newbyteorder(order)).reshape(())
        header = header.copy().view(np.recarray)
        for key, low in (("nx", 1), ("ny", 1), ("nz", 1), ("nsymbt", 0)):
            if not low <= header[key] < (2**31 if low else 2**28):
                raise InputError(f"{key} of {where} is {header[key]}. Mend the header.")
        extended = file.read(int(header.nsymbt))
        if hasattr(file, "fileobj"):
            require("Gzipped MRC", "mrc", "indexed_gzip")
    if header.mode not in (0, 1, 2, 6, 12):
        raise InputError(
            f"mode of {where} is {header.mode}, which is complex, packed or unknown. "
            "Convert it to real numbers, in mode 2."
        )
    dtype, flags = utils.data_dtype_from_header(header), _imod_flags(header)
    if header.mode == 0 and flags is not None and not flags & _SIGNED_BYTES:
        dtype = np.dtype(np.uint8)
    is_volumes = utils.spacegroup_is_volume_stack(header.ispg)
    if is_volumes and (header.mz < 1 or header.nz % header.mz):
        raise InputError(f"mz of {where} is {header.mz}, which must divide its nz, {header.nz}.")
    shape = utils.data_shape_from_header(header)
    data = raw_array(location, _HEADER_BYTES + int(header.nsymbt), shape, dtype)

    axes = []
    sign = -1 if flags is not None and not flags & _ORIGIN_AS_STANDARD else 1
    for name, start in zip(_names(header, where), ("nzstart", "nystart", "nxstart"), strict=True):
        step = number(header.cella[name], "cella", where) / max(1, int(header[f"m{name}"]))
        origin = sign * number(header.origin[name], "origin", where)
        origin = origin if any(header.origin.item()) else int(header[start]) * step
        axes.append(Axis.stated(name, float(f"{step:.7g}"), "angstrom", origin))
    spare, notes = tuple(axes), {}
    if is_volumes:
        axes.insert(0, Axis.stated("n"))
    elif header.ispg == 0 or location.name.lower().endswith(_STACKS):
        axes[0] = Axis.stated("n")
        notes = {"n": "separate images, by the file's ispg or name; --axes zyx makes a volume"}
    return MrcImage(
        *("MRC", where, data, tuple(axes[-len(shape) :])),
        spare=spare,
        notes=notes,
        header=header,
        extended=extended,
    )


def _imod_flags(header: Any) -> int | None:
    stamp, flags = np.frombuffer(header.extra2.tobytes(), header.mode.dtype, 2, 40)
    return int(flags) if stamp == _IMOD else None


def _names(header: Any, where: str) -> str:
    """The directions of sections, rows and columns."""
    order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
    if any(order) and sorted(order) != [1, 2, 3]:
        raise InputError(f"maps, mapr and mapc of {where} are {order}. Make them 3, 2 and 1.")
    return "".join("xyz"[k - 1] for k in order) if any(order) else "zyx"


def check_mrc(source: Source, name: str, dtype: np.dtype[Any]) -> None:
    if dtype not in (*_TYPES, "uint8"):
        raise InputError(f"MRC cannot hold {dtype}. Give --dtype as one of {_TYPES}.")
    if len(source.fields()) == 1:
        _order(image_of(source, source.fields()[0]))


def _order(image: Any) -> list[int]:
    """The image's axes as the file will have them: any that is not space, and then space."""
    count = len(image.axes)
    others = [k for k, axis in enumerate(image.axes) if axis.role not in ("space", None)]
    if not 2 <= count <= 4 or len(others) > 1 or count - len(others) not in (2, 3):
        raise InputError(
            f"MRC holds an image, a volume or a stack of either, and {image.where} has the axes "
            f"{image.dims}. End the target's name in .zarr, or name them with --axes."
        )
    by_name = not isinstance(image, MrcImage) and set(image.dims) >= {"y", "x"}
    return sorted(
        range(count), key=lambda k: (k not in others, by_name * "zyx".find(image.dims[k]))
    )


def write_mrc(source: Source, outputs: Sequence[Output], path: Path, compute: Compute) -> None:
    (output,) = outputs
    image = image_of(source, output.variable.name)
    assert image is not None
    order = _order(image)
    data = image.whole_result(output).transpose(order)
    header, extended = _header(image, order, data.shape)
    header.mode = utils.mode_from_dtype(np.dtype("f4") if data.dtype == "f8" else data.dtype)
    header.nsymbt = len(extended)
    labels = [text for text in header.label if text.strip() and not text.startswith(_LABEL)][:9]
    said = re.sub(r"(\.\d{4})\d+", r"\1", json.dumps(as_json(output.record.get("lam"))))
    labels.append(_LABEL + f"{output.suffix or 'smoothed'}, lam {said}".encode())
    header.label, header.nlabl = labels + [b""] * (10 - len(labels)), len(labels)

    dtype = utils.data_dtype_from_header(header)
    layout = Placement.contiguous(_HEADER_BYTES + len(extended), data.shape, dtype)
    # The header holds statistics of the data, so it is written last, and gzip comes after that.
    plain = path.with_name(f"{path.name}.part") if path.name.lower().endswith(".gz") else path
    with plain.open("wb") as file:
        statistics = _Statistics()
        for region, block in computed(data, compute):
            layout.write(file, region, block)
            statistics.add(block)
        header.dmin, header.dmax, header.dmean, header.rms = statistics.for_header()
        file.seek(0)
        file.write(header.tobytes() + extended)
    if plain != path:
        with plain.open("rb") as file, creating(path) as zipped:
            shutil.copyfileobj(file, zipped, 2**22)
        plain.unlink()


def _header(image: Image, order: Sequence[int], shape: Sequence[int]) -> tuple[Any, bytes]:
    """The header and the extended header of a result, less its mode, labels and statistics."""
    axes, cuts = [image.result_axes[k] for k in order], [image.part[k] for k in order]
    is_stack = len(axes) == 2 or axes[0].role not in ("space", None)
    header: Any
    if isinstance(image, MrcImage) and list(order) == sorted(order):
        header, extended = image.header.copy(), image.extended
        before = (1, *image.data.shape)[-3:]
        if shape[:-2] != image.data.shape[:-2] and header.exttyp not in (b"CCP4", b"MRCO"):
            extended, header.exttyp = b"", b""  # it has a record for each section
        _cut(header, (slice(0, 1), *cuts)[-3:], before, image.where)
    else:
        header, extended = np.zeros((), dtypes.HEADER_DTYPE).view(np.recarray), b""
        header.cellb, header.mapc, header.mapr, header.maps = (90, 90, 90), 1, 2, 3
        for name, axis, size in zip("xyz", axes[::-1], shape[::-1], strict=False):
            unit = unit_of(axis.unit)
            angstroms = unit.size * 1e10 if unit and not unit.is_time else 1
            step = abs(axis.step or 0) * angstroms if axis.role == "space" else 0
            header[f"m{name}"], header.cella[name] = size, size * step
            header.origin[name] = axis.origin * angstroms if axis.role == "space" else 0
        header.mz = max(1, header.mz)
    header.nx, header.ny, header.nz = shape[-1], shape[-2], math.prod(shape[:-2])
    volume = int(header.ispg) % 400 or constants.VOLUME_SPACEGROUP
    header.ispg = volume + 400 if len(shape) == 4 else 0 if is_stack else volume
    if (mz := shape[-3] if len(shape) == 4 else 0) and mz != header.mz:
        header.cella.z, header.mz = header.cella.z * mz / header.mz, mz
    header.map, header.nversion = constants.MAP_ID, header.nversion or 20141
    header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    if (flags := _imod_flags(header)) is not None:
        extra = np.frombuffer(header.extra2.tobytes(), header.mode.dtype).copy()
        extra[11] = flags | _SIGNED_BYTES
        header.extra2 = extra.tobytes()
    return header, extended


def _cut(header: Any, cuts: Sequence[slice], before: Sequence[int], where: str) -> None:
    """Move the header to a part. Readers heed the origin or, if that is 0, the first indices."""
    starts, flags = ("nzstart", "nystart", "nxstart"), _imod_flags(header)
    is_skew = not np.allclose(header.cellb.item(), 90) and any(header.cellb.item())
    by_index = not any(header.origin.item()) and (is_skew or any(header[key] for key in starts))
    sign = -1 if flags is not None and not flags & _ORIGIN_AS_STANDARD else 1
    for name, start, cut, size in zip(_names(header, where), starts, cuts, before, strict=True):
        step = header.cella[name] / max(1, header[f"m{name}"])
        if by_index:
            header[start] += cut.start
        else:
            header.origin[name] += sign * cut.start * (step or 1)
        length = cut.stop - cut.start
        if header[f"m{name}"] == size != length and header.ispg % 400 <= 1 and not is_skew:
            header[f"m{name}"], header.cella[name] = length, step * length  # no crystal's cell


@dataclass
class _Statistics:
    """Of the cells that are not NaN, merged a piece at a time."""

    low: float = math.inf
    high: float = -math.inf
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    def add(self, block: Any) -> None:
        cells = block.reshape(-1)
        for start in range(0, cells.size, 2**20):
            values = cells[start : start + 2**20].astype(float)
            if n := len(values := values[np.isfinite(values)]):
                self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
                gap, self.count = values.mean() - self.mean, self.count + n
                self.squares += n * values.var() + gap**2 * n * (1 - n / self.count)
                self.mean += gap * n / self.count

    def for_header(self) -> tuple[float, float, float, float]:
        if not self.count:
            return 0, -1, -2, -1  # the standard's way to say that they are unknown
        return self.low, self.high, self.mean, math.sqrt(self.squares / self.count)
