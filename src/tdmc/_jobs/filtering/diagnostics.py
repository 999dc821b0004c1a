"""The reasons to doubt a filter's results."""

import numpy as np

from tdmc._advice import about, any_of
from tdmc._engine.loop import Records
from tdmc._engine.selection import TICKET_BIAS, tickets_are_biased
from tdmc._errors import AccuracyWarning, BiasWarning, DegeneracyWarning
from tdmc._jobs.filtering.particles import Particles
from tdmc._jobs.filtering.rows import Rows
from tdmc._run import Run

# A mean of fewer than 30 is poor. A small filter is judged by a share of its size instead.
FEW = 30
# How each doubt begins, if it is to be said only once.
STALE = "Few different values are left of a component that began spread out"
LOST = "The filter has lost track"
FEW_ANCESTORS = "Few ancestors are left"


def doubt_if_degenerate(
    run: Run, particles: Particles, rows: Rows, records: Records, *, could_draw_paths: bool = False
) -> None:
    """`records` are those of `rows`, which are the latest."""
    population, request, model = particles.population, particles.problem.request, run.model
    target = population.target
    guide = "use guided=True if the observations are precise" if request.could_guide(model) else ""
    jitter = "use jitter=True" if request.could_jitter(model) else ""

    def more(factor: float) -> str:
        return f"use walkers={about(factor * target)}"

    def once(opening: str, rest: str, kind: type[AccuracyWarning] = DegeneracyWarning) -> None:
        if not any(doubt.startswith(opening) for doubt in run.doubts):
            run.doubt(opening + rest, kind)

    effective = records["effective_size"]
    collapsed = np.flatnonzero(effective < max(min(target / 100, FEW), min(1.5, target / 2)))
    if len(collapsed):
        first, later = collapsed[0], len(collapsed) - 1
        again = f", and {later} more times" if later else ""
        remedies = more(3 * FEW / effective.min()), "make the model noisier", guide
        run.doubt(
            f"The effective sample size collapsed to {effective[first]:.1f} of {target} "
            f"{rows.where(first)}{again}. The results near there, and the log-likelihood, are "
            f"unreliable. {any_of('look for an outlier', *remedies)}",
            DegeneracyWarning,
        )
    due = len(effective) > 1 or particles.rows.bit_count() == 1  # it costs a sort
    if due and _is_stale(particles):
        once(
            STALE,
            ", so its mean and std, and the log-likelihood, are unreliable. That befalls a model "
            "with no noise, or a fixed parameter kept in the state. "
            + any_of(jitter, more(30), "fit the parameter"),
        )
    if (lost := _first_lost_row(particles, rows, records)) is not None:
        once(
            LOST,
            f" {rows.where(lost)}: the walkers agree with one another, and are all far from the "
            "observation. So std is too small. "
            + any_of(jitter, "make the model noisier", more(10)),
        )
    ancestors, row = particles.census.fewest_so_far(population)
    if ancestors < min(FEW, target / 10):
        paths = "draw whole paths with paths=" if could_draw_paths else ""
        once(
            FEW_ANCESTORS,
            f": in effect {ancestors:.1f} for the smoothed estimates of row {row:.0f}, whose std "
            "is then too small. " + any_of("use a shorter lag", more(3 * FEW / ancestors), paths),
        )
    if tickets_are_biased(request.branching, population):
        once(TICKET_BIAS, "", BiasWarning)


def _is_stale(particles: Particles) -> bool:
    """Whether a component that began with a continuous spread is down to a few values."""
    problem, population = particles.problem, particles.population
    if problem.model.start is None:
        return False
    fewest = max(min(population.target / 100, FEW), min(population.target / 5, 3))
    weights, states = population.weights(), population["x"].reshape(population.count, -1)
    for component in states.T[problem.continuous_at_start]:
        shares = np.bincount(np.unique(component, return_inverse=True)[1], weights)
        if 1 / (shares @ shares) < fewest:
            return True
    return False


def _first_lost_row(particles: Particles, rows: Rows, records: Records) -> int | None:
    """The first row that left the weights even, although all walkers missed it by far."""
    population = particles.population
    suspects = np.flatnonzero(records["effective_size"] > population.target / 2)
    if not len(suspects) or not population.branchings:
        return None  # with no walker lost, it is the model that misses
    peaks = particles.problem.observation._peak(rows.values[: len(records["log_growth"])])
    if peaks is None:
        return None
    squares = 2 * (peaks - records["log_growth"])[suspects]
    freedom = ~np.isnan(rows.values[suspects]) @ np.ones(rows.values.shape[1])
    # By Laurent and Massart's (2000) bound, chi-squared exceeds this with a chance below exp(-20).
    lost = suspects[squares > freedom + 2 * np.sqrt(20 * freedom) + 40]
    return int(lost[0]) if len(lost) else None
