"""The main job beside a plain copy of the store, and beside dask-image's Gaussian filter."""

import tempfile
from pathlib import Path

from bench import harness
from bench.harness import python, sandwich

COPY = "import sys, dask.array as da; da.from_zarr(sys.argv[1]).to_zarr(sys.argv[2])"
GAUSSIAN = (
    "import sys, dask.array as da; from dask_image.ndfilters import gaussian_filter; "
    "gaussian_filter(da.from_zarr(sys.argv[1]), 2).to_zarr(sys.argv[2])"
)


def run(quick: bool) -> None:
    shape, chunks = ((64, 96, 96), (32,) * 3) if quick else ((512, 768, 768), (128,) * 3)
    half = ",".join(str(n // 2) for n in shape)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = harness.write_volume(folder / "noisy.zarr", shape, chunks)
        commands = {
            "copy": lambda target: python(COPY, source, target),
            "dask-image Gaussian, sigma 2": lambda target: python(GAUSSIAN, source, target),
            "sandwich smooth": lambda target: sandwich(source, target),
            "sandwich smooth, n/2 knots": lambda target: sandwich(source, target, "--knots", half),
        }
        costs = harness.race(commands, folder, 1 if quick else 5)
        left = [harness.noise_left(folder / f"{i}.zarr") for i in range(len(commands))]
    copy, gaussian, *_ = (cost.seconds for cost in costs.values())
    harness.table(
        ["work", "seconds", "copies", "Gaussians", "peak MB", "noise left"],
        [
            [
                name,
                f"{c.seconds:.2f}",
                f"{c.seconds / copy:.2f}",
                f"{c.seconds / gaussian:.2f}",
                f"{c.peak / 1e6:.0f}",
                f"{share:.3f}",
            ]
            for (name, c), share in zip(costs.items(), left, strict=True)
        ],
    )
    assert max(left[2:]) < left[1] < left[0], "smoothing should beat the Gaussian on this volume"
    if not quick:
        harness.RESULTS.mkdir(exist_ok=True)
        draw(costs, harness.RESULTS / "copy_price.png")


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
