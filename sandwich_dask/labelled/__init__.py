"""The xarray accessor: names and coordinates to axes and floats."""
