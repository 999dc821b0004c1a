"""Compile time, memory and speed as models grow: python benchmarks/large_models.py [NAME ...]"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import by_hand
import numpy as np
from measure import compare, main

import tdmc


def cluster(atoms):
    """A Lennard-Jones cluster cut from a face-centred cubic crystal."""
    sites = np.array([p for p in itertools.product(range(-5, 6), repeat=3) if sum(p) % 2])
    start = 0.79 * sites[np.argsort((sites**2).sum(axis=1), kind="stable")[:atoms]]
    first, second = np.triu_indices(atoms, 1)

    def energy(x):
        r = np.linalg.norm(x[first] - x[second], axis=1)
        return 4 * np.sum(r**-12 - r**-6)

    dynamics = tdmc.Langevin(energy, temperature=0.1, dt=1e-4)
    return dynamics, start, (start, by_hand.many_atom_force, 0.2**0.5)


def lorenz96(size):
    def drift(x):
        return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8

    return tdmc.SDE(drift, 1, dt=1e-3), np.full(size, 8.0), (np.full(size, 8.0), drift, 1)


MODELS = {
    "38 atoms": partial(cluster, 38),
    "150 atoms": partial(cluster, 150),
    "Lorenz-96": partial(lorenz96, 1000),
}


def run(name, steps=1, walkers=32):
    """Seconds in all, and millions of walker-steps a second once the model is compiled."""
    dynamics, start, _ = MODELS[name]()
    marks = []

    @tdmc.batched
    def clock(x):  # a trial call comes just after compiling, and the real one at the end
        marks.append(time.perf_counter())
        return np.ones(len(x))

    began = time.perf_counter()
    tdmc.expectation(
        dynamics, start, clock, horizon=steps * dynamics.dt, walkers=walkers, workers=1
    )
    return marks[-1] - began, steps * walkers / (marks[-1] - marks[0]) / 1e6


def first_answers(name, call):
    """In new processes: with an empty cache, and then with what that left."""
    script = (
        "import large_models as m\n"
        f"print(m.{call}[0], open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    command = partial(subprocess.check_output, cwd=Path(__file__).parent, text=True)
    (cold, peak), (warm, _) = (
        map(float, command([sys.executable, "-c", script]).split()) for _ in "ab"
    )
    print(f"\n{name}: {cold:.1f} s from an empty cache, {warm:.1f} s from a full one", end="")
    print(f", peak {peak / 1024:.0f} MB")


def measure(name, steps, numpy_walkers):
    with tempfile.TemporaryDirectory() as os.environ["TDMC_CACHE"]:
        first_answers(name, f"run({name!r})")
        dynamics, _, by_numpy = MODELS[name]()

        def with_numpy():
            began = time.perf_counter()
            done = by_hand.unbranched(*by_numpy, dynamics.dt, steps // 4, numpy_walkers)
            return done / (time.perf_counter() - began) / 1e6

        compare(name, {"tdmc": lambda: run(name, steps, 256)[1], "NumPy": with_numpy}, rounds=3)


def cluster_38():
    measure("38 atoms", 1000, 32)


def cluster_150():
    measure("150 atoms", 60, 4)


def lorenz_96():
    measure("Lorenz-96", 1000, 64)


def liquid(duration, walkers):
    """Seconds and the ground state of 32 helium atoms in a periodic box, in kelvin and angstrom."""
    side, (first, second) = (32 / 0.02186) ** (1 / 3), np.triu_indices(32, 1)
    start = side / 4 * np.array([site for site in np.ndindex(4, 4, 4) if sum(site) % 2 == 0])

    def pairs(function, x):
        d = x[first] - x[second]
        r = np.linalg.norm(d - side * np.round(d / side), axis=1)
        return np.sum(np.where(r < side / 2, function(r), 0))

    def jastrow(r):
        return ((3.07 / r) ** 5 + (3.07 / (side - r)) ** 5) / 2 - (6.14 / side) ** 5

    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=tdmc.AccuracyWarning):
        found = tdmc.ground_state(
            partial(pairs, lambda r: 40.88 * ((2.556 / r) ** 12 - (2.556 / r) ** 6)),
            start,
            masses=1 / 12.1194,
            log_trial=lambda x: -pairs(jastrow, x),
            **{"dt": 5e-4, "duration": duration, "walkers": walkers, "workers": 1, "rng": 0},
        )
    return time.perf_counter() - began, found


def helium():
    with tempfile.TemporaryDirectory() as os.environ["TDMC_CACHE"]:
        first_answers("32 helium atoms", "liquid(0.01, 64)")
        liquid(0.01, 64)
        seconds, found = liquid(4, 256)
        print(f"  {found.walker_steps / seconds / 1e6:.3g} million walker-steps a second")
        print(f"  {found.energy.value / 32:.3f} +- {found.energy.stderr / 32:.3f} K for each atom")
        print(*found.warnings)


if __name__ == "__main__":
    main([cluster_38, lorenz_96, cluster_150, helium])
