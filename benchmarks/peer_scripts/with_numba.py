"""The loops that a user would write in Numba, one walker at a time."""

import numpy as np
from models import Lorenz, Molecules, Volatility, generator
from numba import njit
from serve import installed, serve

DT, KICK, VARIANCE, LOG_NORM = Lorenz.DT, Lorenz.KICK, Lorenz.VARIANCE, Lorenz.LOG_NORM
MEAN, MEMORY, SHOCK = Volatility.MEAN, Volatility.MEMORY, Volatility.KICK
DEPTH, RANGE, BOND, ANGLE = Molecules.DEPTH, Molecules.RANGE, Molecules.BOND, Molecules.ANGLE


@njit(inline="always")
def lorenz_step(x, w, y, rng):
    """Moves walker `w`, and gives the log-likelihood of `y`."""
    a, b, c = x[w, 0], x[w, 1], x[w, 2]
    rates, squares = (10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c), 0.0
    for k in range(3):
        x[w, k] += DT * rates[k] + KICK * rng.standard_normal()
        squares += (DT * x[w, k] - y[k]) ** 2
    return LOG_NORM - 0.5 / VARIANCE * squares


@njit(inline="always")
def volatility_step(x, w, y, rng):
    x[w, 0] = MEAN + MEMORY * (x[w, 0] - MEAN) + SHOCK * rng.standard_normal()
    return -0.5 * (x[w, 0] + y * y * np.exp(-x[w, 0]) + np.log(2 * np.pi))


def bootstrap(step):
    @njit
    def run(x, data, rng):
        count, size = x.shape
        logs, weights, means = np.zeros(count), np.empty(count), np.zeros((len(data), size))
        answer, before = 0.0, np.log(count)
        for row in range(len(data)):
            best, total, squares = -np.inf, 0.0, 0.0
            for w in range(count):
                logs[w] += step(x, w, data[row], rng)
                best = max(best, logs[w])
            for w in range(count):
                weights[w] = weight = np.exp(logs[w] - best)
                total, squares = total + weight, squares + weight * weight
                for k in range(size):
                    means[row, k] += weight * x[w, k]
            means[row] /= total
            answer, before = answer + best + np.log(total) - before, best + np.log(total)
            if total * total < squares * count / 2:
                points = (np.arange(count) + rng.random()) * (total / count)
                x = x[np.minimum(np.searchsorted(np.cumsum(weights), points), count - 1)]
                logs[:], before = 0.0, np.log(count)
        return means, answer

    def filtered(start, data, walkers):
        means, answer = run(np.tile(start, (walkers, 1)), data, generator())
        return {"steps": walkers * len(data), "answer": answer, "means": means.squeeze()}

    return filtered


_lorenz, _volatility = bootstrap(lorenz_step), bootstrap(volatility_step)


def lorenz(data, walkers):
    return _lorenz(Lorenz.START, data, walkers)


def volatility(data, walkers):
    return _volatility(MEAN, data, walkers)


@njit(inline="always")
def morse(x, w):
    return DEPTH * (1 - np.exp(-RANGE * x[w, 0])) ** 2


@njit(inline="always")
def water(x, w):
    first = second = dot = 0.0
    for k in range(3):
        u, v = x[w, 3 + k] - x[w, k], x[w, 6 + k] - x[w, k]
        first, second, dot = first + u * u, second + v * v, dot + u * v
    cosine = min(max(dot / np.sqrt(first * second), -1.0), 1.0)
    energy = 0.07 * (np.arccos(cosine) - ANGLE) ** 2
    for square in first, second:
        y = 1.21 * (np.sqrt(square) - BOND)
        energy += 0.185 * y * y * (1 + y * (7 / 12 * y - 1))
    return energy


def diffusion(potential):
    @njit
    def run(start, kicks, walkers, dt, steps, rng):
        x, new = np.empty((3 * walkers, len(start))), np.empty((3 * walkers, len(start)))
        x[:], count, references = start, walkers, np.zeros(steps + 1)
        for step in range(steps):
            born, total = 0, 0.0
            for w in range(count):
                for k in range(len(start)):
                    x[w, k] += kicks[k] * rng.standard_normal()
                energy = potential(x, w)
                for _ in range(int(np.exp(dt * (references[step] - energy)) + rng.random())):
                    for k in range(len(start)):
                        new[born, k] = x[w, k]
                    born, total = born + 1, total + energy
            x, new, count = new, x, born
            references[step + 1] = total / count - (count / walkers - 1) / (2 * dt)
        return references[steps // 4 :].mean()

    return run


SYSTEMS = {
    "Morse": (diffusion(morse), np.zeros(1), np.array([Molecules.MASS])),
    "H2O": (diffusion(water), Molecules.BENT.ravel(), np.repeat([29156.95, 1837.15, 1837.15], 3)),
}


def quantum(system, walkers, dt, steps):
    run, start, masses = SYSTEMS[system]
    energy = run(start, np.sqrt(dt / masses), walkers, dt, steps, generator())
    return {"steps": walkers * steps, "answer": energy}


if __name__ == "__main__":
    serve(installed("numba"), lorenz, volatility, quantum)
