"""The command lines and timings of the experiments."""

import argparse
import time


def run_parts(description, *parts):
    """Run the parts that the command line names, or all of them."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}; by default all")
    chosen = parser.parse_args().parts or list(named)
    if unknown := set(chosen) - set(named):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for name in chosen:
        print(f"\n{named[name].__doc__}", flush=True)
        named[name]()


def timed(function, *arguments, **options):
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start
