"""Steps with loops or large states, as people write them."""

import math

import numpy as np


def one_unit_of_reactions(x, rng):
    x, clock = x.copy(), 0.0
    while True:
        total = 1 + 0.025 * x[0]
        clock += rng.exponential(1 / total)
        if clock > 1:
            return x
        x[0] += 1 if rng.random() * total < 1 else -1


def sixteen_flips(spins, rng):
    spins, n = spins.copy(), len(spins)
    for _ in range(16):
        i, j = rng.integers(0, n), rng.integers(0, n)
        around = spins[(i + 1) % n, j] + spins[i - 1, j] + spins[i, (j + 1) % n] + spins[i, j - 1]
        if rng.random() < math.exp(-spins[i, j] * (around + 0.05)):
            spins[i, j] = -spins[i, j]
    return spins


def fluid(x, rng):
    force, box = np.zeros_like(x), (2 * len(x)) ** (1 / 3)
    for i in range(len(x)):
        for j in range(i):
            dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
            dx, dy, dz = (
                dx - box * np.rint(dx / box),
                dy - box * np.rint(dy / box),
                dz - box * np.rint(dz / box),
            )
            r2 = dx * dx + dy * dy + dz * dz
            if r2 < 6.25:
                push = 24 * (2 / r2**6 - 1 / r2**3) / r2
                for axis, d in enumerate((dx, dy, dz)):
                    force[i, axis] += push * d
                    force[j, axis] -= push * d
    return x + 1e-5 * force + math.sqrt(2e-5) * rng.standard_normal(x.shape)


def phase_field(u, rng):
    spread = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1) - 4 * u
    return u + 0.05 * (spread + u - u**3) + 0.05 * rng.standard_normal(u.shape)


def lattice(side):
    return 2 ** (1 / 3) * np.array(list(np.ndindex(side, side, side)), float)
