"""Random models that several jobs are tried on."""

import numpy as np

import tdmc
from calibrating.exact import chains, networks
from calibrating.problems.rows import decades


class Wells:
    """Three wells of random depths and widths, in a bowl that no walker climbs to +-`EDGE`."""

    EDGE = 4.0
    DT = 0.02

    def __init__(self, draw):
        self.centres = np.array([-1.2, 0.0, 1.2]) + draw.uniform(-0.1, 0.1, 3)
        self.depths = draw.uniform(0.4, 1.0, 3)
        self.widths = draw.uniform(0.25, 0.35, 3)

    def _dips(self, x):
        return self.depths * np.exp(-(((x - self.centres) / self.widths) ** 2) / 2)

    def potential(self, x):
        return x**4 / 20 - np.sum(self._dips(x))

    def force(self, x):
        return -(x**3) / 5 - np.sum(self._dips(x) * (x - self.centres) / self.widths**2)

    def dynamics(self, temperature):
        return tdmc.Langevin(self.potential, temperature=temperature, dt=self.DT)

    def chain(self, temperature, start, high=EDGE):
        spread = np.sqrt(2 * temperature * self.DT)
        return chains.on_a_line(
            lambda x: x + self.DT * self.force(x), spread, start, -self.EDGE, high
        )


def warm_wells(draw):
    """Wells that are crossed now and then: their dynamics, a start, and the exact chain."""
    wells = Wells(draw)
    temperature = decades(draw, 0.1, 0.5)
    start = draw.uniform(-1.5, 1.5)
    return wells.dynamics(temperature), start, wells.chain(temperature, start)


class Reactions:
    """A network, given by its `rates`, `changes` and `start`."""

    def dynamics(self):
        return tdmc.Jumps(self.rates, self.changes)

    def network(self, hits):
        return networks.explore(self.rates, self.changes, self.start, hits)


class Gene(Reactions):
    """The state is (proteins, active). A gene switches, and makes protein faster while active."""

    changes = ((0, 1), (0, -1), (1, 0), (-1, 0))
    start = (0, 0)

    def __init__(self, draw):
        self.on = decades(draw, 1e-4, 1)
        self.off = decades(draw, 1e-2, 10)
        self.leak = decades(draw, 1e-2, 1)
        self.making = draw.uniform(3, 10)

    def rates(self, x):
        proteins, active = x
        return [
            self.on * (1 - active),
            self.off * active,
            self.leak + self.making * active,
            proteins,
        ]

    def whole_network(self):
        """Cut off far beyond any count that matters."""
        return self.network(lambda x: x[0] > 60)


class Repairs(Reactions):
    """The broken units of two kinds, four of each. A rare shock breaks two of the first kind."""

    changes = ((1, 0), (0, 1), (-1, 0), (0, -1), (2, 0))
    start = (0, 0)

    def __init__(self, draw):
        self.failures = decades(draw, 1e-4, 1e-1, 2)
        self.repairs = decades(draw, 0.3, 3, 2)
        self.shocks = decades(draw, 1e-9, 1e-4)

    def rates(self, broken):
        return [*(self.failures * (4 - broken)), *(self.repairs * (broken > 0)), self.shocks]

    @staticmethod
    def is_down(broken):
        return np.max(broken) >= 3


def loaded_spring(memory):
    """The state is (position, load). The load scales the noise, and never changes."""

    def step(x, rng):
        return np.array([memory * x[0] + x[1] * np.sqrt(1 - memory**2) * rng.normal(), x[1]])

    return tdmc.Markov(step)


def slow_and_fast(draw, size):
    """The step and the noise of a linear chain whose modes relax at rates over three decades."""
    rates = decades(draw, 1e-3, 1, size)
    modes = np.linalg.qr(draw.normal(size=(size, size)))[0]
    return modes * np.exp(-rates) @ modes.T, modes * np.sqrt(rates) * decades(draw, 0.1, 1, size)
