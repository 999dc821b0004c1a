"""The two electrons of equilateral H3+, in atomic units."""

import numpy as np

import tdmc

SIDE = 1.65
ANGLES = 2 * np.pi / 3 * np.arange(3)
NUCLEI = SIDE / np.sqrt(3) * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.zeros(3)])
START = [[0.5, 0, 0.3], [-0.5, 0, -0.3]]
EXACT = -1.343835625


def potential(x):
    to_nuclei = np.linalg.norm(x[:, None] - NUCLEI, axis=2)
    return 3 / SIDE - np.sum(1 / to_nuclei) + 1 / np.linalg.norm(x[0] - x[1])


def trial(x):
    """Both electrons in one orbital, times a Jastrow factor. The numbers minimise the variance."""
    orbitals = np.exp(-1.23 * np.linalg.norm(x[:, None] - NUCLEI, axis=2)).sum(axis=1)
    orbitals *= np.exp(-0.47 * np.sqrt(0.9 + np.sum(x**2, axis=1)))
    apart = np.linalg.norm(x[0] - x[1])
    return orbitals.prod() * np.exp(apart / (2 + 0.58 * apart))


if __name__ == "__main__":
    found = tdmc.ground_state(potential, START, trial=trial, rng=0)
    print(found)
    print(f"Exact: {EXACT}")
