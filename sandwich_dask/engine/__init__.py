"""The dask graphs: plan, project, rotate, reconstruct, weighted solve."""
