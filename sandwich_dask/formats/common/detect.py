"""Tell a format from a file's first bytes, or from a target's name."""

from typing import Literal

from sandwich_dask.formats.common.reading import blaming
from sandwich_dask.storage.location import Location

FileFormat = Literal["NetCDF", "NIfTI", "TIFF", "zipped Zarr"]

SUFFIXES: dict[FileFormat, tuple[str, ...]] = {
    "NetCDF": (".nc", ".nc4", ".nc3", ".cdf", ".netcdf"),
    "NIfTI": (".nii", ".nii.gz"),
    "TIFF": (".tif", ".tiff", ".btf", ".tf8"),
    "zipped Zarr": (".zip", ".ozx"),
}
GZIP = b"\x1f\x8b"
HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES: dict[FileFormat, tuple[bytes, ...]] = {
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", HDF5),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "zipped Zarr": (b"PK\x03\x04",),
}
NIFTI_HEADER_BYTES = 544


def format_of_name(name: str) -> FileFormat | None:
    """The kind of file that ``name`` stands for; None for a Zarr store."""
    return next((kind for kind, ends in SUFFIXES.items() if name.lower().endswith(ends)), None)


def first_bytes(location: Location, count: int) -> bytes:
    with blaming(location), location.open() as file:
        return file.read(count)


def nifti_version(header: bytes) -> int | None:
    return 1 if header[344:348] == b"n+1\0" else 2 if header[4:8] == b"n+2\0" else None


def format_of_content(location: Location) -> FileFormat | None:
    head = first_bytes(location, NIFTI_HEADER_BYTES)
    if head.startswith(GZIP):
        import gzip

        with blaming(location), location.open() as file, gzip.open(file) as inflated:
            return "NIfTI" if nifti_version(inflated.read(NIFTI_HEADER_BYTES)) else None
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    return "NIfTI" if nifti_version(head) else None
