"""The lowest triplet of helium. Its node is exactly r1 = r2, so fixing it costs no accuracy."""

import numpy as np

import tdmc

START = [[0.5, 0, 0], [0, 3, 0]]
EXACT = -2.175229378


def potential(x):
    return np.sum(-2 / np.linalg.norm(x, axis=1)) + 1 / np.linalg.norm(x[0] - x[1])


def trial(x):
    """One electron in 1s and one further out, antisymmetric, with each Coulomb cusp."""
    r = np.linalg.norm(x, axis=1)
    inner, outer = np.exp(-2 * r), np.exp(-0.62 * r) * (1 - 1.38 * r)
    apart = np.linalg.norm(x[0] - x[1])
    return (inner[0] * outer[1] - inner[1] * outer[0]) * np.exp(apart / (4 + 2 * apart))


if __name__ == "__main__":
    # The outer electron is slow, so the run is longer than by default.
    found = tdmc.ground_state(potential, START, trial=trial, duration=400, rng=0)
    print(found)
    print(f"Exact: {EXACT}")
