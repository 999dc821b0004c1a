"""The chance of crossing a barrier of 25 kT within time 10, and the mean wait at a lower one."""

import tdmc


def well(temperature):
    return tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=temperature, dt=0.01)


def crossed(x):
    return x >= 1


chance = tdmc.probability(
    well(0.01), -1.0, hits=crossed, horizon=10, coordinate=lambda x: x, paths=3, rng=0
)
print("Probability (exactly 8.29e-12):", chance)
print("Crossings at times", [float(path.times[-1]) for path in chance.paths])

wait = tdmc.passage_time(well(0.02), -1.0, hits=crossed, coordinate=lambda x: x, rng=0)
print("Mean passage time (exactly 1.229e6):", wait)
print("Rate:", wait.reciprocal())
