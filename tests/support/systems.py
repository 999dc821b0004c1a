"""Quantum systems whose ground-state energies are known, in atomic units."""

import runpy
from pathlib import Path

import numpy as np

from tdmc import units
from tdmc._cli.demos import water

norm = np.linalg.norm
MASS, DEPTH, RANGE = 1728.25678, 0.20759644, 1.08899142
FREQUENCY = RANGE * np.sqrt(2 * DEPTH / MASS)
PROTONS = np.array([[0, 0, 0.7], [0, 0, -0.7]])
PAIR = [[0.5, 0, 0.3], [-0.5, 0, -0.3]]


def _example(name):
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))
    return {
        "potential": found["potential"],
        "start": found["START"],
        "trial": found["trial"],
    }, found["EXACT"]


def _jastrow(x, softness):
    apart = norm(x[0] - x[1])
    return np.exp(apart / (2 + softness * apart))


def _hydrogen_molecule_trial(x):
    orbitals = np.exp(-1.17 * norm(x[:, None] - PROTONS, axis=2)).sum(axis=1)
    return np.prod(orbitals * np.exp(-0.22 * np.sqrt(0.25 + np.sum(x**2, axis=1)))) * _jastrow(
        x, 0.58
    )


def _water(name):
    isotopes, exact = water.MOLECULES[name]
    problem = {
        "potential": water.potential,
        "start": water.START,
        "masses": units.masses(*isotopes),
    }
    return problem, exact * units.wavenumber


# name: (the arguments of ground_state, the exact energy)
SYSTEMS = {
    "oscillator": ({"potential": lambda x: x @ x / 2, "start": np.zeros(3)}, 1.5),
    "Morse": (
        {"potential": lambda x: DEPTH * (1 - np.exp(-RANGE * x)) ** 2, "start": 0, "masses": MASS},
        FREQUENCY / 2 - FREQUENCY**2 / (16 * DEPTH),
    ),
    "H2O": _water("H2O"),
    "D2O": _water("D2O"),
    "hydrogen": (
        {
            "potential": lambda x: -1 / norm(x),
            "start": np.zeros(3),
            "trial": lambda x: np.exp(-norm(x) * (1 + 0.4 * norm(x)) / (1 + 0.5 * norm(x))),
        },
        -0.5,
    ),
    "helium": (
        {
            "potential": lambda x: np.sum(-2 / norm(x, axis=1)) + 1 / norm(x[0] - x[1]),
            "start": PAIR,
            "trial": lambda x: np.exp(-2 * norm(x, axis=1).sum()) * _jastrow(x, 0.3),
        },
        -2.903724377,
    ),
    "helium triplet": _example("helium_triplet"),
    "H2": (
        {
            "potential": lambda x: (
                1 / 1.4 + 1 / norm(x[0] - x[1]) - np.sum(1 / norm(x[:, None] - PROTONS, axis=2))
            ),
            "start": PAIR,
            "trial": _hydrogen_molecule_trial,
        },
        -1.174475714,
    ),
    "H3+": _example("trihydrogen_cation"),
}
