"""Compare random programs with NumPy's run of them: python benchmarks/random_programs.py [COUNT]"""

import os
import sys
import tempfile

import numpy as np
from measure import hardware, over_seeds

import programs  # isort: skip


LONG_ONES = 1000  # the others nest their branches and loops less deeply


def verdict(seed):
    """1 if it compiled and agrees, 0 if it was left to a slower path, and -1 if it is wrong."""
    try:
        return int(programs.compare(seed, brief=seed >= LONG_ONES))
    except Exception as error:
        print(f"Seed {seed}: {error!r:.200}", flush=True)
        return -1


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20_000
    with tempfile.TemporaryDirectory() as os.environ["TDMC_CACHE"]:
        wrong, refused, right = np.bincount(over_seeds(verdict, count) + 1, minlength=3)
    print(
        f"{hardware()}\nOf {count:,}: {right:,} agree, {refused:,} are refused, {wrong:,} are wrong"
    )
    sys.exit(int(wrong > 0))
