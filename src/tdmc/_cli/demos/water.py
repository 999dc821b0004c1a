"""The zero-point energy and bond-length density of light and heavy water."""

import argparse
from typing import Any

import numpy as np

import tdmc
from tdmc._cli import common

BOND, ANGLE = 1.78, np.radians(107.4)  # the q-TIP4P/F monomer, in atomic units
START = BOND * np.array([[0, 0, 0], [1, 0, 0], [np.cos(ANGLE), np.sin(ANGLE), 0]])
# The isotopes, and the exact zero-point energy of this surface in cm^-1, from a grid calculation.
MOLECULES = {"H2O": (("O", "H", "H"), 4609.111), "D2O": (("O", "D", "D"), 3369.829)}


def bonds(x: Any) -> Any:
    return np.linalg.norm(x[1:] - x[0], axis=1)


def potential(x: Any) -> Any:
    r = bonds(x)
    y = 1.21 * (r - BOND)
    angle = np.arccos(np.clip((x[1] - x[0]) @ (x[2] - x[0]) / (r[0] * r[1]), -1, 1))
    return 0.185 * np.sum(y**2 - y**3 + 7 / 12 * y**4) + 0.07 * (angle - ANGLE) ** 2


def solve(molecule: str, **options: Any) -> tdmc.GroundState:
    options.setdefault("dt", [4, 8, 12, 16])
    options.setdefault("duration", 200_000)
    masses = tdmc.units.masses(*MOLECULES[molecule][0])
    return tdmc.ground_state(
        potential, START, masses=masses, observables={"bond": bonds}, **options
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    common.add_run_options(parser, draws="the extrapolation and the densities", plot="water.png")


def run(options: argparse.Namespace) -> None:
    wavenumber, angstrom = tdmc.units.wavenumber, tdmc.units.angstrom
    figure, rows = common.new_figure(10, 4), []
    steps, densities = figure.subplots(1, 2)
    for molecule, (_, exact) in MOLECULES.items():
        walkers = common.walkers(options, 8000)
        found = solve(molecule, walkers=walkers, rng=options.seed, workers=options.workers)
        energy, bond = found.energy, found.observables["bond"]
        rows.append(
            (
                molecule,
                f"{energy.value / wavenumber:.2f} +- {energy.stderr / wavenumber:.2f}",
                f"{exact:.2f}",
                f"{bond.value[0] / angstrom:.5f} +- {bond.stderr[0] / angstrom:.5f}",
            )
        )
        points = [
            (each.dt, each.energy.value, each.energy.stderr) for each in (found, *found.by_step)
        ]
        dt, values, errors = np.transpose(points)
        excess = values / wavenumber - exact
        steps.errorbar(dt, excess, errors / wavenumber, fmt="o-", capsize=3, label=molecule)
        centres, density = found.density("bond")
        densities.plot(centres / angstrom, density * angstrom, label=molecule)
    header = ("", "Zero-point energy / cm^-1", "Exact", "Bond under psi^2 / angstrom")
    common.print_table(header, rows)
    steps.axhline(0, color="0.6", linewidth=0.8)
    steps.set(xlabel="time step / a.u. (0 is extrapolated)", ylabel="energy - exact / cm$^{-1}$")
    densities.set(xlabel="bond length / Å", ylabel=r"density under $\psi^2$ / Å$^{-1}$")
    densities.legend()
    common.save(figure, options.plot)
