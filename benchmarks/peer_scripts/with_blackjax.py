"""Bootstrap filters compiled whole, with BlackJAX's resampling inside `lax.scan`.

BlackJAX's own `smc.base.step` resamples at every step, which is slower and another algorithm.
"""

import math
import os
import secrets
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc.resampling import systematic
from jax import lax
from models import Lorenz, Volatility
from serve import installed, serve

jax.config.update("jax_enable_x64", True)
# Normals at a time. The usual way, a call for each step, dominates a small filter.
DRAWS = 30_000 if "TUNED" in os.environ else 1


@partial(jax.jit, static_argnums=(0, 1, 2))
def run(move, log_likelihood, walkers, start, data, key):
    """The walkers are on the last axis, so that each component is contiguous."""
    shape, even = (*start.shape, walkers), jnp.full(walkers, 1 / walkers)
    block = math.gcd(len(data), max(DRAWS // math.prod(shape), 1))

    def resample(x, weights, key):
        return x[..., systematic(key, weights, walkers)], even

    def step(state, given):
        (x, weights), (y, normal, key) = state, given
        x = move(x, normal)
        fit = log_likelihood(x, y)
        best = fit.max()
        weights *= jnp.exp(fit - best)
        total = weights.sum()
        weights /= total
        halved = weights @ weights > 2 / walkers
        state = lax.cond(halved, resample, lambda x, weights, _: (x, weights), x, weights, key)
        return state, (x @ weights, best + jnp.log(total))

    def steps(state, given):
        rows, key, keys = given
        return lax.scan(step, state, (rows, jax.random.normal(key, (block, *shape)), keys))

    blocks = data.reshape(-1, block, *data.shape[1:])
    keys = jax.random.split(key, (len(blocks), 1 + block))
    state = jnp.broadcast_to(start[..., None], shape), even
    _, (means, parts) = lax.scan(steps, state, (blocks, keys[:, 0], keys[:, 1:]))
    return means.reshape(len(data), *start.shape), parts.sum()


def filtered(move, log_likelihood, start, data, walkers):
    key = jax.random.key(secrets.randbits(32))
    found = run(move, log_likelihood, walkers, np.asarray(start), data, key)
    means, answer = jax.block_until_ready(found)
    return {"steps": walkers * len(data), "answer": answer, "means": means}


def lorenz_move(x, normal):
    return x + Lorenz.DT * jnp.stack(Lorenz.drift(x)) + Lorenz.KICK * normal


def lorenz_fit(x, y):
    squares = sum((Lorenz.DT * x[k] - y[k]) ** 2 for k in range(3))
    return Lorenz.LOG_NORM - 0.5 / Lorenz.VARIANCE * squares


def volatility_fit(x, y):
    return Volatility.log_likelihood(x, y, jnp.exp)


def lorenz(data, walkers):
    return filtered(lorenz_move, lorenz_fit, Lorenz.START, data, walkers)


def volatility(data, walkers):
    return filtered(Volatility.move, volatility_fit, Volatility.MEAN, data, walkers)


if __name__ == "__main__":
    serve(installed("blackjax", "jax"), lorenz, volatility)
