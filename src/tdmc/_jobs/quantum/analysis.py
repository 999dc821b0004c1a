"""From the records of the replicas at one time step to estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._engine.selection import TICKET_BIAS, tickets_are_biased
from tdmc._errors import BiasWarning
from tdmc._jobs.quantum import forward_walking
from tdmc._jobs.quantum.diffusion import Diffusion
from tdmc._jobs.quantum.doubts import (
    ROUNDING,
    Doubt,
    DoubtsAtStep,
    doubt_sticking,
    doubt_the_binding,
    doubt_the_length,
    doubt_the_population,
    fell_into_a_hole,
)
from tdmc._jobs.quantum.records import CUT, GAP, REJECTED, History
from tdmc._run import Work
from tdmc._statistics import Mean, mean_rate, recent_growth, series, usable_window
from tdmc._types import Array


@dataclass(frozen=True, kw_only=True)
class Analysis:
    dt: float
    energy: Mean
    uncorrected: Mean
    trace: Array
    settled: int  # steps
    gap: float  # the energy by the population's growth, less the mean of the walkers' energies
    cutoff_effect: float
    acceptance: float
    sample: Array  # of psi^2, a line for each state: its weight, and itself
    averages: forward_walking.Averages


class _Energy(NamedTuple):
    corrected: Mean
    uncorrected: Mean
    rough: Mean  # before the correction's window is discarded too
    settled: int  # the steps that are discarded
    window: int  # the steps that the correction looks back
    wanted: int  # and those that it should


def analyse(problem: Diffusion, works: Sequence[Work], doubt: Doubt) -> Analysis:
    replicas = [work.live for work in works]
    histories = [History(**work.logs) for work in works]
    pairs = list(zip(replicas, histories, strict=True))
    dt = replicas[0].dt
    for replica, history in pairs:
        if fell_into_a_hole(history, dt):
            raise replica.hole()

    trace = np.array([history.energies for history in histories])
    log_sizes = np.array([history.log_sizes for history in histories])
    energy = _energy(trace, log_sizes, dt, guided=problem.guided)
    settled = energy.settled
    rates = np.mean([past.rates_since(settled, replica.totals) for replica, past in pairs], axis=0)

    doubts = DoubtsAtStep(doubt, dt, works[0].count * dt, works[0].finished)
    if energy.rough.stderr > ROUNDING * abs(energy.rough.value):
        doubt_the_length(trace[:, settled:], energy.rough.memory, doubts)
        doubt_the_population(replicas, energy.window, energy.wanted, doubts)
    doubt_sticking(replicas, rates[REJECTED], doubts)
    doubt_the_binding(replicas[0], histories, doubts)
    if any(tickets_are_biased(problem.branching, replica.population) for replica in replicas):
        doubt(TICKET_BIAS, BiasWarning)

    frame = replicas[0].frame
    return Analysis(
        dt=dt,
        energy=energy.corrected,
        uncorrected=energy.uncorrected,
        trace=trace.mean(axis=0),
        settled=settled,
        gap=float(rates[GAP]),
        cutoff_effect=float(rates[CUT]),
        acceptance=1 - float(rates[REJECTED]),
        sample=np.concatenate([replica.pure_sample(settled) for replica in replicas]),
        averages=forward_walking.averages(histories, frame, settled, energy.window, doubts),
    )


def _energy(trace: Array, log_sizes: Array, dt: float, *, guided: bool) -> _Energy:
    """Discard the transient, and undo the population control: see `_statistics/growth.py`.

    The `trace` is of the mean local energy if the walkers are `guided`, and otherwise of growth.
    """

    def mean_from(first: int, weights: Array | None = None) -> Mean:
        if guided:
            return series.mean(trace[:, first:], weights)
        return mean_rate(trace[:, first:], -dt, weights)

    steps = trace.shape[1]
    transient = series.settling(trace)
    rough = mean_from(transient)

    # The correction must look back well past the energy's memory, and leave most of the run.
    past_the_memory = max(4 * rough.memory, 2 * rough.reach)
    wanted = int(min(past_the_memory, steps // 4))
    settled = max(transient, min(wanted + 1, steps - 1))
    ends = np.arange(settled, steps)
    if not guided:
        ends -= 1  # a growth factor brings its own step's weight
    window = usable_window(log_sizes, ends, wanted)
    corrected = mean_from(settled, recent_growth(log_sizes, ends, window))
    return _Energy(corrected, mean_from(settled), rough, settled, window, wanted)
