"""Whole paths of the state, given all the observations.

Each is the lineage of one walker, drawn at the end of a filter run of its own. The lineages of a
single run would merge into one a little way back.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tdmc._engine.pace import Control
from tdmc._engine.rules import Branching
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.stages import Trail
from tdmc._run import EachItem, Purpose, Run
from tdmc._statistics import Path
from tdmc._types import Array

TRAIL_NUMBERS = 1 << 22  # held before the lineages that have died out are dropped


def _pruned(sheets: list[Array], living: Array) -> list[Array]:
    """With only the ancestors of the `living`, whose places are in the last sheet."""
    kept = []
    for sheet in reversed(sheets):
        kept.append(sheet[living])
        if len(living) == 1:  # much the commonest case
            living = kept[-1][:, 0].astype(int)
            kept[-1][0, 0] = 0
        else:
            living, kept[-1][:, 0] = np.unique(kept[-1][:, 0].astype(int), return_inverse=True)
    return kept[::-1]


def _lineage(rows: Rows, limit: int, key: Array, problem: Filtering, control: Control) -> Array:
    """Its states, flattened."""
    walkers = problem.request.walkers
    shared = problem.shared(rows, problem.request.clock.start, slice(None))
    particles = Particles.begin(problem, key, walkers, limit, shared[0])
    population = particles.population
    trail = Trail(problem.tracked, walkers)
    most = max(TRAIL_NUMBERS // (walkers * (1 + len(problem.tracked))), 1)
    sheets: list[Array] = []
    for first in range(0, len(shared), most):
        sheets = _pruned(sheets, np.arange(population.count))
        records = particles.go_through(rows, first, shared[first : first + most], [trail], control)
        sheets += list(records["trail"])
    chosen = np.random.default_rng(key[7]).choice(population.count, 1, p=population.weights())
    return np.concatenate(_pruned(sheets, chosen))[:, 1:].ravel()


def draw_paths(run: Run, given: Filtering, rows: Rows, count: int) -> tuple[Path, ...]:
    """As many of them as there is time for."""
    # Systematic resampling keeps the number of walkers, and so the size of the trail.
    request = replace(given.request, lag=0, observables={}, branching=Branching("systematic"))
    problem = Filtering.of(given.model, request, rows)
    keys = [run.key(Purpose.SMOOTHED_PATHS, number) for number in range(count)]
    task = EachItem(partial(_lineage, rows, run.limit), keys)
    run.bar.restart("Paths", count)
    (work,) = run.complete(problem, {f"paths_{len(rows.times)}": task})
    if not work.finished:
        reached = f"after all of the rows, and {work.count:,} of {count:,} paths"
        run.doubt_the_budget(reached, (1 + count) / (1 + work.count))
    shape = len(rows.times), *problem.model.shape
    lines = work.logs.get("lines", ())
    return tuple(Path(rows.times, line.reshape(shape), 1 / len(lines)) for line in lines)
