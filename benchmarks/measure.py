"""Side-by-side timing on a noisy machine: take turns, and compare within each round."""

import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))  # for the exact answers


def hardware():
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f": {name}").split(": ")[1]
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def rate(job):
    """Millions of walker-steps a second. `job()` returns how many it made."""
    began = time.perf_counter()
    return job() / (time.perf_counter() - began) / 1e6


def spread(values, digits=3):
    return f"{np.median(values):.{digits}g} ({min(values):.{digits}g} to {max(values):.{digits}g})"


def compare(title, contenders, rounds=5, warm_up=True):
    """Print each contender's rate, and the first one's as a ratio to it. Each returns a rate."""
    for contender in contenders.values() if warm_up else ():
        contender()  # compiles
    rates = np.array([[contender() for contender in contenders.values()] for _ in range(rounds)])
    print(f"\n{title}: million walker-steps a second, median (range) of {rounds} rounds")
    for k, name in enumerate(contenders):
        ratio = f"   ratio {spread(rates[:, 0] / rates[:, k])}" if k else ""
        print(f"  {name:<30}{spread(rates[:, k]):<26}{ratio}", flush=True)
    return rates


def over_seeds(run, count):
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(run, range(count), chunksize=max(count // 50, 1))))


def main(benchmarks):
    """Run the benchmarks named on the command line, or all of them."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Choose from: {' '.join(by_name)}")
    print(hardware())
    for name in sys.argv[1:] or by_name:
        by_name[name]()
