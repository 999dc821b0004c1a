"""Cholera deaths in Dhaka, 1891-1940: the model of King, Ionides, Pascual and Bouma (2008).

The data are read from the copy that comes with pypomp. The log-likelihood is about -3748.6.
"""

from functools import cache

import numpy as np
import pandas as pd

import tdmc

DT, MORTALITY = 1 / 240, 0.02
BEST = {"recovery": 20.8, "waning": 19.1, "fatal": 0.06, "noise": 3.13, "error": 0.23}
MONTHS = np.arange(1, 601) / 12
CONTACT = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0, 0])


def observe(x, y, params=BEST):
    spread = params["error"] * x[5] + 1e-18
    density = -(((y - x[5]) / spread) ** 2) / 2 - np.log(spread * np.sqrt(2 * np.pi))
    return np.where(x[6] > 0, np.log(1e-18), np.logaddexp(density, np.log(1e-18)))


@cache
def problem(folder):
    """The dynamics, the start and the monthly deaths."""
    deaths = pd.read_csv(f"{folder}/dacca.csv")["cholera.deaths"].to_numpy()
    known = pd.read_csv(f"{folder}/covars.csv", index_col=0).to_numpy()
    years = pd.read_csv(f"{folder}/covart.csv", index_col=0).to_numpy().ravel() - 1891

    def step(x, rng, t, params=BEST):
        recovery, waning, fatal = params["recovery"], 3 * params["waning"], params["fatal"]
        susceptible, ill, first, second, third, dead, failed = x
        trend, growth, people, *seasons = (np.interp(t, years, column) for column in known.T)
        dead = np.where(np.round(t / DT) % 20 == 0, 0, dead)
        contact = np.exp(np.dot(seasons, CONTACT) - 0.00498 * trend)
        contact += params["noise"] * rng.normal() / np.sqrt(DT)
        infected = (np.exp(np.dot(seasons, RESERVOIR)) + contact * ill / people) * susceptible
        rates = [
            growth + MORTALITY * (people - susceptible) - infected + waning * third,
            infected - (fatal + MORTALITY + recovery) * ill,
            recovery * ill - (waning + MORTALITY) * first,
            waning * first - (waning + MORTALITY) * second,
            waning * second - (waning + MORTALITY) * third,
            fatal * ill,
        ]
        new = np.array([susceptible, ill, first, second, third, dead]) + DT * np.array(rates)
        return np.append(np.maximum(new, 0), failed + np.any(new < 0))

    return tdmc.Markov(step, dt=DT), known[0, 2] * SHARES / SHARES.sum(), deaths
