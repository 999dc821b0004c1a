"""Accuracy and cost of rare events: python benchmarks/rare_events.py [NAME ...]"""

import time
import warnings
from functools import partial

import numpy as np
from measure import main, over_seeds, spread
from scipy import stats

import exact  # isort: skip
import tdmc
from tdmc._cli.demos import cluster

warnings.simplefilter("ignore", tdmc.AccuracyWarning)


def well(temperature, **options):
    event = {"start": -1.0, "hits": lambda x: x >= 1}
    return {"dynamics": exact.double_well(temperature), **event, **options}


def brownian(level):
    event = {"ends_in": lambda x: x > level, "horizon": 1}
    return {"dynamics": tdmc.SDE(0, 1, dt=0.02), "start": 0.0, **event}


# name: (the job's arguments, its exact answer)
PROBLEMS = {
    **{
        f"double well, T = {t}": (partial(well, t, horizon=10), partial(exact.well_hit, t))
        for t in (0.04, 0.02, 0.01)
    },
    **{
        f"drifted walk, beta = {b}": (
            partial(exact.drifted_walk, b),
            partial(exact.drifted_walk_hit, b),
        )
        for b in (8, 24)
    },
    **{
        f"tandem queue, n = {n}": (
            partial(exact.tandem_queue, n),
            partial(exact.tandem_queue_hit, n),
        )
        for n in (12, 30, 50)
    },
    "Brownian motion above 6": (partial(brownian, 6), partial(stats.norm.sf, 6)),
    **{
        f"passage time, T = {t}": (partial(well, t), partial(exact.well_passage, t))
        for t in (0.04, 0.02)
    },
}


def solve(name, seed=0, **options):
    job = tdmc.passage_time if name.startswith("passage") else tdmc.probability
    steering = {} if "log_importance" in options else {"coordinate": lambda x: x}
    return job(**PROBLEMS[name][0](), **steering, rng=seed, progress=False, **options)


def references():
    print("\nWith only coordinate=lambda x: x, and rtol=0.02")
    for name, (_, answer) in PROBLEMS.items():
        found = solve(name, rtol=0.02)
        sigmas = (found.value - answer()) / found.stderr
        print(f"  {name:<28}{answer():<13.5g}{sigmas:+.1f} sigma  {found}", flush=True)


def _verdict(name, seed, **options):
    found = solve(name, seed, workers=1, **options)
    low, high = found.interval()
    return found.value, low <= PROBLEMS[name][1]() <= high, bool(found.warnings), found.walker_steps


def coverage():
    print("\nShare of 95 % intervals that cover, over 400 seeds, pilots and rtol stopping included")
    for name, rtol in [
        ("double well, T = 0.04", None),
        ("drifted walk, beta = 24", None),
        ("tandem queue, n = 12", None),
        ("Brownian motion above 6", 0.2),
        ("passage time, T = 0.04", 0.1),
    ]:
        values, covered, warned, _ = over_seeds(partial(_verdict, name, rtol=rtol), 400).T
        bias = values / PROBLEMS[name][1]()
        print(
            f"  {name:<28}rtol {rtol or 'default':<9}covered {covered.mean():.3f}, warned "
            f"{warned.mean():.3f}, mean / exact {bias.mean():.4f} +- {bias.std() / 400**0.5:.4f}",
            flush=True,
        )


def _slope(strength, x):
    return strength * np.sum(x)


def _first_queue(x):
    return 1.5 * x[0]


def _weak_barrier(x):
    return 0.6 * (np.clip(x, -1, 0) ** 2 - 1) ** 2 / 0.08


def poor_importance():
    print("\nShare of runs that cover or warn, over 1,000 seeds, with a poor importance")
    for name, fault, importance, walkers in [
        ("double well, T = 0.02", "too weak", _weak_barrier, 2000),
        ("double well, T = 0.04", "linear in x", partial(_slope, 4), 2000),
        ("drifted walk, beta = 24", "too weak", partial(_slope, 18), 200_000),
        ("Brownian motion above 6", "ignores time", partial(_slope, 3), 2000),
        ("tandem queue, n = 12", "ignores a queue", _first_queue, 20_000),
    ]:
        run = partial(_verdict, name, log_importance=importance, walkers=walkers)
        _, covered, warned, _ = over_seeds(run, 1000).T
        either = np.maximum(covered, warned).mean()
        print(
            f"  {name:<28}{fault:<18}{either:.3f} "
            f"(covered {covered.mean():.3f}, warned {warned.mean():.3f})",
            flush=True,
        )


def print_cost(title, values, steps):
    """Judged by the spread between seeds, and not by the runs' own error bars."""
    relative = values.std(ddof=1) / values.mean()
    print(
        f"  {title}: {values.mean():.3g} +- {values.std(ddof=1) / len(values) ** 0.5:.1g} over "
        f"{len(values)} seeds, spread {relative:.3f}, {steps.mean():.2g} walker-steps each, "
        f"relative variance x walker-steps {relative**2 * steps.mean():.2g}",
        flush=True,
    )


def double_well_cost():
    values, _, _, steps = over_seeds(partial(_verdict, "double well, T = 0.01", rtol=0.02), 100).T
    print_cost("Double well, T = 0.01, rtol=0.02", values, steps)


def inertia(x):
    return np.sum((x - x.mean(axis=0)) ** 2)


def centre_atom(x):
    return np.linalg.norm(x[0] - x.mean(axis=0))


def _rearrangement(gamma, others, seed, **options):
    def coordinate(x):
        return [cluster.distance(x), *(other(x) for other in others)]

    began = time.process_time()
    found = tdmc.probability(
        tdmc.Langevin(cluster.energy, temperature=gamma, dt=cluster.DT),
        cluster.HEXAGON,
        ends_in=lambda x: cluster.distance(x) < 0.1,
        horizon=cluster.HORIZON,
        coordinate=coordinate if others else None,
        rng=seed,
        progress=False,
        **options,
    )
    own = found.stderr / found.value, *found.interval(), bool(found.warnings)
    return found.value, found.walker_steps, *own, time.process_time() - began


def _cluster(gamma, others, seeds, rtol):
    run = partial(_rearrangement, gamma, others, rtol=rtol, workers=1)
    values, steps, errors, lows, highs, warned, seconds = over_seeds(run, seeds).T
    names = (
        " and ".join(["distance", *(other.__name__ for other in others)]) if others else "nothing"
    )
    print_cost(f"Cluster, gamma {gamma}, by {names}", values, steps)
    print(f"    own relative errors {spread(errors, 2)}; CPU seconds {spread(seconds)}")
    covered = (lows <= values.mean()) & (values.mean() <= highs)
    print(f"    {covered.sum()} intervals cover the mean; {warned.sum():.0f} runs warn", flush=True)


def cluster_cost():
    _cluster(0.1, [], 64, 0.15)


def cluster_coordinates():
    for other, seeds in (inertia, 8), (centre_atom, 72), (cluster.energy, 8):
        _cluster(0.1, [other], seeds, 0.15)


def cold_cluster():
    _cluster(0.08, [inertia], 4, 0.2)


if __name__ == "__main__":
    main(
        [
            references,
            coverage,
            poor_importance,
            double_well_cost,
            cluster_cost,
            cluster_coordinates,
            cold_cluster,
        ]
    )
