"""Growth rates, each with the leading eigenvalue of its tilted operator."""

import itertools

import numpy as np

import tdmc


def ring(dt=0.02, tilt=1.0):
    """The current of a driven particle on a ring. Its weights are of order sqrt(dt)."""
    x, spacing = np.linspace(0, 2 * np.pi, 400, endpoint=False, retstep=True)
    moves = (x - x[:, None] + np.pi) % (2 * np.pi) - np.pi
    misses = moves - dt * (0.5 + np.sin(x))[:, None]
    kernel = np.exp(tilt * moves - misses**2 / (2 * dt)) * spacing / np.sqrt(2 * np.pi * dt)
    model = {"dynamics": tdmc.SDE(lambda x: 0.5 + np.sin(x), 1, dt=dt), "start": 0.0}
    model["log_weight"] = lambda x, y: tilt * (y - x)
    return model, np.log(np.linalg.eigvals(kernel).real.max()) / dt


def queue(tilt=0.4, cost=-0.3):
    """Arrivals at a queue with room for ten, and the time spent waiting in it."""
    n = np.arange(11)
    up, down = 2.0 * (n < 10), 0.7 * n
    operator = (
        np.diag(up[:-1] * np.exp(tilt), 1) + np.diag(down[1:], -1) + np.diag(cost * n - up - down)
    )
    model = {"dynamics": tdmc.Jumps(lambda x: [2.0 * (x < 10), 0.7 * x], [1, -1]), "start": 0}
    model |= {"log_weight": lambda x, y: tilt * (y > x), "weight_rate": lambda x: cost * x}
    return model, np.linalg.eigvals(operator).real.max()


def exclusion(tilt, sites=10):
    """The total current of particles that hop one way round a half-filled ring."""
    hops = np.roll(np.eye(sites, dtype=int), 1, axis=1) - np.eye(sites, dtype=int)
    states = [n for n in itertools.product((0, 1), repeat=sites) if 2 * sum(n) == sites]
    operator = np.zeros((len(states), len(states)))
    for (k, n), hop in itertools.product(enumerate(states), hops):
        if (after := tuple(n + hop)) in states:
            operator[k, states.index(after)] += np.exp(tilt)
            operator[k, k] -= 1
    model = {"dynamics": tdmc.Jumps(lambda n: n * (1 - np.roll(n, -1)), hops), "start": states[0]}
    return model | {"log_weight": lambda x, y: tilt}, np.linalg.eigvals(operator).real.max()
