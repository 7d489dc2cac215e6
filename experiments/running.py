"""The command lines and timings of the experiments."""

import argparse
import os
import subprocess
import sys
import time
from typing import NamedTuple

_MEASURING = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9)
"""


class Run(NamedTuple):
    """`peak` is the resident memory, in GB."""

    seconds: float
    cpu_seconds: float
    peak: float
    output: str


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


def process(*arguments, cache=None, folder=None):
    """A new Python process, on Linux. `cache` takes the place of the user's folder of compiled programs."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache)} if cache else {}
    # Linux starts a child's peak at its parent's, so a small process stands in between.
    command = [sys.executable, "-c", _MEASURING, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
    output, _, figures = done.stdout.rstrip().rpartition("\n")
    return Run(*map(float, figures.split()), output)
