"""Where tickets help, and where they do not: python benchmarks/tickets.py [NAME ...]"""

import numpy as np
from measure import main

import tdmc
from tdmc._cli.demos import lorenz

RULES = ("plain", "ticketed")


def rare_event():
    print("\nDouble well at T = 0.04, hand-made importance: relative variance x walker-steps")
    for dt in (0.04, 0.01, 0.0025):
        well = tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=0.04, dt=dt)
        options = {"hits": lambda x: x >= 1, "horizon": 10, "rtol": 0.015, "rng": 0}
        options["log_importance"] = lambda x: (np.clip(x, -1, 0) ** 2 - 1) ** 2 / 0.18
        runs = (tdmc.probability(well, -1, branching=rule, **options) for rule in RULES)
        plain, ticketed = ((run.stderr / run.value) ** 2 * run.walker_steps for run in runs)
        print(f"  dt = {dt:<8}plain {plain:.2g}, ticketed {ticketed:.2g}: {plain / ticketed:.1f} x")


def filtering():
    print("\nThe paper's Lorenz filter with 10 walkers: RMSE over 100 hidden paths")
    truths, increments = lorenz.simulate(100, np.random.default_rng(0))
    for name, scheme in (lorenz.SCHEMES | {"plain": "plain", "systematic": "systematic"}).items():
        runs = (
            lorenz.reconstruct(data, walkers=10, branching=scheme, rng=k)
            for k, data in enumerate(increments)
        )
        errors = [lorenz.rmse(run.mean, truth) for run, truth in zip(runs, truths, strict=True)]
        print(f"  {name:<24}{np.mean(errors):.3f} +- {np.std(errors) / 10:.3f}")


def ground_state():
    print("\nThe 3-D oscillator with 2,000 walkers: standard error of the energy")
    for rule in RULES:
        options = {"dt": 0.02, "duration": 5000, "walkers": 2000, "branching": rule, "rng": 0}
        energy = tdmc.ground_state(lambda x: x @ x / 2, np.zeros(3), **options).energy
        print(f"  {rule:<10}{energy.stderr:.2g}")


if __name__ == "__main__":
    main([rare_event, filtering, ground_state])
