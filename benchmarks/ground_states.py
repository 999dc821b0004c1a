"""Accuracy and scaling of ground states: python benchmarks/ground_states.py [NAME ...]"""

import runpy
import time
import warnings
from functools import partial

import numpy as np
from measure import compare, main, over_seeds, rate

import tilted  # isort: skip
from harness import ROOT  # isort: skip
from systems import SYSTEMS, norm  # isort: skip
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


def _spring(x):
    return x * x / 2


def _awkward_cases():
    cm, mass = tdmc.units.wavenumber, 1728.3
    frequency, bend = 3704.5 * cm, 75.3 * cm
    decay = np.sqrt(2 * mass * bend)
    node, first = np.log(frequency / (frequency - 2 * bend)) / decay, 1.5 * frequency - 2.25 * bend

    def morse(r):
        return frequency**2 / (4 * bend) * (1 - np.exp(-decay * r)) ** 2

    bond, odd = {"start": node + 0.2, "masses": mass}, lambda x: x * np.exp(-0.4 * x * x)
    return {
        "the higher pocket": (
            {"start": 1.0, "trial": lambda x: (x - 0.5) * np.exp(-x * x / 2)},
            2.16436,
        ),
        "a start on a node": ({"start": 0.0, "trial": odd}, 1.5),
        "a start near a node": ({"start": 0.01, "trial": odd}, 1.5),
        "a far start, guided": ({"start": 10.0, "trial": lambda x: np.exp(-0.4 * x * x)}, 0.5),
        "a far start": ({"start": 12.0}, 0.5),
        "a wall": (bond | {"potential": lambda r: np.where(r > node, morse(r), np.inf)}, first),
        "a sign for a trial": (
            bond | {"potential": morse, "trial": lambda r: np.sign(r - node)},
            first,
        ),
    }


def _score(name, seed):
    model, exact = _awkward_cases()[name]
    found = tdmc.ground_state(**{"potential": _spring} | model, rng=seed, workers=1, progress=False)
    return (
        (found.energy.value - exact) / found.energy.stderr,
        found.energy.stderr / exact,
        bool(found.warnings),
    )


def awkward():
    print(
        "\nNodes, walls and far starts, with the defaults: errors in standard errors, over 20 seeds"
    )
    for name in _awkward_cases():
        scores, errors, warned = over_seeds(partial(_score, name), 20).T
        print(
            f"  {name:<22}mean {scores.mean():+.2f}, worst {abs(scores).max():.1f}, "
            f"{warned.sum():.0f} warn; each is {errors.mean():.3%}",
            flush=True,
        )


def _lithium(x):
    return np.sum(1 / norm(x - np.roll(x, 1, 0), axis=1) - 3 / norm(x, axis=1))


def _lithium_trial(x, params):
    r, apart = norm(x, axis=1), norm(x - np.roll(x, 1, 0), axis=1)
    decay, soft = params["decay"], params["bend"] * r[:, None]
    inner = np.exp(-r * (3 + decay[0] * soft[:, 0]) / (1 + soft[:, 0]))
    orbitals = np.column_stack([inner, r**2 / (1 + soft[:, 1]) * np.exp(-decay[1] * r)])
    sign, up = np.linalg.slogdet(orbitals[:2])
    pairs = np.array([0.5, 0.25, 0.5]) * apart / (1 + params["range"] * apart)
    return sign, up + np.log(orbitals[2, 0]) + pairs.sum()


def atoms():
    print("\nFrom a rough Slater-Jastrow function, on all cores")
    example = runpy.run_path(str(ROOT / "examples" / "beryllium.py"))
    for name, potential, start, log_trial, exact in [
        ("Lithium", _lithium, example["START"][:3], _lithium_trial, -7.47806),
        ("Beryllium", *(example[key] for key in ("potential", "START", "log_trial", "EXACT"))),
    ]:
        model = {"potential": potential, "start": start, "log_trial": log_trial, "rng": 0}
        rough, began = {"decay": [2.5, 1.0], "bend": [1.0, 2.0], "range": 1.0}, time.perf_counter()
        best = tdmc.variational(**model, params=rough, free=list(rough))
        found = tdmc.ground_state(**model, params=best.params, dt=[0.005, 0.015], duration=200)
        error = f"{1e3 * (found.energy.value - exact):+.2f} +- {1e3 * found.energy.stderr:.2f} mHa"
        print(f"  {name}: variational {best.energy:.4f}; {found.energy:.5f}, off by {error}")
        print(
            f"    {time.perf_counter() - began:.0f} s", *best.warnings, *found.warnings, flush=True
        )


def _growth(problem, options, seed):
    model, exact = problem()
    found = tdmc.growth_rate(**model, **options, rng=seed, workers=1, progress=False)
    low, high = found.interval()
    return low <= exact <= high, bool(found.warnings), found.value - exact, found.stderr


def growth():
    print("\nGrowth rates over 200 seeds, with 200 walkers for a time of 200")
    for problem in tilted.ring, tilted.queue:
        run = partial(_growth, problem, {"walkers": 200, "duration": 200})
        covered, warned, misses, errors = over_seeds(run, 200).T
        print(
            f"  {problem.__name__:<8}covered {covered.mean():.3f}, warned {warned.mean():.3f}, "
            f"off by {misses.mean():+.4f} +- {misses.std() / 200**0.5:.4f}; "
            f"spread {misses.std():.4f}, error bars {errors.mean():.4f}",
            flush=True,
        )
    print("  The ring at dt = 0.005, with 100 walkers: mean error, and spread over 100 seeds")
    fine = tilted.ring(0.005)
    for name, rule in [
        ("ticketed", "ticketed"),
        ("plain", "plain"),
        ("ticketed, every step, gently", tdmc.Branching(every=1, feedback=0.01)),
        ("plain, every step, gently", tdmc.Branching("plain", every=1, feedback=0.01)),
        ("ticketed, every step", tdmc.Branching(every=1)),
    ]:
        run = partial(_growth, lambda: fine, {"walkers": 100, "duration": 100, "branching": rule})
        misses = np.array([run(seed)[2] for seed in range(100)])
        print(f"    {name:<30}{misses.mean():+.4f} +- {misses.std() / 10:.4f}, {misses.std():.4f}")


def scaling():
    def steps(walkers):
        options = {"dt": 10, "duration": 1e9 / walkers, "workers": 1, "progress": False}
        return tdmc.ground_state(**SYSTEMS["H2O"][0], walkers=walkers, **options).walker_steps

    sizes = {f"{n:,} walkers": partial(rate, partial(steps, n)) for n in (10_000, 100_000)}
    compare("Water", sizes, rounds=3)


if __name__ == "__main__":
    main([references, coverage, awkward, atoms, growth, scaling])
