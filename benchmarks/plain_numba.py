"""Models with loops or large states, beside a plain Numba loop over the same step.

python benchmarks/plain_numba.py [NAME ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numba
import numpy as np
from measure import compare, main, rate

import steps  # isort: skip
import tdmc

# The step, the start, the walkers and the steps of each.
MODELS = {
    "reactions": (steps.one_unit_of_reactions, np.array([40.0]), 20_000, 1000),
    "spins": (steps.sixteen_flips, np.ones((32, 32)), 1024, 1500),
    "fluid": (steps.fluid, steps.lattice(4), 256, 1000),
    **{
        f"field_{n}": (steps.phase_field, np.ones((n, n)), 64, 2**22 // n**2) for n in (32, 64, 128)
    },
}


def with_tdmc(name, small=False):
    step, start, walkers, count = MODELS[name]
    size = {"horizon": 1, "walkers": 32} if small else {"horizon": count, "walkers": walkers}
    found = tdmc.expectation(tdmc.Markov(step), start, np.mean, **size, workers=1, progress=False)
    assert set(found.compilation.values()) == {"vector code"}
    return found.walker_steps


def numba_loop(name):
    """Numba's np.roll takes no axis, so the field's step is given one that does."""
    step, start, walkers, count = MODELS[name]
    jitted = numba.njit(phase_field if step is steps.phase_field else step)

    @numba.njit
    def loop(start, walkers, count, rng):
        total = 0.0
        for _ in range(walkers):
            x = start.copy()
            for _ in range(count):
                x = jitted(x, rng)
            total += x.mean()
        return total

    def run(walkers=walkers, count=count):
        loop(start, walkers, count, np.random.default_rng(0))
        return walkers * count

    return run


def phase_field(u, rng):
    """As one would write it for Numba: one loop, and no array in between."""
    n, new = len(u), np.empty_like(u)
    for i in range(n):
        below = i + 1 if i + 1 < n else 0
        for j in range(n):
            here, right = u[i, j], j + 1 if j + 1 < n else 0
            spread = u[i - 1, j] + u[below, j] + u[i, j - 1] + u[i, right] - 4 * here
            new[i, j] = here + 0.05 * (spread + here - here**3) + 0.05 * rng.standard_normal()
    return new


def seconds(name, contender):
    """To the first answer, in a new process with an empty cache. Imports are not counted."""
    job = f"m.with_tdmc({name!r}, True)" if contender == "tdmc" else f"m.numba_loop({name!r})(1, 1)"
    script = f"import time, plain_numba as m; t = time.time(); {job}; print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", script]
        return float(
            subprocess.check_output(
                command, cwd=Path(__file__).parent, env=os.environ | {"TDMC_CACHE": cache}
            )
        )


def measure(name):
    contenders = {
        "tdmc": partial(rate, partial(with_tdmc, name)),
        "Numba": partial(rate, numba_loop(name)),
    }
    compare(name, contenders)
    ours, theirs = seconds(name, "tdmc"), seconds(name, "Numba")
    print(
        f"  first answer in {ours:.1f} s, and Numba's in {theirs:.1f} s: ratio {ours / theirs:.1f}"
    )


if __name__ == "__main__":
    jobs = [partial(measure, name) for name in MODELS]
    for job in jobs:
        job.__name__ = job.args[0]
    main(jobs)
