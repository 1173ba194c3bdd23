"""The main job beside a plain copy of the store, and beside dask-image's Gaussian filter."""

import tempfile
from pathlib import Path

from bench import brain, harness
from bench.harness import python, sandwich

COPY = "import sys, dask.array as da; da.from_zarr(sys.argv[1]).to_zarr(sys.argv[2])"
# A copy with the command's allocator settings, and its way to read and write plain chunks.
TUNED_COPY = """
import sys, dask.array as da, dask.threaded, zarr
from sandwich_dask.cli.allocator import reuse_memory
from sandwich_dask.storage.direct import DirectChunks
reuse_memory()
source = zarr.open_array(sys.argv[1], mode="r")
target = zarr.create_array(sys.argv[2], shape=source.shape, chunks=source.chunks, dtype="f4")
def copy(region):
    DirectChunks.of(target, region).write(region, DirectChunks.of(source, region).read(region))
regions = da.core.slices_from_chunks(da.core.normalize_chunks(source.chunks, source.shape))
tasks = {f"copy-{i}": (lambda region=region: copy(region),) for i, region in enumerate(regions)}
dask.threaded.get(tasks, list(tasks))
"""
GAUSSIAN = (
    "import sys, dask.array as da; from dask_image.ndfilters import gaussian_filter; "
    "gaussian_filter(da.from_zarr(sys.argv[1]), float(sys.argv[3])).to_zarr(sys.argv[2])"
)
LIBRARY = (
    "import sys, dask.array as da, sandwich_dask as sd; "
    "sd.smooth(da.from_zarr(sys.argv[1])).to_zarr(sys.argv[2])"
)
SHAPE, CHUNKS = (512, 768, 768), (128,) * 3


def tiled_brain(folder: Path, quick: bool) -> None:
    shape, rounds = ((2112, 48, 48), 1) if quick else (SHAPE, 3)
    source = brain.write(folder / "noisy.zarr", shape, CHUNKS)
    every = ",".join(str(n - 1) for n in shape)
    commands = {
        "copy": lambda target: python(COPY, source, target),
        "copy, tuned as the command is": lambda target: python(TUNED_COPY, source, target),
        "dask-image Gaussian, sigma 0.7": lambda target: python(GAUSSIAN, source, target, 0.7),
        "sandwich smooth": lambda target: sandwich(source, target),
        "sandwich smooth, a knot a sample": lambda target: sandwich(
            source, target, "--knots", every
        ),
        "sd.smooth(...).to_zarr(...)": lambda target: python(LIBRARY, source, target),
    }
    if quick:  # so few knots would take the global path
        del commands["sandwich smooth, a knot a sample"]
    costs = harness.race(commands, folder, rounds)
    errors = brain.errors(source, [folder / f"{i}.zarr" for i in range(len(commands))])
    hasty = harness.race(dict(list(commands.items())[:4]), folder, rounds, pause=False)
    copy, tuned, *_ = (cost.seconds for cost in costs.values())
    harness.table(
        [
            "tiled brain",
            "seconds",
            "copies",
            "tuned copies",
            "copies, no pause",
            "peak MB",
            "error / oracle",
        ],
        [
            [
                name,
                f"{cost.seconds:.1f}",
                f"{cost.seconds / copy:.2f}",
                f"{cost.seconds / tuned:.2f}",
                f"{hasty[name].seconds / hasty['copy'].seconds:.2f}" if name in hasty else "",
                f"{cost.peak / 1e6:.0f}",
                f"{error:.2f}",
            ]
            for (name, cost), error in zip(costs.items(), errors, strict=True)
        ],
    )
    assert max(errors[3:]) <= 1.03 < errors[0] == errors[1]
    if not quick:
        harness.RESULTS.mkdir(exist_ok=True)
        shown = [name for name in costs if "knot" not in name and "sd." not in name]
        draw({name: costs[name] for name in shown}, harness.RESULTS / "copy_price.png")


def smooth_field(folder: Path, quick: bool) -> None:
    shape, chunks = ((64, 96, 96), (32,) * 3) if quick else (SHAPE, CHUNKS)
    source = harness.write_volume(folder / "noisy.zarr", shape, chunks)
    half = ",".join(str(n // 2) for n in shape)
    commands = {
        "copy": lambda target: python(COPY, source, target),
        "dask-image Gaussian, sigma 2": lambda target: python(GAUSSIAN, source, target, 2),
        "sandwich smooth": lambda target: sandwich(source, target),
        "sandwich smooth, n/2 knots": lambda target: sandwich(source, target, "--knots", half),
    }
    costs = harness.race(commands, folder, 1 if quick else 3)
    left = [harness.noise_left(folder / f"{i}.zarr") for i in range(len(commands))]
    harness.table(
        ["smooth field", "seconds", "copies", "peak MB", "noise left"],
        [
            [
                name,
                f"{cost.seconds:.1f}",
                f"{cost.seconds / costs['copy'].seconds:.2f}",
                f"{cost.peak / 1e6:.0f}",
                f"{share:.3f}",
            ]
            for (name, cost), share in zip(costs.items(), left, strict=True)
        ],
    )
    assert max(left[2:]) < left[1] < left[0], "smoothing should beat the Gaussian on this volume"


def run(quick: bool) -> None:
    for part in (tiled_brain, smooth_field):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder), quick)


def draw(costs: dict[str, harness.Cost], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.2), layout="constrained")
    panels = {
        "time, in copies": ([c.seconds / costs["copy"].seconds for c in costs.values()], "%.2f"),
        "peak memory, MB": ([c.peak / 1e6 for c in costs.values()], "%.0f"),
    }
    colours = ["C0" if name.startswith("sandwich") else "0.7" for name in costs]
    for ax, (title, (values, form)) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        ax.bar_label(ax.barh(list(costs), values, color=colours), fmt=form, padding=3)
        ax.set(title=title, xlim=(0, 1.15 * max(values)), ylim=(len(costs) - 0.4, -0.6))
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
