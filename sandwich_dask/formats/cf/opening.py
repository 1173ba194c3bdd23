"""Open a NetCDF file, a series of them, or a plain HDF5 file."""

from collections.abc import Sequence

from sandwich_dask.errors import InputError
from sandwich_dask.formats.cf.dataset import DatasetSource
from sandwich_dask.formats.cf.series import join_along_time
from sandwich_dask.formats.common.detect import first_bytes
from sandwich_dask.formats.common.reading import blaming, require
from sandwich_dask.formats.netcdf.read import read_netcdf
from sandwich_dask.storage.location import Location


def open_netcdf(location: Location) -> DatasetSource:
    where = str(location)
    if first_bytes(location, 3) != b"CDF":
        require("HDF5", "netcdf", "h5py")
        from sandwich_dask.formats.netcdf.hdf5 import read_plain_hdf5

        if found := read_plain_hdf5(location):
            return _unless_minc(DatasetSource("HDF5", where, *found))
    return _unless_minc(DatasetSource("NetCDF", where, *read_netcdf(location)))


def _unless_minc(source: DatasetSource) -> DatasetSource:
    if "minc-2.0" in source.tree.groups or {"image", "image-max"} <= source.tree.arrays.keys():
        raise InputError(
            f"{source.where} is a MINC scan, whose slices each have their own scale. Convert it to "
            "NIfTI, as with nibabel's nib-convert, or give nibabel's image to sandwich_dask.smooth."
        )
    return source


def open_series(locations: Sequence[Location], where: str) -> DatasetSource:
    """The files joined along time, in the order of their times."""
    files, left_out = {}, []
    for location in locations:
        with blaming(location):
            files[str(location)], lost = read_netcdf(location)
        left_out += lost
    tree, lost = (files.popitem()[1], []) if len(files) == 1 else join_along_time(files, where)
    return DatasetSource("NetCDF", where, tree, list(dict.fromkeys([*left_out, *lost])))
