"""Cutting arrays into tasks, and building dask graphs over them."""
