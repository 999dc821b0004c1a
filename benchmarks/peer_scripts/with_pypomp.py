"""pypomp's particle filter, in its default single precision, with its own fast samplers."""

import time
from functools import cache
from itertools import count
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from models import SEIR
from pypomp.models.dacca import theta as published
from pypomp.random import fast_binomial, fast_gamma, fast_poisson
from serve import installed, serve

SEEDS = count()


def filtered(model, walkers, steps):
    model.pfilter(J=walkers, key=jax.random.key(next(SEEDS)))
    return {"steps": walkers * steps, "answer": float(model.results()["logLik"].iloc[0])}


def data_folder():
    return {"folder": str(Path(pypomp.__file__).parent / "data" / "dacca")}


dhaka = cache(pypomp.models.dhaka)


def cholera(folder, walkers):
    return filtered(dhaka(), walkers, 12_000)


def cholera_fit(folder, start, walkers, rounds=200):
    """IF2, with the usual steps and cooling. A first round compiles it, and is not timed."""
    model, free = pypomp.models.dhaka(), ["gamma", "epsilon", "m", "sigma", "tau"]
    theta = published | dict(zip(free, start.tolist(), strict=True))
    steps = pypomp.RWSigma({name: 0.02 * (name in free) for name in theta}).geometric_cooling(0.5)
    options = {"J": walkers, "rw_sd": steps, "key": jax.random.key(next(SEEDS))}
    seconds = []
    for length in 1, rounds:
        began = time.perf_counter()
        model.mif(M=length, theta=pypomp.PompParameters(theta), **options)
        seconds.append(time.perf_counter() - began)
    trace = model.traces()[free].to_numpy()[-rounds:]
    return {"trace": trace, "moments": np.linspace(0, seconds[1], rounds + 1)[1:]}


def rinit(theta_, key, covars=None, t0=None):
    return dict(zip(SEIR.NAMES, map(float, SEIR.START), strict=True))


def rproc(X_, theta_, key, covars, t, dt):
    keys = iter(jax.random.split(key, 5))
    draws = {
        "gamma": lambda shape: fast_gamma(next(keys), jnp.asarray(shape)),
        "poisson": lambda mean: fast_poisson(next(keys), mean),
        "binomial": lambda n, p: fast_binomial(next(keys), n, p),
    }
    new = SEIR.step([X_[name] for name in SEIR.NAMES], t, jnp, **draws)
    return dict(zip(SEIR.NAMES, new, strict=True))


def dmeas(Y_, X_, theta_, covars=None, t=None):
    mean = SEIR.REPORTED * X_["cases"] + 1
    return jax.scipy.stats.nbinom.logpmf(Y_["reports"], SEIR.SIZE, SEIR.SIZE / (SEIR.SIZE + mean))


@cache
def epidemic(reports):
    table = pd.DataFrame({"reports": reports}, index=7.0 * np.arange(1, len(reports) + 1))
    functions = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    options = {"statenames": list(SEIR.NAMES), "t0": 0.0, "nstep": 7, "accumvars": ("cases",)}
    return pypomp.Pomp(
        ys=table, theta=pypomp.PompParameters({"unused": 0.0}), **functions, **options
    )


def seir(data, walkers):
    return filtered(epidemic(tuple(data.astype(float))), walkers, 7 * len(data))


if __name__ == "__main__":
    serve(installed("pypomp", "jax"), data_folder, cholera, cholera_fit, seir)
