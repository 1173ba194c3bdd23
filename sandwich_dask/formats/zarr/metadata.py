"""Check Zarr's metadata as it is read, and against the chunks that lie beside it."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import aclosing
from dataclasses import replace
from typing import Any

import numcodecs
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from sandwich_dask.errors import InputError
from sandwich_dask.formats.common.tree import join, split
from sandwich_dask.storage.wrapper import Intercepting

DIMENSIONS = "_ARRAY_DIMENSIONS"
"""The attribute in which xarray names the dimensions of a format 2 array."""

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_LONGEST_AXIS = 2**31
_KEYS_TRIED = 32


def _list_of(kinds: Any) -> Any:
    return lambda value: isinstance(value, list) and all(isinstance(v, kinds) for v in value)


def _lengths(least: int) -> Any:
    return lambda value: _list_of(int)(value) and all(least <= n <= _LONGEST_AXIS for n in value)


def _of(kinds: Any) -> Any:
    return lambda value: isinstance(value, kinds)


_LENGTHS = _lengths(1), "a list of whole numbers from 1 to 2**31"
_NAMES = lambda value: value is None or _list_of(str | None)(value), "a list of names"
_RULES = {
    "zarr_format": (lambda value: value in (2, 3), "2 or 3"),
    "shape": (_lengths(0), "a list of whole numbers from 0 to 2**31"),
    "chunks": _LENGTHS,
    "chunk_shape": _LENGTHS,
    "dtype": (_of(str | list), "the name of a type"),
    "data_type": (_of(str | dict), "the name of a type"),
    "order": (lambda value: value in ("C", "F"), "'C' or 'F'"),
    "dimension_separator": (lambda value: value in (".", "/", None), "'.' or '/'"),
    "compressor": (_of(dict | None), "an object or null"),
    "filters": (lambda value: value is None or _list_of(dict)(value), "a list of objects"),
    "codecs": (_list_of(dict | str), "a list of objects"),
    "chunk_grid": (_of(dict), "an object"),
    "chunk_key_encoding": (_of(dict | str), "an object"),
    "attributes": (_of(dict | None), "an object"),
    "dimension_names": _NAMES,
    DIMENSIONS: _NAMES,
}


class Validating(Intercepting):
    """Names the key at fault, where Zarr would fail later or name only the value."""

    def __init__(self, inner: Store, where: str) -> None:
        super().__init__(inner)
        self._where = where

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await super().get(key, prototype, byte_range)
        if found is not None and split(key)[1] in _DOCUMENTS:
            try:
                fault = next(_faults(split(key)[1], json.loads(found.to_bytes())), None)
            except ValueError as error:
                fault = f"it is no JSON ({error})"
            if fault:
                raise InputError(f"Cannot read {key} of {self._where}: {fault}. Mend that file.")
        return found


def _faults(name: str, document: Any) -> Iterator[str]:
    if not isinstance(document, dict):
        yield f"it holds {document!r:.60}, where an object of attributes or settings belongs"
        return
    own: Any = {DIMENSIONS: document.get(DIMENSIONS)} if name == ".zattrs" else document
    settings = [own, _part(own, "chunk_grid", "configuration")]
    settings.append({DIMENSIONS: _part(own, "attributes").get(DIMENSIONS)})
    for key, value in itertools.chain.from_iterable(each.items() for each in settings):
        if key in _RULES and not _RULES[key][0](value):
            yield f"its {key} is {value!r:.60}, and must be {_RULES[key][1]}"
    if name == ".zarray":
        if len(own.get("chunks", ())) != len(own.get("shape", ())):
            yield "its chunks and its shape differ in length"
        if _is_odd_number(own):
            yield f"its fill_value is {own['fill_value']!r:.60}, which its dtype cannot hold"
        yield from _compressor_faults(own.get("compressor"))
    inner = _part(own, "metadata") or _part(own, "consolidated_metadata", "metadata")
    for path, member in inner.items():
        kind = split(path)[1] if name == ".zmetadata" else name
        yield from (f"for {path}, {fault}" for fault in _faults(kind, member))


def _part(document: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def _is_odd_number(array: dict[str, Any]) -> bool:
    fill, dtype = array.get("fill_value"), str(array.get("dtype"))
    is_text = isinstance(fill, str) and not re.fullmatch(
        r"-?(nan|inf(inity)?|[\d.e+-]+)", fill.lower()
    )
    return dtype[1:2] in ("i", "u", "f") and (is_text or isinstance(fill, list | dict))


def _compressor_faults(config: dict[str, Any] | None) -> Iterator[str]:
    """Settings that decoding ignores, and that would fail only when the result is written."""
    if config and config.get("id") in ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma"):
        for key, default in numcodecs.get_codec({"id": config["id"]}).get_config().items():
            value = config.get(key, default)
            if default is not None and isinstance(value, int) != isinstance(default, int):
                yield f"its compressor's {key} is {value!r:.60}, and must be like {default!r}"


async def with_true_keys(array: Any, where: str) -> Any:
    """The array's metadata, with the chunk keys that are really used.

    Older writers nest chunks without saying so, and Zarr then takes every chunk for absent.
    """
    metadata, store, first = array.metadata, array.store, (0,) * array.ndim
    if not first or await store.exists(join(array.path, metadata.encode_chunk_key(first))):
        return metadata
    if metadata.zarr_format == 2:
        others = [replace(metadata, dimension_separator=mark) for mark in "./"]
    else:
        kinds = itertools.product(("default", "v2"), "/.")
        named = ({"name": name, "configuration": {"separator": mark}} for name, mark in kinds)
        others = [replace(metadata, chunk_key_encoding=encoding) for encoding in named]
    # With each index put to 0, a chunk's key is that of the first chunk.
    by_form = {each.encode_chunk_key(first): each for each in (*others, metadata)}
    if store.supports_listing:
        forms = {re.sub(r"\d+", "0", key): key for key in await _some_chunk_keys(array)}
    else:
        forms = {key: key for key in by_form if await store.exists(join(array.path, key))}
    if not forms or metadata.encode_chunk_key(first) in forms:
        return metadata
    if store.supports_listing and len(known := set(forms) & set(by_form)) == 1:
        return by_form[known.pop()]
    raise InputError(
        f"{where} has chunks under keys such as {min(forms.values())}, but its metadata implies "
        f"{metadata.encode_chunk_key(first)}. Mend its dimension_separator, chunk_key_encoding "
        "or shape."
    )


async def _some_chunk_keys(array: Any) -> list[str]:
    prefix, keys = f"{array.path}/".lstrip("/"), []
    async with aclosing(array.store.list_prefix(prefix)) as listing:
        async for key in listing:
            if re.fullmatch(r"(c[./])?\d+([./]\d+)*", key := key.removeprefix(prefix)):
                keys.append(key)
            if len(keys) == _KEYS_TRIED:
                break
    return keys
