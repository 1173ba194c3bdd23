"""Stores whose chunks or metadata are not what they should be."""

import json

import numcodecs
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec

from sandwich_dask.errors import InputError


def edit(path, change):
    path.write_text(json.dumps(json.loads(path.read_text()) | change))


def shards(**layout):
    codecs = [BytesCodec(), BloscCodec(clevel=0)]
    return {
        "compressors": None,
        "serializer": ShardingCodec(chunk_shape=(16, 16), codecs=codecs, **layout),
    }


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "compressors": numcodecs.Blosc(clevel=0)},
        {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Blosc(clevel=0)]},
        {"compressors": BloscCodec(clevel=0)},
        shards(index_location="start"),
        shards(index_codecs=[BytesCodec()]),
    ],
)
@pytest.mark.parametrize("lost", [1, 16])
def test_a_truncated_chunk_is_named(tmp_path, values, noise, layout, lost):
    data = noise(64, 32)
    array = zarr.create_array(tmp_path / "a", data=data, chunks=(32, 32), **layout)
    assert_array_equal(values(tmp_path / "a"), data)
    chunk = tmp_path / "a" / (key := array.metadata.encode_chunk_key((1, 0)))
    chunk.write_bytes(chunk.read_bytes()[:-lost])
    with pytest.raises(InputError, match=f"{key} is truncated"):
        values(tmp_path / "a")


@pytest.mark.parametrize(
    ("used", "document", "stated"),
    [
        (("v2", "/"), ".zarray", {"dimension_separator": "."}),
        (("v2", "."), ".zarray", {"dimension_separator": "/"}),
        (("v2", "."), "zarr.json", {"chunk_key_encoding": {"name": "default"}}),
        (("default", "."), "zarr.json", {"chunk_key_encoding": {"name": "default"}}),
    ],
)
def test_chunks_under_other_keys_are_found(tmp_path, values, noise, used, document, stated):
    data = noise(8, 8)
    data[:4, :4] = 0  # so that the first chunk is absent under any key
    layout = {"chunk_key_encoding": dict(zip(("name", "separator"), used, strict=True))}
    layout["zarr_format"] = 2 if document == ".zarray" else 3
    zarr.create_array(tmp_path / "a", name="v", data=data, chunks=(4, 4), **layout)
    edit(tmp_path / "a/v" / document, stated)
    assert_array_equal(values(tmp_path / "a"), data)


@pytest.mark.parametrize(
    ("document", "change", "named"),
    [
        (".zattrs", {"_ARRAY_DIMENSIONS": 2}, "_ARRAY_DIMENSIONS"),
        (".zattrs", {"scale_factor": {}}, "scale_factor"),
        (".zarray", {"chunks": [0, 4]}, "chunks"),
        (".zarray", {"shape": "8,8"}, "shape"),
        (".zarray", {"fill_value": "none"}, "fill_value"),
        (".zarray", {"compressor": {"id": "zstd", "level": "1"}}, "level"),
        (".zarray", {"shape": [64], "chunks": [16]}, "keys such as"),
        ("zarr.json", {"attributes": []}, "attributes"),
        ("zarr.json", {"dimension_names": "yx"}, "dimension_names"),
        ("zarr.json", {"attributes": {"_FillValue": "none"}}, "_FillValue"),
    ],
)
def test_odd_metadata_is_named(tmp_path, values, noise, document, change, named):
    version = 3 if document == "zarr.json" else 2
    zarr.create_array(
        tmp_path / "a", data=noise(8, 8, dtype="f4"), chunks=(4, 4), zarr_format=version
    )
    edit(tmp_path / "a" / document, change)
    with pytest.raises(InputError, match=named):
        values(tmp_path / "a")
