"""Bootstrap filters in `particles`, as Feynman-Kac models written by hand.

Its `StateSpaceModel` is shorter to write, but goes through scipy.stats and NumPy's old generator.
"""

import numpy as np
import particles
from models import Lorenz, Volatility, generator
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


if __name__ == "__main__":
    serve(installed("particles", "numpy"), lorenz, volatility)
