"""Rows for `tdmc.core`, with the selections of the programs in examples/."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

from calibrating.exact import chains
from calibrating.problems.rows import Problem, decades, read_estimate, row
from calibrating.problems.systems import Wells
from tdmc import core


def from_example(example, name):
    return runpy.run_path(str(Path(__file__).parents[3] / "examples" / f"{example}.py"))[name]


@row
def core_weighted_ensemble(draw):
    """From the left well to the right one, with bins that know nothing of the barriers."""
    wells = Wells(draw)
    temperature = decades(draw, 0.04, 0.15)
    exact = chains.chance_above_within(wells.chain(temperature, -1.2, high=1.0), 300)
    stages = [
        core.Select(from_example("weighted_ensemble", "balance")),
        core.Step(wells.dynamics(temperature), 5 * Wells.DT, until=lambda x: x >= 1),
        core.Collect("crossed", lambda x: x >= 1),
    ]
    job = partial(core.run, -1.2, stages, rounds=60, walkers=400)
    return Problem(job, lambda found: [read_estimate("chance", found.totals["crossed"], exact)])


@row
def core_tempering(draw):
    """A regression on six columns that may be nearly collinear, with data far from the prior."""
    size = 6
    design = draw.normal(size=(30, 1)) + decades(draw, 0.03, 3) * draw.normal(size=(30, size))
    observed = design @ draw.normal(0, decades(draw, 0.5, 3), size) + draw.normal(size=30)
    evidence = stats.multivariate_normal(cov=design @ design.T + np.eye(30)).logpdf(observed)
    mean = np.linalg.solve(design.T @ design + np.eye(size), design.T @ observed)

    def log_likelihood(x):
        return stats.norm.logpdf(observed - design @ x).sum()

    def metropolis(x, fit, beta, spread, rng):
        proposal = x + spread @ rng.normal(size=size)
        proposed_fit = log_likelihood(proposal)
        log_ratio = beta * (proposed_fit - fit) + (x @ x - proposal @ proposal) / 2
        return (proposal, proposed_fit) if rng.exponential() > -log_ratio else (x, fit)

    stages = [
        core.Select(from_example("tempered_smc", "cool")),
        core.Move(metropolis, sets=["x", "fit"], times=20),
        core.Collect("first", lambda x: x[0]),
    ]
    named = {"fields": {"fit": log_likelihood}, "shared": {"beta": 0.0, "spread": np.eye(size)}}
    job = partial(core.run, lambda rng: rng.normal(size=size), stages, **named)

    def read(found):
        return [
            read_estimate("log-evidence", found.log_weight, evidence),
            read_estimate("mean", found.means["first"], mean[0]),
        ]

    return Problem(job, read)
