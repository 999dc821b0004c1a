"""Bootstrap filters in `particles`, as Feynman-Kac models written by hand.

Its `StateSpaceModel` is shorter to write, but goes through scipy.stats and NumPy's old generator.
"""

import numpy as np
import particles
from models import Lorenz, Volatility, generator
from particles import distributions, mcmc
from particles.collectors import Moments
from serve import installed, serve


class Bootstrap(particles.FeynmanKac):
    def __init__(self, start, data):
        super().__init__(len(data))
        self.start, self.data, self.rng = start, data, generator()

    def M0(self, N):
        return self.M(0, np.full((N, *np.shape(self.start)), self.start))


class LorenzFilter(Bootstrap):
    """The arrays are transposed so that each component is contiguous."""

    def M(self, t, xp):
        x = self.rng.standard_normal(xp.shape[::-1])
        x *= Lorenz.KICK
        x += xp.T + Lorenz.DT * np.array(Lorenz.drift(xp.T))
        return x.T

    def logG(self, t, xp, x):
        miss = Lorenz.DT * x.T - self.data[t, :, None]
        return Lorenz.LOG_NORM - 0.5 / Lorenz.VARIANCE * np.einsum("dw,dw->w", miss, miss)


class VolatilityFilter(Bootstrap):
    def M(self, t, xp):
        return Volatility.move(xp, self.rng.standard_normal(len(xp)))

    def logG(self, t, xp, x):
        return Volatility.log_likelihood(x, self.data[t])


def filtered(model, walkers):
    mean = Moments(mom_func=lambda weights, x: weights @ x)
    smc = particles.SMC(fk=model, N=walkers, resampling="systematic", ESSrmin=0.5, collect=[mean])
    smc.run()
    return {"steps": walkers * model.T, "answer": smc.logLt, "means": smc.summaries.moments}


def lorenz(data, walkers):
    return filtered(LorenzFilter(Lorenz.START, data), walkers)


def volatility(data, walkers):
    return filtered(VolatilityFilter(Volatility.MEAN, data), walkers)


class FittedVolatility(VolatilityFilter):
    def __init__(self, ssm, data):
        super().__init__(Volatility.MEAN, data)
        self.mean, self.memory, self.kick = (ssm[name] for name in Volatility.GUESS)

    def M(self, t, xp):
        kicks = self.kick * self.rng.standard_normal(len(xp))
        return self.mean + self.memory * (xp - self.mean) + kicks


def volatility_posterior(data, walkers, draws):
    """A third of the chain is warm-up."""
    laws = distributions.Normal(0, 2), distributions.Beta(9, 1), distributions.Gamma(2, 2)
    prior = distributions.StructDist(dict(zip(Volatility.GUESS, laws, strict=True)))
    guess = np.zeros(1, prior.dtype)
    for name, value in Volatility.GUESS.items():
        guess[name] = value
    model = {"ssm_cls": dict, "fk_cls": FittedVolatility, "prior": prior, "data": data}
    start = {"theta0": guess, "rw_cov": 0.01 * np.eye(3)}
    sampler = mcmc.PMMH(niter=3 * draws // 2, Nx=walkers, **model, **start)
    sampler.run()
    return {"draws": [sampler.chain.theta[name][-draws:] for name in Volatility.GUESS]}


if __name__ == "__main__":
    serve(installed("particles", "numpy"), lorenz, volatility, volatility_posterior)
