"""Influenza in a boarding school of 763 pupils, in 1978: from the table to a posterior.

The data are from the British Medical Journal, as distributed with pomp.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import tdmc

in_bed = pd.read_csv(Path(__file__).with_name("influenza.csv"), index_col="day")["in bed"]


def step(x, rng, dt, params):
    susceptible, ill = x
    infected = rng.binomial(susceptible, 1 - np.exp(-params["contact"] * ill / 763 * dt))
    recovered = rng.binomial(ill, 1 - np.exp(-params["recovery"] * dt))
    return np.array([susceptible - infected, ill + infected - recovered])


def counted(x):
    return stats.nbinom(20, 20 / (20.1 + x[1]))  # about as many as are ill, give or take a quarter


guess = {"contact": 1.0, "recovery": 1.0}
model = tdmc.Markov(step, dt=0.2)
likelihood = tdmc.Likelihood(model, [762, 1], in_bed, observe=counted, params=guess, walkers=100)
drawn = tdmc.posterior(likelihood, dict.fromkeys(guess, stats.lognorm(1)), draws=1000, rng=0)
print(drawn)
print("R0:", np.quantile(drawn.samples["contact"] / drawn.samples["recovery"], [0.025, 0.975]))
drawn.plot().savefig("influenza.png")
