"""Rows for `ground_state` and `variational`."""

from functools import partial

import numpy as np
from scipy import optimize

import tdmc
from calibrating.exact import quantum
from calibrating.outcomes import SIGMAS, Reading
from calibrating.problems.rows import Problem, decades, read_estimate, row
from calibrating.problems.systems import Wells

EDGE = 8.0  # no wavefunction here reaches so far
WALKERS = 400  # few, so that the bias of a finite population would show
# The distance from the minimum has no error bar. A millihartree is within chemical accuracy.
MINIMUM_TOLERANCE = 1e-3


def energy_of(exact, potential, start, **options):
    job = partial(tdmc.ground_state, potential, start, walkers=WALKERS, **options)
    return Problem(job, lambda found: [read_estimate("energy", found.energy, exact)])


def deep_wells(draw):
    """From one state over all three wells, to states that seldom tunnel."""
    wells = Wells(draw)
    scale = decades(draw, 2, 60)
    return lambda x: scale * wells.potential(x)


def anharmonic(draw):
    square = draw.uniform(-1, 1)
    slope = draw.uniform(-0.5, 0.5)
    fourth = decades(draw, 0.2, 1)
    return lambda x: slope * x + square * x**2 + fourth * x**4


@row
def ground_state_one_step(draw):
    potential = deep_wells(draw)
    dt = decades(draw, 0.01, 0.05)
    exact = quantum.energy_at_a_step(potential, dt, -Wells.EDGE, Wells.EDGE)
    return energy_of(exact, potential, draw.uniform(-1.5, 1.5), dt=dt, duration=10_000 * dt)


@row
def ground_state_extrapolated(draw):
    potential = deep_wells(draw)
    exact = quantum.lowest_energy(potential, -Wells.EDGE, Wells.EDGE)
    return energy_of(exact, potential, draw.uniform(-1.5, 1.5))


@row
def ground_state_trial(draw):
    """The trial function is off centre, and too wide or too narrow."""
    potential = anharmonic(draw)
    centre = draw.uniform(-0.5, 0.5)
    sharpness = decades(draw, 0.3, 1.5)
    exact = quantum.lowest_energy(potential, -EDGE, EDGE)
    return energy_of(exact, potential, 0.0, log_trial=lambda x: -sharpness * (x - centre) ** 2)


@row
def ground_state_node(draw):
    """The fixed-node energy of the start's side. The local energy diverges at the node."""
    potential = anharmonic(draw)
    node = draw.uniform(-0.7, 0.7)
    sharpness = decades(draw, 0.5, 1.5)
    start = node + decades(draw, 0.01, 2)
    exact = quantum.lowest_energy(potential, node, EDGE)
    return energy_of(
        exact, potential, start, trial=lambda x: (x - node) * np.exp(-sharpness * x**2)
    )


def optimum_of(energy, guess, potential, start, log_trial):
    """The reported energy is that of the parameters found, and as low as descent from `guess`."""

    def cost(values):
        return energy(dict(zip(guess, values, strict=True)))

    lowest = optimize.minimize(cost, list(guess.values()), method="Nelder-Mead").fun

    def read(found):
        reached = energy(found.params)
        # A lower minimum than that of the descent is no fault.
        tolerance = SIGMAS * found.energy.stderr + MINIMUM_TOLERANCE
        minimum = Reading("minimum", reached, min(lowest, reached), tolerance=tolerance)
        return [read_estimate("energy", found.energy, reached), minimum]

    options = {"params": guess, "free": list(guess), "walkers": WALKERS, "steps": 1000}
    return Problem(
        partial(tdmc.variational, potential, start, log_trial=log_trial, **options), read
    )


@row
def variational_oscillator(draw):
    potential = anharmonic(draw)
    guess = {"centre": draw.uniform(-1, 1), "sharpness": decades(draw, 0.2, 5)}

    def log_trial(x, params):
        return -params["sharpness"] * (x - params["centre"]) ** 2

    def energy(params):
        return quantum.trial_energy(potential, partial(log_trial, params=params), -EDGE, EDGE)

    return optimum_of(energy, guess, potential, 0.0, log_trial)


@row
def variational_atom(draw):
    """A screened Coulomb well, and a Pade form that has a pole if `b` turns negative."""
    screening = draw.uniform(0.1, 0.7)
    guess = {"a": decades(draw, 0.1, 1), "b": decades(draw, 0.3, 3)}

    def well(r):
        return -np.exp(-screening * r) / r

    def radial(r, params):
        return -(r + params["a"] * r**2) / (1 + params["b"] * r)

    def energy(params):
        if min(params.values()) < 0:
            return np.inf  # the function cannot be normalised
        return quantum.trial_energy(well, partial(radial, params=params), 0, 100, dimensions=3)

    def log_trial(x, params):
        return radial(np.linalg.norm(x), params)

    return optimum_of(energy, guess, lambda x: well(np.linalg.norm(x)), [1.0, 0, 0], log_trial)
