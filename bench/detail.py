"""Whether the default keeps the detail of real images at any size, and at what cost."""

import logging
import math
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

import sandwich_dask as sd
from bench import brain, harness
from bench.copy_price import CHUNKS, SHAPE
from bench.harness import python, sandwich

ACCESSOR = """
import sys, dask.array as da, xarray as xr, sandwich_dask
xr.DataArray(da.from_zarr(sys.argv[1])).sandwich.smooth().data.to_zarr(sys.argv[2])
"""


def cases(quick: bool) -> Iterator[tuple[str, tuple, tuple, Any, Any]]:
    """Each one's name, shape and chunks, the unit that is tiled, and the axes to smooth."""
    crop = brain.crop()
    slide = np.pad(crop[:, :, 64], (0, 384), "symmetric")
    # One unbroken path through the brain: every other row is walked backwards.
    rows = crop[::4].copy()
    rows[1::2] = rows[1::2, ::-1]
    rows = rows.reshape(-1, 128)
    rows[1::2] = rows[1::2, ::-1]
    series = rows.ravel()
    frames = np.stack([crop[:64], crop[64:]])
    if quick:
        yield "path through the brain", (10**5,), (2**15,), series[: 2**15], None
        return
    yield "brain", (256,) * 3, CHUNKS, None, None
    yield "brain", SHAPE, CHUNKS, None, None
    yield "brain", (1103, 1655, 1655), CHUNKS, None, None
    yield "path through the brain", (10**7,), (2**20,), series, None
    yield (
        "sine",
        (10**7,),
        (2**20,),
        np.cos(np.pi * (np.arange(10**5, dtype="f4") + 0.5) / 50),
        None,
    )
    yield "slide", (30_000,) * 2, (1024,) * 2, slide, None
    yield "4-D, in space", (8, 256, 384, 384), (1, *CHUNKS), frames, (1, 2, 3)


def at_size(folder: Path, quick: bool) -> None:
    rows, kept = [], []
    for name, shape, chunks, unit, axes in cases(quick):
        source, target = (
            brain.write(folder / "noisy.zarr", shape, chunks, unit),
            folder / "out.zarr",
        )
        flags = ["--dim", ",".join(map(str, axes))] if axes else []
        ways = {"command": sandwich(source, target, *flags)}
        if shape == SHAPE:
            ways["command, 2 workers"] = sandwich(source, target, "--workers", 2)
            ways["accessor"] = python(ACCESSOR, source, target)
        for way, command in ways.items():
            cost = harness.measure(command)
            (error,) = brain.errors(source, [target], unit, axes)
            shutil.rmtree(target)
            size = " x ".join(map(str, shape)), f"{4e-9 * math.prod(shape):.2g}"
            rows.append(
                [name, *size, way, f"{cost.seconds:.1f}", f"{cost.peak / 1e6:.0f}", f"{error:.2f}"]
            )
            kept.append(error <= (1.03 if unit is None else 1.05))
        shutil.rmtree(source)
    harness.table(["data", "shape", "GB", "through", "seconds", "peak MB", "error / oracle"], rows)
    assert all(kept)


def specimen() -> None:
    """A piece of brain that fills 1% of a volume of noise, in three places."""
    side, rows = 400, []
    inner = round(side * 0.01 ** (1 / 3))
    for corner in [(0, 0, 0), (100, 130, 200), (290, 40, 170)]:
        truth = np.zeros((side,) * 3, "f4")
        truth[tuple(slice(at, at + inner) for at in corner)] = brain.crop()[
            (slice(20, 20 + inner),) * 3
        ]
        noisy = truth + brain.NOISE * np.random.default_rng(0).standard_normal(truth.shape, "f4")
        error = brain.rmse(sd.smooth(da.from_array(noisy, CHUNKS)).compute(), truth)
        rows.append([corner, f"{error / brain.oracle(noisy, truth)[1]:.2f}"])
    harness.table([f"a specimen in {side} cells a side, at", "error / oracle"], rows)
    assert max(float(row[1]) for row in rows) <= 1.07


@contextmanager
def counting_s3() -> Iterator[tuple[dict[str, str], list[int]]]:
    """The storage options of a mock S3 on loopback, and the size of each body that it has sent."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    app, sent = DomainDispatcherApplication(create_backend_app), []

    def counted(request: dict, respond: Any) -> list[bytes]:
        body = list(app(request, respond))
        sent.append(sum(map(len, body)))
        return body

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counted, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    try:
        yield {"endpoint_url": endpoint, "key": "a", "secret": "b", "region": "us-east-1"}, sent
    finally:
        server.shutdown()


def from_s3(folder: Path, quick: bool) -> None:
    """Bytes that a server sends, and how much other chunks and workers change the result."""
    import boto3

    source = brain.write(folder / "noisy.zarr", (2112, 48, 48) if quick else SHAPE, CHUNKS)
    stored = [path for path in source.rglob("*") if path.is_file()]
    with counting_s3() as (options, sent):
        client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=options["endpoint_url"],
            aws_access_key_id="a",
            aws_secret_access_key="b",
        )
        client.create_bucket(Bucket="bench")
        for path in stored:
            key = path.relative_to(folder).as_posix()
            client.put_object(Bucket="bench", Key=key, Body=path.read_bytes())
        sent.clear()
        sd.smooth_store("s3://bench/noisy.zarr", folder / "a.zarr", storage_options=options)
    reads = sum(sent) / sum(path.stat().st_size for path in stored)

    da.from_zarr(source).rechunk((50, 300, 200)).to_zarr(folder / "recut.zarr")
    sd.smooth_store(folder / "recut.zarr", folder / "b.zarr", workers=None if quick else 2)
    first, second = (
        da.from_zarr(zarr.open_array(folder / name, mode="r"), chunks=CHUNKS)
        for name in ("a.zarr", "b.zarr")
    )
    change = float(abs(first - second).max()) / brain.NOISE
    header = ["bytes sent by S3 / stored", "largest change with chunks and workers / noise sd"]
    harness.table(header, [[f"{reads:.2f}", f"{change:.1e}"]])
    assert reads <= 2.5
    assert change < 0.01


def run(quick: bool) -> None:
    for part in (at_size, from_s3):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder), quick)
    if not quick:
        specimen()
