"""The field's own rare-event benchmarks, written as a user would first write them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import tdmc


class Problem(NamedTuple):
    job: dict  # the arguments of `probability`, or of `passage_time` if it has only `hits`
    exact: Callable[[], float]
    coordinates: dict


def three_holes(z):
    x, y = z
    bumps = [(3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)]
    wells = sum(height * np.exp(-((x - a) ** 2) - (y - b) ** 2) for height, a, b in bumps)
    return wells + 0.2 * (x**4 + (y - 1 / 3) ** 4)


def with_clock(rates, changes):
    """Gillespie's step, by hand. The last component is the time."""

    def step(x, rng):
        totals = np.cumsum(rates(x))
        reaction = np.searchsorted(totals, rng.random() * totals[-1])
        return x + np.append(changes[reaction], rng.exponential(1 / totals[-1]))

    return tdmc.Markov(step)


def generator(rates, changes, start, stops):
    """The states that can be reached, `start` first, and the rates between them."""
    states, number, entries = [tuple(start)], {tuple(start): 0}, []
    for state in states:
        for rate, change in zip(rates(np.array(state)), changes, strict=True):
            if rate > 0 and not stops(np.array(state)):
                target = tuple(np.add(state, change).tolist())
                if number.setdefault(target, len(states)) == len(states):
                    states.append(target)
                entries.append((number[state], number[target], rate))
    matrix = np.zeros((len(states), len(states)))
    for source, target, rate in entries:
        matrix[source, target] += rate
        matrix[source, source] -= rate
    return np.array(states), matrix


def hit_by(rates, changes, start, hits, horizon):
    states, matrix = generator(rates, changes, start, hits)
    return linalg.expm(horizon * matrix)[0] @ [hits(state) for state in states]


def hit_before(rates, changes, start, hits, avoids):
    states, matrix = generator(rates, changes, start, lambda x: hits(x) or avoids(x))
    ended = np.diag(matrix) == 0
    return np.linalg.solve(matrix + np.diag(ended), [float(hits(x)) for x in states])[0]


def mean_time(rates, changes, start, hits):
    _, matrix = generator(rates, changes, start, hits)
    going = np.diag(matrix) < 0
    return np.linalg.solve(matrix[going][:, going], -np.ones(going.sum()))[0]


def enzyme_rates(x):
    return np.array([x[0] * x[1], x[2], 0.1 * x[2], x[3] * x[4], x[5], 0.1 * x[5]])


ENZYME_START = [1, 50, 0, 1, 50, 0]
ENZYME_CHANGES = np.array(
    [
        [-1, -1, 1, 0, 0, 0],
        [1, 1, -1, 0, 0, 0],
        [1, 0, -1, 0, 1, 0],
        [0, 0, 0, -1, -1, 1],
        [0, 0, 0, 1, 1, -1],
        [0, 1, 0, 1, 0, -1],
    ]
)


@cache
def futile_cycle():
    return hit_by(enzyme_rates, ENZYME_CHANGES, ENZYME_START, lambda x: x[4] <= 25, 100)


def birth_rates(x):
    return np.array([1, 0.025 * x[0]])


UP_AND_DOWN = np.array([[1], [-1]])


@cache
def birth_and_death():
    return hit_by(birth_rates, UP_AND_DOWN, [40], lambda x: x[0] >= 80, 100)


def tandem_rates(x):
    return 3.0 * (x[0] < 14), 2.0 * (x[0] > 0), 6.0 * (x[1] > 0)


def tandem(x, rng):
    arrive, pass_on, leave = tandem_rates(x)
    u = rng.random() * (arrive + pass_on + leave)
    return x + np.where(u < arrive, [1, 0], np.where(u < arrive + pass_on, [-1, 1], [0, -1]))


TANDEM = {"start": [0, 1], "hits": lambda x: x[1] >= 14, "avoids": lambda x: x[1] == 0}
TANDEM_CHANGES = [[1, 0], [-1, 1], [0, -1]]
CASCADE, CASCADE_NOISE = np.eye(6, k=-1) - np.eye(6), np.array([1] + 5 * [0.05])


def covariance_after(steps, matrix, noise, covariance):
    for _ in range(steps):
        covariance = matrix @ covariance @ matrix.T + noise
    return covariance


def cascade():
    step, noise = np.eye(6) + 0.02 * CASCADE, np.diag(0.02 * CASCADE_NOISE**2)
    return stats.norm.sf(1.75, scale=covariance_after(300, step, noise, 0 * noise)[-1, -1] ** 0.5)


PROBLEMS = {
    "three holes": Problem(
        {
            "dynamics": tdmc.Langevin(three_holes, temperature=1 / 6.67, dt=0.01),
            "start": [-1.0, 0.0],
            "hits": lambda z: (z[0] > 0.9) & (abs(z[1]) < 0.5),
            "horizon": 10,
        },
        lambda: 8.19e-7,  # by the Euler kernel, on two grids
        {"x": lambda z: z[0], "x and y": lambda z: z},
    ),
    "futile cycle": Problem(
        {
            "dynamics": with_clock(enzyme_rates, ENZYME_CHANGES),
            "start": [*ENZYME_START, 0],
            "hits": lambda x: (x[4] <= 25) & (x[6] < 100),
            "avoids": lambda x: x[6] >= 100,
        },
        futile_cycle,
        {"count": lambda x: x[4], "count and clock": lambda x: (x[4], x[6])},
    ),
    "futile cycle as Jumps": Problem(
        {
            "dynamics": tdmc.Jumps(enzyme_rates, ENZYME_CHANGES),
            "start": ENZYME_START,
            "hits": lambda x: x[4] <= 25,
            "horizon": 100,
        },
        futile_cycle,
        {"count": lambda x: x[4], "count and clock": lambda x, t: (x[4], t)},
    ),
    "birth and death": Problem(
        {
            "dynamics": with_clock(birth_rates, UP_AND_DOWN),
            "start": [40, 0],
            "hits": lambda x: (x[0] >= 80) & (x[1] < 100),
            "avoids": lambda x: x[1] >= 100,
        },
        birth_and_death,
        {"count": lambda x: x[0], "count and clock": lambda x: x},
    ),
    "birth and death as Jumps": Problem(
        {
            "dynamics": tdmc.Jumps(birth_rates, UP_AND_DOWN),
            "start": [40],
            "hits": lambda x: x[0] >= 80,
            "horizon": 100,
        },
        birth_and_death,
        {"count": lambda x: x[0], "count and clock": lambda x, t: (x[0], t)},
    ),
    "tandem": Problem(
        {"dynamics": tdmc.Markov(tandem), **TANDEM},
        cache(lambda: hit_before(tandem_rates, TANDEM_CHANGES, **TANDEM)),
        {"second queue": lambda x: x[1], "both queues": lambda x: x},
    ),
    "cascade": Problem(
        {
            "dynamics": tdmc.SDE(lambda x: CASCADE @ x, CASCADE_NOISE, dt=0.02),
            "start": np.zeros(6),
            "ends_in": lambda x: x[-1] > 1.75,
            "horizon": 6,
        },
        cascade,
        {"last": lambda x: x[-1]},
    ),
}


# Five more, of unlike kinds, on which the method was not built.
def schlogl_rates(x):
    """Schlögl's bistable reactions, with the constants of the PySB example."""
    n = x[0]
    return [0.015 * n * (n - 1), 1e-4 / 6 * n * (n - 1) * (n - 2), 200.0, 3.5 * n]


SCHLOGL = {"rates": schlogl_rates, "changes": [[1], [-1], [1], [-1]]}
SWITCH = {"start": [82], "hits": lambda x: x[0] >= 400}


def outbreak_rates(x):
    return [0.6 * x[0] * x[1] / 60, x[1]]


OUTBREAK = {"rates": outbreak_rates, "changes": [[-1, 1], [0, -1]]}
LARGE = {"start": [59, 1], "hits": lambda x: x[0] <= 5, "avoids": lambda x: x[1] == 0}


def ruin():
    """Cramér and Lundberg: claims of mean 1 at rate 1, against premiums at rate 1.5."""

    def ever(reserve):
        return np.exp(-reserve / 3) / 1.5

    # The reserve rises without jumps, so it passes through 90 itself.
    return (ever(60) - ever(90)) / (1 - ever(90))


def claim(reserve, rng):
    before = reserve + 1.5 * rng.exponential()
    return before if before >= 90 else before - rng.exponential()


def selected(count):
    return 0.95 * count / (0.95 * count + 200 - count)


def fixation():
    """Wright and Fisher: one allele of 200, with a fitness of 0.95."""
    moves = stats.binom.pmf(np.arange(1, 201), 200, selected(np.arange(1, 200))[:, None])
    return np.linalg.solve(np.eye(199) - moves[:, :-1], moves[:, -1])[0]


def oscillator():
    """The spread of x after 100 BAOAB steps of 0.1, with friction 0.3, from Maxwell velocities."""
    kick, drift = np.array([[1, 0], [-0.05, 1]]), np.array([[1, 0.05], [0, 1]])
    step = kick @ drift @ np.diag([1, np.exp(-0.03)]) @ drift @ kick
    noise = (kick @ drift)[:, 1] * np.sqrt(1 - np.exp(-0.06))
    return covariance_after(100, step, np.outer(noise, noise), np.diag([0.0, 1]))[0, 0] ** 0.5


OTHERS = {
    "Schlögl's switch": (
        {"dynamics": tdmc.Jumps(**SCHLOGL), **SWITCH},
        lambda: mean_time(**SCHLOGL, **SWITCH),
    ),
    "a large subcritical outbreak": (
        {"dynamics": tdmc.Jumps(**OUTBREAK), **LARGE},
        lambda: hit_before(**OUTBREAK, **LARGE),
    ),
    "an insurer's ruin": (
        {
            "dynamics": tdmc.Markov(claim),
            "start": 60.0,
            "hits": lambda reserve: reserve < 0,
            "avoids": lambda reserve: reserve >= 90,
        },
        ruin,
    ),
    "a harmful allele fixes": (
        {
            "dynamics": tdmc.Markov(lambda count, rng: rng.binomial(200, selected(count))),
            "start": 1,
            "hits": lambda count: count == 200,
            "avoids": lambda count: count == 0,
        },
        fixation,
    ),
    "a resonant oscillator": (
        {
            "dynamics": tdmc.Langevin(lambda x: x**2 / 2, temperature=1, dt=0.1, friction=0.3),
            "start": 0.0,
            "ends_in": lambda x: x > 6,
            "horizon": 10,
        },
        lambda: stats.norm.sf(6, scale=oscillator()),
    ),
}
PROBLEMS |= {name: Problem(job, cache(exact), {}) for name, (job, exact) in OTHERS.items()}


def solve(problem, coordinate="none", **options):
    if coordinate != "none":
        options["coordinate"] = problem.coordinates[coordinate]
    if problem.job.keys() == {"dynamics", "start", "hits"}:
        return tdmc.passage_time(**problem.job, **{"coordinate": "auto"} | options)
    return tdmc.probability(**problem.job, **options)
