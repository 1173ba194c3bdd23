"""OME-Zarr images, and the OME-XML that TIFF shares."""
