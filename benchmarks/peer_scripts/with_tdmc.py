"""tdmc with its defaults, on one thread. Each call traces its model anew, and that is timed."""

import sys
import time
import warnings
from functools import cache
from pathlib import Path
from unittest.mock import patch

import dhaka
import numpy as np
from models import SEIR, Lorenz, Volatility, Well
from scipy import stats
from serve import installed, median_time, serve

import tdmc

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from systems import SYSTEMS

warnings.simplefilter("ignore", tdmc.AccuracyWarning)
OPTIONS = {"workers": 1, "progress": False}


def filtered(*problem, **options):
    halved = tdmc.Branching(threshold=0.5)
    found = tdmc.assimilate(*problem, branching=halved, **options, **OPTIONS)
    return {"steps": found.walker_steps, "answer": found.log_likelihood, "means": found.mean}


def lorenz(data, walkers):
    dynamics = tdmc.SDE(lambda x: np.array(Lorenz.drift(x)), np.sqrt(2), dt=Lorenz.DT)
    observe = tdmc.Increments(Lorenz.NOISE)
    return filtered(dynamics, Lorenz.START, data, observe=observe, walkers=walkers)


def volatility(data, walkers):
    def observe(x, y):
        return Volatility.log_likelihood(x, y)

    dynamics = tdmc.Markov(lambda x, rng: Volatility.move(x, rng.normal()))
    return filtered(dynamics, Volatility.MEAN, data, observe=observe, walkers=walkers)


def whole_calls(data, walkers, calls, varied=False):
    def step(x, rng, params):
        return Volatility.move(x, params["scale"] * rng.normal())

    def observe(x, y):
        return Volatility.log_likelihood(x, y)

    def call(_):
        if not varied:
            return volatility(data, walkers)
        options = {"observe": observe, "params": {"scale": 1 + time.time() % 1}, "walkers": walkers}
        return filtered(tdmc.Markov(step), Volatility.MEAN, data, **options)

    return median_time(call, calls)


def quantum(system, walkers, dt, steps):
    problem, _ = SYSTEMS[system]
    found = tdmc.ground_state(**problem, walkers=walkers, dt=dt, duration=steps * dt, **OPTIONS)
    # The pilot's time is counted but not its steps, which the peer has no need of.
    return {"steps": walkers * steps, "answer": found.energy.value}


def uphill(x):
    return 0.9 * (np.clip(x, -1, 0) ** 2 - 1) ** 2 / 4 / Well.TEMPERATURE


def rare_event(given=False, rtol=0.02):
    steering = {"log_importance": uphill} if given else {"coordinate": lambda x: x}
    well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=Well.TEMPERATURE, dt=Well.DT)
    event = {"hits": lambda x: x >= Well.GOAL, "horizon": Well.STEPS * Well.DT}
    found = tdmc.probability(well, Well.START, **event, **steering, rtol=rtol, **OPTIONS)
    return {"steps": found.walker_steps, "answer": found.value}


def cholera(folder, walkers):
    options = {"observe": dhaka.observe, "times": dhaka.MONTHS, "walkers": walkers}
    return filtered(*dhaka.problem(folder), **options)


@cache
def _cholera_likelihood(folder, walkers):
    options = {"observe": dhaka.observe, "times": dhaka.MONTHS, "walkers": walkers}
    return tdmc.Likelihood(*dhaka.problem(folder), **options, params=dhaka.BEST)


def cholera_score(folder, values, walkers):
    params = dict(zip(dhaka.BEST, values, strict=True))
    return {"answer": _cholera_likelihood(folder, walkers)(params, rng=0)}


class ClimbedError(Exception):
    """Ends a fit before it refines its maximum, which mif does not do."""


def _stop(search):
    raise ClimbedError(search._space.values(search.climbs[0].centres))


def cholera_fit(folder, start, walkers):
    """The centre of each round of the climb, and when each was reached."""
    from cmaes import CMA

    from tdmc._jobs.inference.maximisation import Maximisation

    began, moments, tell = time.perf_counter(), [], CMA.tell

    def timed(*args):
        moments.append(time.perf_counter() - began)
        tell(*args)

    likelihood = _cholera_likelihood(folder, walkers)
    options = {"starts": [dict(zip(dhaka.BEST, start, strict=True))], "profiles": False, "rng": 0}
    try:
        with patch.object(CMA, "tell", timed), patch.object(Maximisation, "_refine", _stop):
            tdmc.fit(likelihood, dict.fromkeys(dhaka.BEST, (0, None)), **options, **OPTIONS)
    except ClimbedError as climbed:
        return {"trace": climbed.args[0], "moments": moments}


def volatility_posterior(data, walkers, draws):
    def step(x, rng, params):
        pull = params["memory"] * (x - params["mean"])
        return params["mean"] + pull + params["kick"] * rng.normal()

    def observe(x, y):
        return Volatility.log_likelihood(x, y)

    options = {"observe": observe, "params": Volatility.GUESS, "walkers": walkers}
    likelihood = tdmc.Likelihood(tdmc.Markov(step), Volatility.MEAN, data, **options)
    priors = {"mean": stats.norm(0, 2), "memory": stats.beta(9, 1), "kick": stats.gamma(2, 0, 0.5)}
    drawn = tdmc.posterior(likelihood, priors, draws=draws, chains=1, **OPTIONS)
    return {"draws": [drawn.samples[name][0] for name in Volatility.GUESS]}


def seir(data, walkers):
    def step(x, rng, t):
        x = [*x[:4], 0 if t % 7 == 0 else x[4]]
        return SEIR.step(x, t, np, rng.standard_gamma, rng.poisson, rng.binomial)

    def observe(x, y):
        return stats.nbinom.logpmf(y, SEIR.SIZE, SEIR.SIZE / (SEIR.SIZE + SEIR.REPORTED * x[4] + 1))

    weeks = 7 * np.arange(1, len(data) + 1)
    return filtered(
        tdmc.Markov(step), SEIR.START, data, observe=observe, times=weeks, walkers=walkers
    )


if __name__ == "__main__":
    serve(
        {"tdmc": tdmc.__version__} | installed("numpy"),
        lorenz,
        volatility,
        whole_calls,
        quantum,
        rare_event,
        cholera,
        cholera_score,
        cholera_fit,
        volatility_posterior,
        seir,
    )
