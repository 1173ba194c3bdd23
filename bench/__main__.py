"""Run the benchmarks: ``python -m bench [--quick] [NAME ...]``."""

import argparse
import compileall
import importlib

import psutil

import sandwich_dask

NAMES = [
    "copy_price",
    "detail",
    "adaptive",
    "in_memory",
    "scale",
    "accuracy",
    "noise",
    "missing",
    "empty",
    "formats",
    "points",
    "paper",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes: checks results only")
    arguments = parser.parse_args()
    # pip compiled the peers. Under PYTHONDONTWRITEBYTECODE a checkout is compiled at every start.
    compileall.compile_dir(sandwich_dask.__path__[0], quiet=1)
    for name in arguments.names or NAMES:
        module = importlib.import_module(f"bench.{name}")
        print(f"## {name}: {module.__doc__.splitlines()[0]}\n", flush=True)
        psutil.cpu_times_percent()
        module.run(arguments.quick)
        if stolen := getattr(psutil.cpu_times_percent(), "steal", 0):
            print(f"The machine's host withheld {stolen:.0f}% of the processor time.\n")
