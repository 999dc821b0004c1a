"""Fit the Nile model's two variances by maximum likelihood. New values need no recompilation."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import tdmc

flow = pd.read_csv(Path(__file__).with_name("nile.csv"), index_col="year")["volume"]


def cost(log_variances):
    level, noise = np.exp(log_variances / 2)
    result = tdmc.assimilate(
        tdmc.SDE(0, level, dt=1),
        lambda rng: rng.normal(1000, 1e5**0.5),
        flow,
        observe=tdmc.Gaussian(noise),
        t0=1871,
        walkers=20_000,
        rng=0,
    )
    return -result.log_likelihood


# The likelihood is noisy, so use a method that needs no gradient, and do not ask too much of it.
simplex = np.log([[4000, 20_000], [800, 20_000], [4000, 10_000]])
options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.2}
best = minimize(cost, simplex[0], method="Nelder-Mead", options=options)
print("Variances of the level and the noise (about 1469 and 15099):", np.exp(best.x).round())
print(f"Log-likelihood {-best.fun:.1f}, after {best.nfev} runs of the filter")
