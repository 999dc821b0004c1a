"""The reasons to doubt a filter's results."""

import numpy as np

from tdmc._compiler import Array
from tdmc._engine import lockstep, tally
from tdmc._jobs.filtering.loop import EFFECTIVE, LOG_LIKELIHOOD
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.rows import Rows
from tdmc._run import Run

STALE = (
    "Few different values are left of a component that began spread out, so its mean and std, and "
    "the log-likelihood, are unreliable. That befalls a model with no noise, or a fixed parameter "
    "kept in the state. Use jitter=True or more walkers, or fit the parameter."
)
LOST = "The filter has lost track"
FEW_ANCESTORS = "Few ancestors are left"


def doubt_if_degenerate(run: Run, particles: Particles, rows: Rows, records: Array) -> None:
    """`records` are those of `rows`, which are the latest."""
    effective, target = records[:, EFFECTIVE], particles.population.control.target
    collapsed = np.flatnonzero(effective < max(min(target / 100, 30), min(1.5, target / 2)))
    if len(collapsed):
        first, later = collapsed[0], len(collapsed) - 1
        run.doubt(
            f"The effective sample size collapsed to {effective[first]:.1f} of {target} "
            f"{rows.where(first)}{f', and {later} more times' if later else ''}. The results "
            "near there, and the log-likelihood, are unreliable. Look for an outlier, or use "
            "more walkers, a noisier model or, for precise observations, guided=True."
        )

    def once(message: str, opening: str = "") -> None:
        if not any(doubt.startswith(opening or message) for doubt in run.doubts):
            run.doubt(message)

    due = len(records) > 1 or particles.rows.bit_count() == 1  # it costs a sort
    if due and STALE not in run.doubts and _stale(particles):
        once(STALE)
    if (lost := _lost(particles, rows, records)) is not None:
        once(
            f"{LOST} {rows.where(lost)}: the walkers agree with one another, and are all far from "
            "the observation. So std is too small. Use jitter=True, more noise or more walkers.",
            LOST,
        )
    ancestors, row = particles.fewest_ancestors()
    if ancestors < min(30, target / 10):
        once(
            f"{FEW_ANCESTORS}: in effect {ancestors:.1f} for the smoothed estimates of row "
            f"{row:.0f}, whose std is then too small. Use a shorter lag, more walkers, or paths=.",
            FEW_ANCESTORS,
        )
    if particles.population.tickets_biased:
        once(lockstep.TICKET_BIAS)


def _stale(particles: Particles) -> bool:
    """Whether a component that began with a continuous spread is down to a few values."""
    model, population = particles.problem.model, particles.population
    if model.start is None:
        return False
    continuous = particles.problem.continuous_at_start
    weights, target = population.weights(), population.control.target
    fewest = max(min(target / 100, 30), min(target / 5, 3))
    columns = particles.states()[:, continuous].T
    shares = (np.bincount(np.unique(x, return_inverse=True)[1], weights) for x in columns)
    return any(1 / (share @ share) < fewest for share in shares)


def _lost(particles: Particles, rows: Rows, records: Array) -> int | None:
    """The first row that left the weights even, although all walkers missed it by far."""
    population = particles.population
    suspects = np.flatnonzero(records[:, EFFECTIVE] > population.control.target / 2)
    if not len(suspects) or not population.tally[tally.BRANCHINGS]:
        return None  # with no walker lost, it is the model that misses
    values = rows.values[suspects]
    squares = 2 * (particles.problem.observation._peak(values) - records[suspects, LOG_LIKELIHOOD])
    freedom = np.count_nonzero(~np.isnan(values), axis=1)
    # By Laurent and Massart's bound, chi-squared exceeds this with a chance below exp(-20).
    lost = suspects[squares > freedom + 2 * np.sqrt(20 * freedom) + 40]
    return int(lost[0]) if len(lost) else None
