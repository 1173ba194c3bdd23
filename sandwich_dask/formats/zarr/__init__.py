"""Zarr stores, in a folder or in one zip file."""
