"""The Nile's yearly flow as a drifting level, measured with noise.

    tdmc filter examples/nile_model.py examples/nile.csv
    tdmc fit examples/nile_model.py examples/nile.csv

nile.csv holds the flow at Aswan, 1871-1970, from Cobb (1978), as distributed by statsmodels. It is
in the public domain.
"""

import tdmc

params = {"drift": 1469.1**0.5, "noise": 15099**0.5}
bounds = {"drift": (0, None), "noise": (0, None)}
dynamics = tdmc.SDE(0, lambda x, params: params["drift"], dt=1)
observe = tdmc.Gaussian(lambda x, params: params["noise"])
names = ["level"]


def start(rng):
    return rng.normal(1000, 1e5**0.5)
