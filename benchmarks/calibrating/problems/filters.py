"""Rows for `assimilate` and `Filter`. The data come from the model, drawn by NumPy."""

from functools import partial

import numpy as np
from scipy import linalg, stats

import tdmc
from calibrating.exact import chains, filters, networks
from calibrating.outcomes import Reading
from calibrating.problems.rows import Problem, decades, read_normal, row
from calibrating.problems.systems import Gene, slow_and_fast

# What a user would assume of a result with no error bar. A log-likelihood that is 2 out reverses
# a comparison of models, and a mean that is half a standard deviation out shows in a plot.
LOG_LIKELIHOOD_TOLERANCE = 2.0
MEAN_TOLERANCE = 0.5


def read_filter(exact, found, last=()):
    """The log-likelihood, and the mean of the first component. `last` indexes the last row."""

    def first(values):
        return np.asarray(values)[last].flat[0]

    def read(name, value, truth, tolerance):
        error = getattr(found, f"{name}_error", None)
        if error is None:
            return Reading(name, value, truth, tolerance=tolerance)
        return read_normal(name, value, truth, first(error) if np.ndim(error) else error)

    return [
        read(
            "log_likelihood", found.log_likelihood, exact.log_likelihood, LOG_LIKELIHOOD_TOLERANCE
        ),
        read("mean", first(found.mean), exact.mean, MEAN_TOLERANCE * exact.std),
    ]


def assimilation_of(exact, dynamics, start, data, **options):
    job = partial(tdmc.assimilate, dynamics, start, data, **options)
    return Problem(job, partial(read_filter, exact, last=np.s_[-1, ...]))


def path(step, x, rows, draw):
    states = []
    for _ in range(rows):
        x = step(x, draw)
        states.append(x)
    return np.array(states)


def linear(draw, move, kick, spreads, sensor, error, rows):
    def step(x, rng):
        return move @ x + kick @ rng.normal(size=kick.shape[1])

    def start(rng):
        return spreads * rng.normal(size=len(move))

    data = draw.normal(path(step, start(draw), rows, draw) @ sensor, error)
    exact = filters.kalman(move, kick @ kick.T, np.diag(spreads**2), sensor, error, data)
    observe = tdmc.Gaussian(error, of=lambda x: sensor @ x)
    return assimilation_of(exact, tdmc.Markov(step), start, data, observe=observe)


@row
def assimilate_slow_and_fast(draw):
    move, kick = slow_and_fast(draw, 6)
    spreads = np.full(6, decades(draw, 0.3, 10))
    return linear(draw, move, kick, spreads, draw.normal(size=6), decades(draw, 0.05, 1), rows=150)


@row
def assimilate_seasons(draw):
    """A level, its slope, and a season of twelve months."""
    season = np.vstack([-np.ones(11), np.eye(11)[:-1]])
    move = linalg.block_diag([[1, 1], [0, 1]], season)
    kick = np.eye(13, 3) * decades(draw, [0.01, 1e-4, 1e-3], [0.1, 1e-2, 0.1])
    spreads = np.r_[0.2, 0.005, np.full(11, decades(draw, 0.02, 0.2))]
    sensor = np.eye(13)[0] + np.eye(13)[2]
    return linear(draw, move, kick, spreads, sensor, decades(draw, 0.05, 0.3), rows=120)


@row
def assimilate_guided(draw):
    """A damped spring whose position is seen precisely, with five steps between rows."""
    drift = np.array([[0, 1], [-decades(draw, 0.3, 3), -decades(draw, 0.1, 1)]])
    noise = decades(draw, [0.01, 0.3], [0.3, 1])
    error = decades(draw, 1e-3, 0.1)
    euler = np.eye(2) + 0.1 * drift
    move = np.linalg.matrix_power(euler, 5)
    kick = np.hstack([np.linalg.matrix_power(euler, k) * noise * 0.1**0.5 for k in range(5)])
    states = path(lambda x, rng: move @ x + kick @ rng.normal(size=10), np.zeros(2), 50, draw)
    data = draw.normal(states[:, 0], error)
    exact = filters.kalman(move, kick @ kick.T, np.zeros((2, 2)), np.eye(2)[0], error, data)
    options = {"observe": tdmc.Gaussian(error, of=lambda x: x[0]), "guided": True, "walkers": 2000}
    spring = tdmc.SDE(lambda x: drift @ x, noise, dt=0.1)
    return assimilation_of(exact, spring, np.zeros(2), data, times=np.arange(1, 51) / 2, **options)


@row
def assimilate_heavy_tails(draw):
    """A level that now and then leaps further than any walker does."""
    memory = draw.uniform(0.5, 0.95)
    freedom = decades(draw, 2, 10)
    error = decades(draw, 0.7, 3)

    def step(x, rng):
        return memory * x + rng.standard_t(freedom)

    data = draw.normal(path(step, 0.0, 100, draw), error)
    ends = data.min() - 8 * error, data.max() + 8 * error
    chain = chains.on_a_line(lambda x: memory * x, 1, 0.0, *ends, stats.t(freedom))
    likelihoods = stats.norm.pdf(data[:, None], chain.states, error)
    exact = filters.forward(chain.states, chain.moves, likelihoods)
    return assimilation_of(exact, tdmc.Markov(step), 0.0, data, observe=tdmc.Gaussian(error))


@row
def filter_counts(draw):
    """A `Filter` is given noisy counts of a gene's protein, one at a time."""
    gene = Gene(draw)
    brightness = decades(draw, 0.3, 10)
    network = gene.whole_network()
    moves = networks.propagator(network.generator, 1.0)
    visited = path(lambda k, rng: rng.choice(len(moves), p=moves[k]), 0, 60, draw)
    means = 0.1 + brightness * network.states[:, 0]
    data = draw.poisson(means[visited])
    exact = filters.forward(network.states[:, 0], moves, stats.poisson.pmf(data[:, None], means))

    def observe(x):
        return stats.poisson(0.1 + brightness * x[0])

    def job(**options):
        online = tdmc.Filter(gene.dynamics(), gene.start, observe=observe, **options)
        for time, count in enumerate(data, start=1):
            online.update(time, count)
        return online

    return Problem(job, partial(read_filter, exact))
