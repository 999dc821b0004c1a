"""Whole paths of the state, given all the observations.

Each is the lineage of one walker, drawn at the end of a filter run of its own. The lineages of a
single run would merge into one a little way back.
"""

from functools import partial

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.pace import Report
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.loop import MOMENTS
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.rows import Rows
from tdmc._run import Numbered, Run
from tdmc._statistics import Path

PATHS = 1  # the purpose of their random keys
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


def _lineage(
    rows: Rows, start: tuple[float, int, int], key: Array, problem: Filtering, report: Report
) -> Array:
    """Its states, flattened, and last the walker-steps that it took."""
    (now, walkers, limit), width = start, 1 + len(problem.tracked)
    shared, sheets = problem.shared(rows, now, slice(None)), list[Array]()
    particles = Particles.begin(problem, key, (walkers, limit), shared[0])
    population, most = particles.population, max(TRAIL_NUMBERS // (walkers * width), 1)
    for first in range(0, len(shared), most):
        part = shared[first : first + most]
        sheets = _pruned(sheets, np.arange(population.count))
        records, trail = np.zeros((len(part), MOMENTS)), np.empty((len(part), walkers, width))
        particles.go_through(rows, first, part, records, lambda *_: report(0, 0), trail=trail)
        sheets += list(trail)
    chosen = np.random.default_rng(key[7]).choice(population.count, 1, p=population.weights())
    return np.append(np.concatenate(_pruned(sheets, chosen))[:, 1:], population.walker_steps)


def draw_paths(
    run: Run, problem: Filtering, rows: Rows, now: float, walkers: int, count: int
) -> tuple[tuple[Path, ...], int]:
    """And the walker-steps that they took. The problem must resample systematically."""
    run.bar.restart("Paths", count)
    keys = (run.key(PATHS, number) for number in range(count))
    work = partial(_lineage, rows, (now, walkers, run.limit))
    found = Numbered(run, problem, f"paths_{len(rows.times)}", work)(list(keys))
    states = found[:, :-1].reshape(count, len(rows.times), *problem.model.shape)
    return tuple(Path(rows.times, path, 1 / count) for path in states), int(found[:, -1].sum())
