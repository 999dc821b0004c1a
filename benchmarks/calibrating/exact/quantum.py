"""Energies of a particle of unit mass on a line."""

import numpy as np
from scipy import linalg

from calibrating.exact import chains


def lowest_energy(potential, low, high):
    """Between hard walls, by finite differences on two grids and Richardson's extrapolation."""

    def on_a_grid(intervals):
        x, spacing = np.linspace(low, high, intervals + 1, retstep=True)
        diagonal = 1 / spacing**2 + np.array([potential(point) for point in x[1:-1]])
        beside = np.full(intervals - 2, -0.5 / spacing**2)
        return linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]

    return (4 * on_a_grid(1000) - on_a_grid(500)) / 3


def energy_at_a_step(potential, dt, low, high):
    """What diffusion Monte Carlo tends to at one `dt`, with the potential split evenly."""
    chain = chains.on_a_line(lambda x: x, np.sqrt(dt), 0.0, low, high)
    values = np.array([potential(x) for x in chain.states])
    return -chains.growth_per_step(chain, lambda x, y: -dt * (values[:, None] + values) / 2) / dt


def trial_energy(potential, log_trial, low, high, dimensions=1):
    """The mean of V + |grad log psi|^2 / 2 under psi^2. In more dimensions, x is the radius."""
    x, weights = chains.quadrature(low, high, panels=100)
    logs = log_trial(x + 1e-20j)  # a complex step gives the slope to full precision
    slopes = logs.imag / 1e-20
    density = weights * x ** (dimensions - 1) * np.exp(2 * (logs.real - logs.real.max()))
    return np.average(potential(x) + slopes**2 / 2, weights=density)
