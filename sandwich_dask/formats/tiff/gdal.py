"""What GDAL makes of a TIFF: its place on a map, its bands' values, and the files beside it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.axes import Axis, number
from sandwich_dask.storage.location import Location

_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
METADATA, NO_DATA = 42112, 42113
TAGS = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, 34736, 34737, _RPC, METADATA, NO_DATA)
_MODEL, _RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076  # keys
_LINEAR_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km"}
_BESIDE = {  # by kind, from the file's name and its stem
    "notes": ("{name}.aux.xml",),
    "mask": ("{name}.msk",),
    "world": ("{stem}.tfw", "{stem}.TFW", "{name}w", "{stem}.wld"),
    "rpc": ("{stem}.RPB", "{stem}.rpb", "{stem}_RPC.TXT", "{stem}_rpc.txt"),
}


def is_raster(page: Any) -> bool:
    return any(code in page.tags for code in TAGS)


def files_beside(location: Location) -> dict[str, Location]:
    """The files that GDAL would read with this one, by kind."""
    found: dict[str, Location] = {}
    for kind, patterns in _BESIDE.items():
        for pattern in patterns:
            name = pattern.format(name=location.name, stem=location.name.rpartition(".")[0])
            with suppress(InputError):  # rights may cover the one file alone
                if kind not in found and location.with_name(name).stat():
                    found[kind] = location.with_name(name)
    return found


@dataclass
class Raster:
    """A page's GDAL metadata. Whatever is by band is keyed by the band's number, from 0."""

    tags: dict[int, Any]  # those that place it, and GDAL's list of items
    scale: dict[int, float] = field(default_factory=dict)
    offset: dict[int, float] = field(default_factory=dict)
    no_data: dict[int, float] = field(default_factory=dict)
    no_colour: tuple[float, ...] = ()  # a pixel with these values in all its bands is missing
    is_classes: bool = False
    lost: tuple[str, ...] = ()

    @property
    def keys(self) -> dict[int, int]:
        """GeoTIFF's keys that are one number each."""
        entries = list(self.tags.get(_KEYS, ()))
        rows = zip(*(entries[start::4] for start in range(4, 8)), strict=False)
        return {int(key): int(value) for key, place, _, value in rows if not place}

    @property
    def crs(self) -> str | None:
        code = self.keys.get(_GEOGRAPHIC if self.keys.get(_MODEL) == 2 else _PROJECTED, 0)
        return f"EPSG:{code}" if 0 < code < 32767 else None

    @property
    def transform(self) -> Any:
        """The (2, 3) map from (column, row, 1) to the map's x and y; None if there is none."""
        if len(self.tags.get(_SCALE, ())) > 1 and len(self.tags.get(_TIEPOINTS, ())) > 5:
            (across, down), (i, j, _, x, y) = self.tags[_SCALE][:2], self.tags[_TIEPOINTS][:5]
            return np.array([[across, 0, x - i * across], [0, -abs(down), y + j * abs(down)]])
        if len(self.tags.get(_MATRIX, ())) == 16:
            return np.reshape(self.tags[_MATRIX], (4, 4))[:2, [0, 1, 3]]
        return None

    def axes(self) -> dict[str, Axis]:
        """y and x in the map's units. A rotated raster has its steps, and counts from 0."""
        if (transform := self.transform) is None:
            return {}
        units = [_LINEAR_UNITS.get(self.keys.get(_LINEAR_UNIT, 9001 if self.crs else 0))] * 2
        steps, origins = np.linalg.norm(transform[:, :2], axis=0), np.zeros(2)
        if not transform[0, 1] and not transform[1, 0]:
            half = 0 if self.keys.get(_RASTER_TYPE) == 2 else 0.5  # a pixel is a point, or an area
            steps, origins = transform.diagonal(), transform @ [half, half, 1]
        if self.keys.get(_MODEL) == 2:
            units = ["degrees_east", "degrees_north"] if origins.any() else ["degree", "degree"]
        return {a[0]: Axis.stated(*a) for a in zip("xy", steps, units, origins, strict=True)}

    def tags_for(self, row: int, column: int, bands: range, same_unit: bool) -> list[Any]:
        """The tags of a result that starts at that pixel and has those bands, for tifffile."""
        tags, transform = dict(self.tags), self.transform
        if _TIEPOINTS in tags:
            points = np.array(tags[_TIEPOINTS][: len(tags[_TIEPOINTS]) // 6 * 6]).reshape(-1, 6)
            if transform is None:  # ground control points
                points[:, :2] -= column, row
            else:
                points[:, 3:5] += transform[:, :2] @ [column, row]
            tags[_TIEPOINTS] = points.ravel().tolist()
        if len(tags.get(_MATRIX, ())) == 16:
            matrix = np.array(tags[_MATRIX]).reshape(4, 4)
            matrix[:, 3] = matrix @ [column, row, 0, 1]
            tags[_MATRIX] = matrix.ravel().tolist()
        if len(rpc := tags.get(_RPC, ())) > 4:
            tags[_RPC] = [*rpc[:2], rpc[2] - row, rpc[3] - column, *rpc[4:]]
        if METADATA in tags:
            tags[METADATA] = _true_items(tags[METADATA], bands, same_unit)
        return [
            (code, "s", 0, value.encode(), False)
            if isinstance(value, str)
            else (code, "H" if code == _KEYS else "d", len(value), value, False)
            for code, value in tags.items()
        ]


def _true_items(xml: str, bands: range, same_unit: bool) -> str:
    """GDAL's items without the packing, which is applied, and statistics, which have changed."""
    root = ElementTree.fromstring(xml)
    stale = ("scale", "offset", "rat", *(() if same_unit else ("unittype",)))
    for item in list(root):
        band = int(item.get("sample", bands.start))
        if (
            band not in bands
            or item.get("role", "").lower() in stale
            or item.get("name", "").startswith(("STATISTICS_", "NODATA_VALUES"))
            or item.get("name") in ("scale_factor", "add_offset", "_FillValue", "missing_value")
            or item.get("domain") == "IMAGE_STRUCTURE"
        ):
            root.remove(item)
        elif "sample" in item.attrib:
            item.set("sample", str(band - bands.start))
    return ElementTree.tostring(root, "unicode")


def read_raster(page: Any, beside: Mapping[str, Location], where: str) -> Raster:
    tags = {code: page.tags[code].value for code in TAGS if code in page.tags}
    raster = Raster({c: v if isinstance(v, str) else np.ravel(v).tolist() for c, v in tags.items()})
    if str(text := raster.tags.pop(NO_DATA, "")).strip():
        value = _no_data(tags[NO_DATA] if isinstance(text, list) else text, "GDAL_NODATA", where)
        raster.no_data = dict.fromkeys(range(page.samplesperpixel), value)
    for item in _xml(raster.tags.get(METADATA, "<a/>"), f"GDAL_METADATA of {where}"):
        band = int(number(item.get("sample", 0), "sample in GDAL_METADATA", where))
        if (role := item.get("role", "").lower()) in ("scale", "offset"):
            getattr(raster, role)[band] = number(item.text, f"The band's {role}", where)
        elif item.get("name") == "NODATA_VALUES":
            words = (item.text or "").split()
            raster.no_colour = tuple(_no_data(word, "NODATA_VALUES", where) for word in words)
        raster.is_classes |= item.get("name") == "LAYER_TYPE" and item.text == "thematic"
    if "world" in beside and raster.transform is None:
        words = (beside["world"].read_bytes() or b"").decode(errors="replace").split()
        a, d, b, e, x, y = _six(words, "The world file", where)
        _place(raster, [x - (a + b) / 2, a, b, y - (d + e) / 2, d, e])
    if "notes" in beside:
        _read_notes(raster, beside["notes"])
    if "rpc" in beside and _RPC not in tags:
        raster.lost += (f"The RPC model in {beside['rpc'].name} is not copied.",)
    return raster


def _read_notes(raster: Raster, notes: Location) -> None:
    """GDAL's .aux.xml, which overrules the file's own tags."""
    where = str(notes)
    root = _xml(notes.read_bytes() or b"", where)
    if text := root.findtext("GeoTransform"):
        _place(raster, _six(text.split(","), "GeoTransform", where))
    if root.findtext("SRS") or root.find("GCPList") is not None:
        raster.lost += (f"The reference system in {notes.name} is not copied.",)
    for element in root.iter("PAMRasterBand"):
        band = int(number(element.get("band"), "band", where)) - 1
        for key, values in (("Scale", raster.scale), ("Offset", raster.offset)):
            if text := element.findtext(key):
                values[band] = number(text, key, where)
        if text := element.findtext("NoDataValue"):
            raster.no_data[band] = _no_data(text, "NoDataValue", where)
        classes = ("CategoryNames", "GDALRasterAttributeTable[@tableType='thematic']")
        raster.is_classes |= any(element.find(path) is not None for path in classes)


def _place(raster: Raster, geotransform: Sequence[float]) -> None:
    x, a, b, y, d, e = geotransform
    if raster.keys.get(_RASTER_TYPE) == 2:
        x, y = x + (a + b) / 2, y + (d + e) / 2
    raster.tags = {code: v for code, v in raster.tags.items() if code not in (_SCALE, _TIEPOINTS)}
    raster.tags[_MATRIX] = [a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1]


def _six(words: Sequence[str], key: str, where: str) -> list[float]:
    if len(words) < 6:
        raise InputError(f"{key} of {where} has {len(words)} numbers. Give it six, or remove it.")
    return [number(word.replace(",", "."), key, where) for word in words[:6]]


def _no_data(value: Any, key: str, where: str) -> float:
    """As C libraries of any age and locale print it."""
    text = str(value).strip().lower().replace(",", ".")
    if "nan" in text or "#ind" in text:
        return math.nan
    if "inf" in text:
        return -math.inf if text.startswith("-") else math.inf
    return number(text, key, where)


def _xml(text: Any, where: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, TypeError) as error:
        raise InputError(f"{where} is not XML ({error}). Mend it, or remove it.") from None
