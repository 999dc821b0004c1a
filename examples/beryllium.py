"""Beryllium, from a rough Slater-Jastrow function to its fixed-node energy, in atomic units."""

import numpy as np

import tdmc

CHARGE, EXACT = 4, -14.657  # with the nodes of one determinant
START = np.array([[0.3, 0, 0], [0, 2, 0], [0, 0, -0.3], [-2, 0, 0.5]])  # two spins up, two down
FIRST, SECOND = np.triu_indices(4, 1)
CUSPS = np.where(FIRST // 2 == SECOND // 2, 0.25, 0.5)


def potential(x):
    apart = np.linalg.norm(x[FIRST] - x[SECOND], axis=1)
    return np.sum(1 / apart) - np.sum(CHARGE / np.linalg.norm(x, axis=1))


def log_trial(x, params):
    r, apart = np.linalg.norm(x, axis=1), np.linalg.norm(x[FIRST] - x[SECOND], axis=1)
    # Neither orbital spoils the nucleus's cusp, and far out each decays at a rate of its own.
    decay, soft = params["decay"], params["bend"] * r[:, None]
    inner = np.exp(-r * (CHARGE + decay[0] * soft[:, 0]) / (1 + soft[:, 0]))
    orbitals = np.column_stack([inner, r**2 / (1 + soft[:, 1]) * np.exp(-decay[1] * r)])
    (up, first), (down, second) = np.linalg.slogdet(orbitals[:2]), np.linalg.slogdet(orbitals[2:])
    return up * down, first + second + np.sum(CUSPS * apart / (1 + params["range"] * apart))


if __name__ == "__main__":
    rough = {"decay": [3.0, 1.0], "bend": [1.0, 2.0], "range": 1.0}
    model = {"potential": potential, "start": START, "log_trial": log_trial, "rng": 0}
    best = tdmc.variational(**model, params=rough, free=list(rough))
    print(best)
    found = tdmc.ground_state(**model, params=best.params, dt=[0.005, 0.015], duration=60)
    print(found)
