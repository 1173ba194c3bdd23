"""Zarr itself is the judge of what is read and written around it."""

import numcodecs
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import BytesCodec, GzipCodec, TransposeCodec, ZstdCodec

from sandwich_dask.storage.direct import DirectChunks

DATA = np.random.default_rng(0).integers(1, 999, (7, 10))
WHOLE = (slice(0, 7), slice(0, 10))


def create(path, dtype="f4", **options):
    return zarr.create_array(path, name="a/b", shape=(7, 10), chunks=(4, 4), dtype=dtype, **options)


def files(path):
    return {str(f.relative_to(path)): f.read_bytes() for f in path.rglob("*") if f.is_file()}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"dtype": "u2", "fill_value": 7, "compressors": ZstdCodec(level=5, checksum=True)},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}, "fill_value": np.nan},
        {"zarr_format": 2, "dtype": ">i2"},
        {
            "zarr_format": 2,
            "compressors": numcodecs.Blosc(),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        },
    ],
)
def test_it_reads_and_writes_the_bytes_that_zarr_does(options, tmp_path):
    theirs, ours = create(tmp_path / "theirs", **options), create(tmp_path / "ours", **options)
    theirs[:] = DATA
    sizes = DirectChunks.of(ours, WHOLE).write(WHOLE, DATA)
    assert files(tmp_path / "ours") == files(tmp_path / "theirs")
    assert sizes == {key: len(files(tmp_path / "ours")[key]) for key in sizes}
    assert len(sizes) == 6
    for region in (WHOLE, (slice(5, 7), slice(8, 9)), (slice(3, 6), slice(1, 10))):
        assert_array_equal(DirectChunks.of(theirs, region).read(region), DATA[region])


@pytest.mark.parametrize("value", [0, 7, np.nan])
@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("options", [{}, {"zarr_format": 2, "compressors": numcodecs.Blosc()}])
def test_chunks_of_one_value_are_stored_as_zarr_stores_them(value, fill, options, tmp_path):
    theirs, ours = (create(tmp_path / n, fill_value=fill, **options) for n in ("theirs", "ours"))
    data = np.where(np.arange(10) < 8, value, DATA)
    theirs[:] = data
    DirectChunks.of(ours, WHOLE).write(WHOLE, data)
    assert files(tmp_path / "ours") == files(tmp_path / "theirs")


@pytest.mark.parametrize(
    "options",
    [
        {"shards": (8, 8)},
        {"compressors": GzipCodec()},
        {"filters": TransposeCodec(order=(1, 0))},
        {"serializer": BytesCodec(endian="big")},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "filters": numcodecs.Delta("f4")},
    ],
)
def test_other_layouts_are_left_to_zarr(options, tmp_path):
    assert DirectChunks.of(create(tmp_path, **options), WHOLE) is None


@pytest.mark.parametrize("content", [None, b"", b"broken", numcodecs.Zstd().encode(b"short...")])
@pytest.mark.parametrize("compressors", ["auto", None])
def test_absent_and_broken_chunks_are_left_to_zarr(content, compressors, tmp_path):
    array, chunk = create(tmp_path, compressors=compressors), tmp_path / "a/b/c/1/1"
    array[:] = DATA
    chunk.unlink() if content is None else chunk.write_bytes(content)
    assert DirectChunks.of(array, WHOLE).read(WHOLE) is None
