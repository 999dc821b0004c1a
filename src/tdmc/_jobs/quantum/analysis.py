"""From the records of the replicas at one time step to estimates, and to doubts about them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.selection import TICKET_BIAS, tickets_are_biased
from tdmc._jobs.quantum.diffusion import DT, Diffusion
from tdmc._jobs.quantum.records import CUT, GAP, REJECTED, History, thinning_weights
from tdmc._jobs.quantum.replica import LAGS, Replica
from tdmc._model import attempt
from tdmc._run import Work
from tdmc._statistics import Mean, mean_rate, recent_growth, series, usable_window

INDEPENDENT_STRETCHES = 40  # a run with fewer cannot judge its own error
STUCK = 50  # rejections in a row
Doubt = Callable[[str], None]  # raises an AccuracyWarning
LONGER = "Use a longer duration."


@dataclass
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
    pure: list[Mean]  # one for each component of each observable
    mixed: list[Mean]
    values: Array  # drawn under psi^2: a line for each draw, a column for each component
    weights: Array


def _energy(trace: Array, dt: float | None, first: int, weights: Array | None = None) -> Mean:
    """With a `dt`, the trace is of growth: its factors are averaged, and not their logarithms."""
    if dt is None:
        return series.mean(trace[:, first:], weights)
    return mean_rate(trace[:, first:], -dt, weights)


def analyse(problem: Diffusion, works: list[Work], doubt: Doubt) -> Analysis:
    replicas = [work.live for work in works]
    histories = [History(**work.logs) for work in works]
    guided, dt = problem.guided, float(replicas[0].shared[DT])
    trace = np.array([history.energies for history in histories])
    log_sizes, steps = np.array([history.log_sizes for history in histories]), trace.shape[1]
    for replica, history in zip(replicas, histories, strict=True):
        if _fell_into_a_hole(history, dt):
            raise replica.hole()

    energy = partial(_energy, trace, None if guided else dt)
    settled = series.settling(trace)
    rough = energy(settled)
    window = wanted = int(min(max(4 * rough.memory, 2 * rough.reach), steps // 4))
    settled = max(settled, min(window + 1, steps - 1))
    ends = np.arange(settled, steps) - (not guided)  # a growth factor brings its own step's weight
    window = usable_window(log_sizes, ends, window)
    corrected = energy(settled, recent_growth(log_sizes, ends, window))
    pairs = zip(histories, replicas, strict=True)
    rates = np.mean([past.rates_since(settled, replica.totals) for past, replica in pairs], axis=0)

    def doubt_here(text: str) -> None:
        doubt(f"At dt={dt:g} {text}")

    if rough.stderr > 1e-12 * abs(rough.value):  # an exact trial function leaves nothing to judge
        _doubt_the_length(trace[:, settled:], rough.memory, window < wanted / 2, doubt_here)
    _doubt_the_walkers(replicas, histories, rates[REJECTED], doubt_here)
    if any(tickets_are_biased(problem.branching, replica.population) for replica in replicas):
        doubt(TICKET_BIAS)
    averages = _observables(histories, replicas[0].frame, log_sizes, settled, window, doubt_here)
    sample = np.concatenate([replica.pure_sample(settled) for replica in replicas])
    gap, effect = float(rates[GAP]), float(rates[CUT])
    return Analysis(
        dt,
        corrected,
        energy(settled),
        trace.mean(axis=0),
        settled,
        gap,
        effect,
        1 - float(rates[REJECTED]),
        sample,
        *averages,
    )


def _doubt_the_length(trace: Array, memory: float, cut_short: bool, doubt: Doubt) -> None:
    """`cut_short` says that the correction for the population could not look back far enough."""
    stretches = trace.size / memory
    if stretches < INDEPENDENT_STRETCHES or trace.shape[1] < 5 * memory:
        doubt(
            f"the run is too short to trust its error bar: it holds about {stretches:.0f} "
            f"independent stretches. {LONGER}"
        )
    elif series.drifts(trace):
        doubt(f"the run is too short: the energy is still drifting. {LONGER}")
    if cut_short:
        doubt(
            "the population is too small for its bias to be corrected. Use more walkers, "
            "fewer replicas, or a trial function."
        )


def _doubt_the_walkers(
    replicas: list[Replica], histories: list[History], rejected: float, doubt: Doubt
) -> None:
    oldest = max(replica.oldest for replica in replicas)
    if oldest >= STUCK or rejected > 0.1:
        doubt(
            f"walkers stick: {rejected:.1%} of moves are rejected, up to {oldest:.0f} in a row. "
            "Use a smaller dt, or a smoother trial function."
        )
    if _drift_apart(histories, _free_to_move(replicas[0])):
        doubt(
            "the walkers keep drifting apart, so the system may be unbound or dissociating. "
            "If it is bound, use a longer duration. In a periodic potential this is harmless."
        )


def _fell_into_a_hole(history: History, dt: float) -> bool:
    """It shows as a fall of the energy far beyond its spread, once it had stopped falling."""
    steps, last, first = history.kept_steps, len(history.energies), 8

    def between(low: int, high: int) -> Array:
        return np.asarray(history.levels[slice(*np.searchsorted(steps, [low, high]))].T)

    final = np.median(between(last * 19 // 20, last)[0])
    while 2 * first < last:
        energy, spread = between(first, 2 * first)
        (early, late), width = map(np.median, np.array_split(energy, 2)), np.median(spread)
        settled = first * dt * width > 0.5 and abs(late - early) < width / 4
        if (settled or late - early > width / 8) and late - final > 5 * width:
            return True
        first = first * 3 // 2
    return False


def _free_to_move(replica: Replica) -> bool:
    """Whether the potential ignores a shift of all rows, so that the centre may wander off."""
    problem, x = replica.problem, replica.states()[0]
    if not problem.model.shape or problem.model.shape[0] < 2:
        return False
    pair = np.array([x, x + 0.1 * np.ptp(x)])
    found = attempt(lambda: problem.potentials(pair))
    return isinstance(found, np.ndarray) and math.isclose(found[0], found[1], rel_tol=1e-5)


def _drift_apart(histories: list[History], free_to_move: bool) -> bool:
    """Whether the squared size goes on growing to the end, as it does under free diffusion."""
    sizes = np.mean([history.extents for history in histories], axis=0)
    if len(sizes) < 8:
        return False
    quarter = np.ceil(4 * sizes[:, 0] / sizes[-1, 0])
    second, third, last = (
        np.median(sizes[quarter == k, 2 if free_to_move else 1]) for k in (2, 3, 4)
    )
    return bool(last > 1.15 * third > 1.15**2 * second and last > 1.6 * second)


def _observables(
    histories: list[History], frame: int, log_sizes: Array, settled: int, window: int, doubt: Doubt
) -> tuple[list[Mean], list[Mean], Array, Array]:
    frames, _, width = histories[0].averages.shape
    first = LAGS + (-(-max(settled, window + 1) // frame) if frame else 0)
    if frames - first < 8:
        if frame:
            doubt(f"the run is too short for any average under psi^2. {LONGER}")
        unknown = [Mean(np.nan, np.inf, 1.0, 1.0, 1)] * width
        return unknown, unknown, np.zeros((0, width)), np.zeros(0)
    averages = np.array([history.averages for history in histories]).transpose(3, 2, 0, 1)
    first = max(first, *(LAGS + series.settling(component[0]) for component in averages))
    first = min(first, frames - 8)
    ends = frame * np.arange(first + 1, frames + 1) - 1

    def at_lag(lag: int, minus: int | None = None) -> list[Mean]:
        weights = recent_growth(log_sizes, ends, window + max(lag, minus or 0) * frame)
        found = averages[:, lag] - (0 if minus is None else averages[:, minus])
        return [series.mean(component[:, first:], weights) for component in found]

    pure, mixed = at_lag(LAGS), at_lag(0)
    if any(
        mean.stderr > 1e-12 * abs(mean.value)
        and ends.size * len(histories) < INDEPENDENT_STRETCHES * mean.memory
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
    counts = thinning_weights(np.arange(frames))
    kept = np.array([history.kept[np.count_nonzero(counts[:first]) :] for history in histories])
    weights = recent_growth(log_sizes, ends, window + LAGS * frame) * counts[first:]
    weights = np.repeat(weights[:, counts[first:] > 0].ravel(), kept.shape[2])
    return pure, mixed, kept.reshape(-1, width), weights / weights.sum()
