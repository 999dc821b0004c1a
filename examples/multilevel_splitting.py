"""Adaptive multilevel splitting, in the form of Brehier, Gazeau, Goudenege, Lelievre and Rousset
(2016): the chance that a walk with a drift to the left passes 1.9 before it falls below 0.1."""

import numpy as np

import tdmc
from tdmc import core

LOW, HIGH = 0.1, 1.9
walk = tdmc.Markov(lambda x, rng: x - 0.1 + np.sqrt(0.2 / 8) * rng.normal())


def keep_records(x, records, last):
    """A path is kept as its records: the states that were higher than all before them."""
    if x > records[int(last)]:
        last += 1
        records[int(last)] = x
    return records, last


def split(population):
    """Remove the paths that rose least, and branch the others where they first rose higher."""
    count = len(population)
    heights = population["records"][np.arange(count), population["last"].astype(int)]
    level = np.sort(heights)[count // 5]
    kept = np.flatnonzero(heights > level)  # all that tie are removed, or it would be biased
    if level > HIGH or not kept.size:
        population.stop()
        return
    copied = population.rng.choice(kept, count - len(kept))
    log_weight = population.log_weights[0] + np.log(len(kept) / count)
    population.resample(np.append(kept, copied), log_weight)

    records, is_copy = population["records"], np.arange(count) >= len(kept)
    crossing = np.argmax(records > level, axis=1)
    population["last"] = np.where(is_copy, crossing, population["last"])
    population["x"] = np.where(is_copy, records[np.arange(count), crossing], population["x"])


def splitting(**options):
    recording = core.Move(keep_records, sets=["records", "last"])
    stages = [
        core.Step(walk, until=lambda x: x < LOW or x > HIGH, then=recording),
        core.Select(split),
        core.Collect("passed", lambda x: x > HIGH),
    ]
    return core.run(1.0, stages, fields={"records": np.ones(32), "last": 0}, **options)


if __name__ == "__main__":
    chance = splitting(rng=0).totals["passed"]
    print("Probability (exactly 3.5966e-4):", chance)
