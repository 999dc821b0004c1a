"""This source against another version's: python benchmarks/against_release.py OTHER_SRC [NAME ...]

Each version runs in a process of its own, on one thread, and they take turns. The cost is CPU time
for each walker-step, tracing and pilots included.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
from measure import hardware, spread

sys.path.append(str(Path(__file__).with_name("peer_scripts")))
ROUNDS = 7
ALONE = {"workers": 1, "progress": False}


@cache
def workloads():
    """Each is given a seed, and returns its walker-steps. They import whichever version is set."""
    import jobs
    import steps
    import with_tdmc as peers
    from engine import cluster_steps

    import tdmc

    warnings.simplefilter("ignore", tdmc.AccuracyWarning)
    noise = np.random.default_rng(0).normal(size=(20_000, 3))
    gene = tdmc.Jumps(lambda x: [5.0, x[0]], [[1], [-1]])
    likelihood = jobs.likelihood()

    def job(name, scale, seed):
        return jobs.JOBS[name](scale, rng=seed, **ALONE).walker_steps

    def peer(function, *args):
        return lambda seed: function(*args)["steps"]

    def small_likelihood(seed):
        return sum(bool(likelihood({"error": 0.5}, rng=k)) for k in range(500))

    def online_filter(seed):
        online = tdmc.Filter(jobs.well(), -1, observe=tdmc.Gaussian(0.4), walkers=500, rng=seed)
        return sum(bool(online.update(*row)) for row in enumerate(jobs.data(500), 1))

    def jumps(seed):
        tilt = {"log_weight": lambda x, y: 0.1 * (y[0] > x[0]), "duration": 200}
        return tdmc.growth_rate(gene, [5], **tilt, rng=seed, **ALONE).walker_steps

    def average(dynamics, start, horizon, walkers):
        size = {"horizon": horizon, "walkers": walkers}
        return lambda seed: tdmc.expectation(dynamics, start, np.mean, **size, **ALONE).walker_steps

    def chain(x):  # of Fermi, Pasta, Ulam and Tsingou
        return np.sum(np.diff(x) ** 2 / 2 + np.diff(x) ** 4 / 4)

    def oscillators(x):  # of Kuramoto
        return np.linspace(-1, 1, 6) + np.mean(np.sin(x - x[:, None]), axis=1)

    inertial = tdmc.Langevin(chain, temperature=1, dt=0.05, friction=0.5)
    scales = {"families": 5, "controlled": 5, "assimilate": 20, "growth_rate": 20}
    released = [name for folder, name in jobs.STORED_JOBS if folder == "format-2"]
    return {name: partial(job, name, scales.get(name, 1)) for name in released} | {
        "cluster": lambda seed: cluster_steps(3000),
        "well_by_hand": peer(peers.rare_event, True),
        "well_learned": peer(peers.rare_event, False, 0.05),
        "lorenz_10": peer(peers.lorenz, 1e-3 * noise, 10),
        "lorenz_1000": peer(peers.lorenz, 1e-3 * noise[:10_000], 1000),
        "volatility_100": peer(peers.volatility, noise[:, 0], 100),
        "volatility_10000": peer(peers.volatility, noise[:1000, 0], 10_000),
        "seir": peer(peers.seir, np.full(100, 30), 1000),
        "morse": peer(peers.quantum, "Morse", 4000, 5.0, 3000),
        "water": peer(peers.quantum, "H2O", 4000, 5.0, 1000),
        "helium": peer(peers.quantum, "helium", 2000, 0.01, 1000),
        "chain": average(inertial, np.zeros(16), 50, 8000),
        "oscillators": average(tdmc.SDE(oscillators, 0.5, dt=0.01), np.zeros(6), 10, 4000),
        "field": average(tdmc.Markov(steps.phase_field), np.ones((32, 32)), 400, 256),
        "reactions": average(tdmc.Markov(steps.one_unit_of_reactions), [40.0], 300, 20_000),
        "jumps": jumps,
        "small_likelihood": small_likelihood,
        "online_filter": online_filter,
    }


def names():
    return list(workloads())


def cost(name, seed):
    work = workloads()[name]
    began = time.process_time()
    steps = work(seed)
    return (time.process_time() - began) / steps


def version(source):
    """A process that imports tdmc from this folder."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), import_from, (str(source),))
    found = Path(pool.submit(location).result())
    assert found.is_relative_to(Path(source).resolve()), found
    return pool


def import_from(source):
    sys.path.insert(0, source)


def location():
    import tdmc

    return str(Path(tdmc.__file__).resolve())


def main():
    print(f"{hardware()}\nCost here over the cost there, median (range) of {ROUNDS} rounds")
    with version(Path(__file__).parents[1] / "src") as here, version(sys.argv[1]) as there:
        for name in sys.argv[2:] or here.submit(names).result():
            costs = np.array(
                [
                    [pool.submit(cost, name, seed).result() for pool in (here, there)]
                    for seed in range(1 + ROUNDS)
                ]
            )[1:]  # the first compiles
            print(f"  {name:<20}{spread(costs[:, 0] / costs[:, 1])}", flush=True)


if __name__ == "__main__":
    main()
