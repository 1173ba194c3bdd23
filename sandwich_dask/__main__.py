"""``python -m sandwich_dask`` is the ``sandwich`` command."""

import sys

from sandwich_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
