"""Peak memory and time of ``sandwich smooth`` from a 2 GB file of each format."""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import mrcfile
import netCDF4
import nibabel
import numpy as np
import tifffile
import zarr
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from bench import harness
from bench.harness import NOISE

LIMIT = 10**9  # bytes of memory

Shape = tuple[int, int, int]  # z, y, x


def truth(shape: Shape, z: int) -> NDArray[np.float32]:
    y, x = (np.linspace(0, 6, n, dtype=np.float32) for n in shape[1:])
    return np.sin(y[:, None] + np.float32(4 * z / shape[0])) * np.cos(x)


def planes(shape: Shape) -> Iterator[NDArray[np.float32]]:
    rng = np.random.default_rng(0)
    for z in range(shape[0]):
        yield truth(shape, z) + NOISE * rng.standard_normal(shape[1:], np.float32)


def write_nifti(path: Path, shape: Shape) -> None:
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(np.float32)
    with ImageOpener(path, "wb") as file:
        header.write_to(file)
        for plane in planes(shape):
            file.write(plane.tobytes())


def write_tiff(path: Path, shape: Shape) -> None:
    tifffile.imwrite(path, planes(shape), shape=shape, dtype=np.float32)


def write_planes(path: Path, shape: Shape) -> None:
    path.mkdir()
    for z, plane in enumerate(planes(shape)):
        tifffile.imwrite(path / f"plane_{z}.tif", plane)


def write_mrc(path: Path, shape: Shape) -> None:
    with mrcfile.new_mmap(path, shape, mrc_mode=2) as file:
        for z, plane in enumerate(planes(shape)):
            file.data[z] = plane


def write_netcdf(path: Path, shape: Shape) -> None:
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip("zyx", shape, strict=True):
            file.createDimension(dim, size)
        field = file.createVariable("field", "f4", tuple("zyx"), chunksizes=(1, *shape[1:]))
        for z, plane in enumerate(planes(shape)):
            field[z] = plane


WRITERS: dict[str, Callable[[Path, Shape], None]] = {
    ".nii": write_nifti,
    ".tif": write_tiff,
    ".nc": write_netcdf,
    ".mrc": write_mrc,
    "_planes": write_planes,
    ".nii.gz": write_nifti,
}


def middle_plane(path: Path, z: int, *, x_first: bool) -> NDArray[np.float32]:
    """One plane of a result, read by its format's own library."""
    if path.suffix == ".tif":
        return tifffile.imread(path, key=z)
    if path.suffix == ".mrc":
        with mrcfile.mmap(path) as volume:
            return np.array(volume.data[z])
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            return file["field"][z].filled()
    array = zarr.open(path, mode="r") if path.suffix == ".zarr" else nibabel.load(path).dataobj
    array = array["field"] if isinstance(array, zarr.Group) else array
    return array[:, :, z].T if x_first else array[z]


def run(quick: bool) -> None:
    shape = (16, 48, 64) if quick else (512, 1024, 1024)
    z, rows = shape[0] // 2, []
    for ending, write in list(WRITERS.items())[: 5 if quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            write(source := Path(folder, f"noisy{ending}"), shape)
            size = f"{sum(file.stat().st_size for file in Path(folder).rglob('*')) / 1e9:.2f}"
            for target_ending in (
                [".zarr"] if quick else [".zarr", ending.replace("_planes", ".tif")]
            ):
                with tempfile.TemporaryDirectory() as results:
                    target = Path(results, f"out{target_ending}")
                    report = Path(results, "report.json")
                    cost = harness.measure(harness.sandwich(source, target, "--report", report))
                    (plan,) = json.loads(report.read_text())["plans"].values()
                    error = middle_plane(target, z, x_first="nii" in ending) - truth(shape, z)
                share = float(np.sqrt(np.mean(error**2))) / NOISE
                planned = max(path["peak_memory"] for path in (plan, plan["otherwise"]) if path)
                megabytes = (f"{peak / 1e6:.0f}" for peak in (cost.peak, planned))
                figures = [f"{cost.seconds:.0f}", *megabytes, f"{share:.3f}"]
                rows.append([ending, size, target_ending, *figures])
                assert share < 0.2, rows[-1]
                assert cost.peak < LIMIT, rows[-1]
    harness.table(
        ["source", "GB", "target", "seconds", "peak MB", "planned MB", "noise left"], rows
    )
