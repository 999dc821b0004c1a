"""Compare random programs with NumPy's run of them.

    python benchmarks/random_programs.py vector|numba FIRST_SEED END_SEED [--workers N]

Each block of seeds prints its own line, so a run that was stopped can go on from the next block.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from functools import partial

from measure import hardware

import programs  # isort: skip

LONG_ONES = 1000  # in vector code. The others nest their branches and loops less deeply
BLOCK = {"vector": 500, "numba": 25}
BLOCKS_OF_A_PROCESS = 8  # Numba never frees its code, but a new process compiles its library anew


def outcome(path, seed):
    try:
        if path == "vector":
            return {"agree" if programs.compare(seed, brief=seed >= LONG_ONES) else "refused": 1}
        answered = programs.compare_on_numba(seed)
    except Exception as error:
        print(f"Seed {seed}: {error!r:.200}", flush=True)
        return {"wrong": 1}
    if answered is None:
        return {"refused": 1}
    return {"agree": 1, "answered": answered, "repeated": programs.STATES - answered}


def run_block(path, seeds):
    began = time.process_time()
    counts = Counter()
    for seed in seeds:
        counts.update(outcome(path, seed))
    counts["seconds"] = time.process_time() - began
    return counts


def report(seeds, counts):
    text = (
        f"Seeds {seeds.start} to {seeds.stop - 1}: {counts['agree']:,} agree, "
        f"{counts['refused']:,} are refused, {counts['wrong']:,} are wrong. "
        f"{counts['seconds'] / len(seeds):.2f} CPU seconds each."
    )
    if counts["answered"]:
        text += f" Numba answered {counts['answered']:,} calls, and Python {counts['repeated']:,}."
    print(text, flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("path", choices=BLOCK)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()

    seeds = range(options.first, options.end)
    size = BLOCK[options.path]
    blocks = [seeds[k : k + size] for k in range(0, len(seeds), size)]
    total = Counter()
    print(hardware())
    # ProcessPoolExecutor can hang when it replaces a worker.
    spawning = multiprocessing.get_context("spawn")
    with spawning.Pool(options.workers, maxtasksperchild=BLOCKS_OF_A_PROCESS) as pool:
        results = pool.imap(partial(run_block, options.path), blocks)
        for block, counts in zip(blocks, results, strict=True):
            report(block, counts)
            total.update(counts)
    print("In all:")
    report(seeds, total)
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["TDMC_CACHE"]:
        sys.exit(main())
