"""Run the benchmarks: ``python -m bench [--quick] [NAME ...]``."""

import argparse
import importlib

NAMES = ["copy_price", "in_memory", "scale", "accuracy", "missing", "formats", "points", "paper"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes: checks results only")
    arguments = parser.parse_args()
    for name in arguments.names or NAMES:
        module = importlib.import_module(f"bench.{name}")
        print(f"## {name}: {module.__doc__.splitlines()[0]}\n", flush=True)
        module.run(arguments.quick)
        print()
