"""From the records of the replicas at one time step to estimates, and to doubts about them.

Controlling a population biases it by about 1 / walkers. Weighting each moment by how much the
population would have grown in the recent past undoes that (Umrigar, Nightingale and Runge, 1993).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._engine.lockstep import TRAP
from tdmc._jobs.quantum.diffusion import DT
from tdmc._jobs.quantum.replica import (
    ACCEPTANCE,
    ENERGY,
    GROWTH,
    LAGS,
    LIMITED,
    LOG_SIZE,
    OLDEST,
    SPREAD,
    WALLED,
    Replica,
    frames_stood_for,
)
from tdmc._statistics import series
from tdmc._statistics.series import Mean

INDEPENDENT_STRETCHES = 40  # a run with fewer cannot judge its own error
STUCK = 50  # rejections in a row
LONGER = "Use a longer duration."


@dataclass
class Analysis:
    dt: float
    energy: Mean
    uncorrected: Mean
    trace: Array
    settled: int  # steps
    walled: bool
    cutoff_effect: float
    pure: list[Mean]  # one for each component of each observable
    mixed: list[Mean]
    values: Array  # drawn under psi^2: a line for each draw, a column for each component
    weights: Array


def _weights(log_sizes: Array, ends: Array, window: int) -> Array:
    logs = log_sizes[:, ends] - log_sizes[:, ends - window]
    return np.asarray(np.exp(logs - logs.max()))


def analyse(replicas: list[Replica], free_to_move: bool, doubt: Callable[[str], None]) -> Analysis:
    guided, dt = replicas[0].problem.guided, float(replicas[0].told[DT])
    records = np.stack([replica.records[: replica.step] for replica in replicas]).transpose(2, 0, 1)
    trace, steps = records[ENERGY if guided else GROWTH], records.shape[2]
    for replica in replicas:
        _refuse_shallow_hole(replica)

    def energy(first: int, weights: Array | None = None) -> Mean:
        if guided:
            return series.mean(trace[:, first:], weights)
        # The growth factors are averaged, and not their logarithms.
        centre = np.median(trace[:, first:])
        growth = series.mean(np.exp(-dt * (trace[:, first:] - centre)), weights)
        value = centre - np.log(growth.value) / dt
        return replace(growth, value=float(value), stderr=growth.stderr / growth.value / dt)

    settled = series.settling(trace)
    rough = energy(settled)
    window = wanted = int(min(max(4 * rough.memory, 2 * rough.reach), steps // 4))
    settled = max(settled, min(window + 1, steps - 1))
    ends = np.arange(settled, steps) - (not guided)  # a growth factor brings its own step's weight
    while window and np.log(_weights(records[LOG_SIZE], ends, window) + 1e-300).var() > 1:
        window = window * 2 // 3
    corrected = energy(settled, _weights(records[LOG_SIZE], ends, window))
    effect = float(np.mean(records[ENERGY, :, settled:] - records[LIMITED, :, settled:]))

    at = f"At dt={dt:g}"
    stretches = trace[:, settled:].size / rough.memory
    varies = rough.stderr > 1e-12 * abs(rough.value)
    if varies and (stretches < INDEPENDENT_STRETCHES or steps - settled < 5 * rough.memory):
        doubt(
            f"{at} the run is too short to trust its error bar: it holds about {stretches:.0f} "
            f"independent stretches. {LONGER}"
        )
    elif varies and series.drifts(trace[:, settled:]):
        doubt(f"{at} the run is too short: the energy is still drifting. {LONGER}")
    if varies and window < wanted / 2:
        doubt(
            f"{at} the population is too small for its bias to be corrected. Use more walkers, "
            "fewer replicas, or a trial function."
        )
    if records[OLDEST].max() >= STUCK or records[ACCEPTANCE, :, settled:].mean() < 0.9:
        doubt(
            f"{at} walkers stick: {1 - records[ACCEPTANCE].mean():.1%} of moves are rejected, "
            f"up to {records[OLDEST].max():.0f} in a row. "
            "Use a smaller dt, or a smoother trial function."
        )
    if _drift_apart(replicas, free_to_move):
        doubt(
            f"{at} the walkers keep drifting apart, so the system may be unbound or dissociating. "
            "If it is bound, use a longer duration."
        )
    if any(replica.population.trapped for replica in replicas):
        doubt(TRAP)
    averages = _observables(
        replicas, records[LOG_SIZE], settled, window, lambda text: doubt(f"{at} {text}")
    )
    walled = bool(records[WALLED, :, settled:].any())
    return Analysis(
        dt, corrected, energy(settled), trace.mean(axis=0), settled, walled, effect, *averages
    )


def _refuse_shallow_hole(replica: Replica) -> None:
    """It shows as a fall of the energy far beyond its spread, once it had stopped falling."""
    energy, spread = replica.records[: replica.step, [ENERGY, SPREAD]].T
    final, first = np.median(energy[-len(energy) // 20 :]), 8
    while 2 * first < len(energy):
        early, late = map(np.median, np.array_split(energy[first : 2 * first], 2))
        width = np.median(spread[first : 2 * first])
        settled = first * replica.told[DT] * width > 0.5 and abs(late - early) < width / 4
        if (settled or late - early > width / 8) and late - final > 5 * width:
            raise replica.hole()
        first = first * 3 // 2


def _drift_apart(replicas: list[Replica], free_to_move: bool) -> bool:
    """Whether the squared size goes on growing to the end, as it does under free diffusion."""
    sizes = np.mean([replica.sizes for replica in replicas], axis=0).reshape(-1, 3)
    if len(sizes) < 8:
        return False
    quarter = np.ceil(4 * sizes[:, 0] / sizes[-1, 0])
    second, third, last = (
        np.median(sizes[quarter == k, 2 if free_to_move else 1]) for k in (2, 3, 4)
    )
    return bool(last > 1.15 * third > 1.15**2 * second and last > 1.6 * second)


def _observables(
    replicas: list[Replica],
    log_sizes: Array,
    settled: int,
    window: int,
    doubt: Callable[[str], None],
) -> tuple[list[Mean], list[Mean], Array, Array]:
    frame, width = replicas[0].frame, replicas[0].seen.shape[2]
    frames = len(replicas[0].averages)
    first = LAGS + (-(-max(settled, window + 1) // frame) if frame else 0)
    if frames - first < 8:
        if frame:
            doubt(f"the run is too short for any average under psi^2. {LONGER}")
        unknown = [Mean(np.nan, np.inf, 1.0, 1.0, 1)] * width
        return unknown, unknown, np.zeros((0, width)), np.zeros(0)
    averages = np.array([replica.averages for replica in replicas]).transpose(3, 2, 0, 1)
    first = max(first, *(LAGS + series.settling(component[0]) for component in averages))
    first = min(first, frames - 8)
    ends = frame * np.arange(first + 1, frames + 1) - 1

    def at_lag(lag: int, minus: int | None = None) -> list[Mean]:
        weights = _weights(log_sizes, ends, window + max(lag, minus or 0) * frame)
        found = averages[:, lag] - (0 if minus is None else averages[:, minus])
        return [series.mean(component[:, first:], weights) for component in found]

    pure, mixed = at_lag(LAGS), at_lag(0)
    if any(
        mean.stderr and ends.size * len(replicas) < INDEPENDENT_STRETCHES * mean.memory
        for mean in pure
    ):
        doubt(f"the run is too short to trust the error bars of the observables. {LONGER}")
    for final, start, late in zip(pure, mixed, at_lag(LAGS, minus=LAGS // 2), strict=True):
        # If the approach to psi^2 is exponential, this is what the longest lag leaves undone.
        remainder = late.value**2 / max(
            abs(final.value - start.value - 2 * late.value), abs(late.value), 1e-300
        )
        if abs(late.value) > 4 * late.stderr and remainder > final.stderr:
            doubt(
                "forward walking has not converged, so observables lie short of their psi^2 "
                f"averages. {LONGER}"
            )
            break
    counts = np.array([frames_stood_for(number) for number in range(frames)])
    kept = np.array([replica.kept[np.count_nonzero(counts[:first]) :] for replica in replicas])
    weights = _weights(log_sizes, ends, window + LAGS * frame) * counts[first:]
    weights = np.repeat(weights[:, counts[first:] > 0].ravel(), kept.shape[2])
    return pure, mixed, kept.reshape(-1, width), weights / weights.sum()
