"""Accuracy and scaling of ground states: python benchmarks/ground_states.py [NAME ...]"""

import time
import warnings
from functools import partial

import numpy as np
from measure import compare, main, over_seeds, rate

from systems import SYSTEMS  # isort: skip
import tdmc

warnings.simplefilter("ignore", tdmc.AccuracyWarning)
# name: the time steps, and the duration of each
RUNS = {
    "oscillator": ([0.05, 0.2, 0.3], 10_000),
    "Morse": ([4, 12, 20], 2e6),
    "H2O": ([4, 12, 20], 1.5e6),
    "D2O": ([4, 12, 20], 1e6),
    "hydrogen": ([0.02, 0.06, 0.12], 500),
    "helium": ([0.005, 0.02, 0.04], 600),
    "helium triplet": ([0.01, 0.03, 0.06], 300),
    "H2": ([0.015, 0.05, 0.1], 1000),
    "H3+": ([0.015, 0.05, 0.1], 800),
}


def references():
    print("\nExtrapolated energy minus the exact one, with 8,000 walkers, on all cores")
    for name, (dt, duration) in RUNS.items():
        (problem, exact), began = SYSTEMS[name], time.perf_counter()
        found = tdmc.ground_state(
            **problem, dt=dt, duration=duration, walkers=8000, rng=0, progress=False
        )
        unit, label = (tdmc.units.wavenumber, "cm^-1") if "masses" in problem else (1e-3, "mHa")
        error = f"{(found.energy.value - exact) / unit:+.3f} +- {found.energy.stderr / unit:.3f}"
        print(
            f"  {name:<16}{error} {label:<7}{time.perf_counter() - began:4.0f} s",
            *found.warnings,
            flush=True,
        )


def _verdict(name, options, seed):
    problem, exact = SYSTEMS[name]
    found = tdmc.ground_state(**problem, **options, rng=seed, workers=1, progress=False)
    low, high = found.energy.interval()
    both = found.energy.value, found.uncorrected_energy.value
    return low <= exact <= high, bool(found.warnings), *np.subtract(both, exact)


def coverage():
    print("\nOver 1,000 seeds: the share of 95 % intervals that cover, and the mean errors")
    for name, options in [
        ("oscillator", {"dt": 0.02, "duration": 300, "walkers": 100}),
        ("oscillator", {"dt": [0.1, 0.2, 0.4], "duration": 300, "walkers": 500}),
        ("hydrogen", {"dt": [0.02, 0.06, 0.12], "duration": 200, "walkers": 200}),
    ]:
        covered, warned, *errors = over_seeds(partial(_verdict, name, options), 1000).T
        after, before = (f"{e.mean():+.5f} +- {e.std() / 1000**0.5:.5f}" for e in errors)
        print(f"  {name}, {options}: covered {covered.mean():.3f}, warned {warned.mean():.3f}")
        print(f"    error {after}; without the population correction {before}", flush=True)


def scaling():
    def steps(walkers):
        options = {"dt": 10, "duration": 1e9 / walkers, "workers": 1, "progress": False}
        return tdmc.ground_state(**SYSTEMS["H2O"][0], walkers=walkers, **options).walker_steps

    sizes = {f"{n:,} walkers": partial(rate, partial(steps, n)) for n in (10_000, 100_000)}
    compare("Water", sizes, rounds=3)


if __name__ == "__main__":
    main([references, coverage, scaling])
