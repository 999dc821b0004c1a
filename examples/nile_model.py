"""A model for the command line:  tdmc filter examples/nile_model.py examples/nile.csv --lag 10

nile.csv holds the yearly flow of the Nile at Aswan, 1871-1970, from Cobb (1978), as distributed by
statsmodels. It is in the public domain. The level wanders, and each year's flow measures it.
"""

import tdmc

dynamics = tdmc.SDE(0, 1469.1**0.5, dt=1)
observe = tdmc.Gaussian(15099**0.5)
names = ["level"]


def start(rng):
    """The level at the first time in the file."""
    return rng.normal(1000, 1e5**0.5)
