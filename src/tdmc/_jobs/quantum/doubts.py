"""The signs that a ground state cannot be trusted, and what would remove each."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._advice import about, any_of
from tdmc._errors import AccuracyWarning, BiasWarning, ConvergenceWarning, ModelWarning, attempt
from tdmc._jobs.quantum.records import History
from tdmc._jobs.quantum.replica import Replica
from tdmc._statistics import series
from tdmc._types import Array

Doubt = Callable[[str, type[AccuracyWarning]], None]

ROUNDING = 1e-12  # a smaller relative error is mere rounding, as under an exact trial function
INDEPENDENT_STRETCHES = 40  # a run with fewer cannot judge its own error
FEWEST_MEMORIES = 5  # in each replica. A shorter series hides how long its memory is
LEAST_LONGER = 4  # times the duration, to advise: that halves the error
STUCK = 50  # rejections in a row, which bad luck alone does not bring
MOST_REJECTED = 0.1  # of the moves. Beyond it the step is too long to follow the drift
HOLE_DEPTH = 5  # spreads of the local energy: further than a settled mean can stray
FEWEST_EXTENTS = 8  # two for each quarter of the run
# Free diffusion makes the squared size 5/3 and then 7/5 times as large, from each of the last three
# quarters of a run to the next. A bound system's stays as it is. These lie between the two.
GROWTH_IN_A_QUARTER = 1.15
GROWTH_IN_A_HALF = 1.6


def spelt(steps: Iterable[float]) -> str:
    """As an option that can be pasted into a call."""
    return f"dt=[{', '.join(f'{step:.3g}' for step in steps)}]"


@dataclass(frozen=True)
class DoubtsAtStep:
    """Raises the doubts about replicas that have run for `duration` at the time step `dt`."""

    doubt: Doubt
    dt: float
    duration: float
    finished: bool  # if not, the budget is at fault, and not the duration that was asked for

    def __call__(self, text: str, kind: type[AccuracyWarning]) -> None:
        self.doubt(f"At dt={self.dt:g} {text}", kind)

    def longer(self, shortfall: float = 1) -> str:
        """A remedy. It doubles the `shortfall`, since a short run underrates its own memory."""
        needed = about(self.duration * max(2 * shortfall, LEAST_LONGER))
        if self.finished:
            return f"use a longer duration={needed}"
        return f"let it run to a time of {needed}"

    def too_short(self, text: str, shortfall: float = 1) -> None:
        self(f"{text}. {any_of(self.longer(shortfall))}", ConvergenceWarning)


def doubt_the_length(trace: Array, memory: float, doubts: DoubtsAtStep) -> None:
    """`trace` has a line of energies for each replica, and `memory` is in steps."""
    stretches = trace.size / memory
    shortfall = max(INDEPENDENT_STRETCHES / stretches, FEWEST_MEMORIES * memory / trace.shape[1])
    if shortfall > 1:
        held = f"it holds about {stretches:.0f} independent stretches"
        doubts.too_short(f"the run is too short to trust its error bar: {held}", shortfall)
    elif series.drifts(trace):
        doubts.too_short("the run is too short: the energy is still drifting")


def doubt_the_population(
    replicas: Sequence[Replica], window: int, wanted: int, doubts: DoubtsAtStep
) -> None:
    """The correction for a finite population looked back a `window` of the `wanted` steps."""
    if window >= wanted / 2:
        return
    # The variance of its weights, which limits the window, goes as the window over the walkers.
    # In many dimensions it falls more slowly, so this is a lower bound.
    factor = 2 * wanted / max(window, 1)
    walkers = sum(replica.population.target for replica in replicas)
    advice = any_of(
        f"use at least walkers={about(factor * walkers)} with replicas={len(replicas)}",
        "use replicas=1" if len(replicas) >= factor else None,
        "improve the trial function" if replicas[0].problem.guided else "give a trial function",
    )
    doubts(f"the population is too small for its bias to be corrected. {advice}", BiasWarning)


def doubt_sticking(replicas: Sequence[Replica], rejected: float, doubts: DoubtsAtStep) -> None:
    """`rejected` is the share of the moves that were."""
    oldest = max(replica.oldest for replica in replicas)
    if oldest < STUCK and rejected <= MOST_REJECTED:
        return
    # Rejections grow about as dt ** 1.5.
    shorter = doubts.dt / 2 / max(rejected / MOST_REJECTED, 1) ** (2 / 3)
    doubts(
        f"walkers stick: {rejected:.1%} of moves are rejected, up to {oldest:.0f} in a row. "
        f"Use a smaller dt, of {about(shorter)} or less, or a smoother trial function.",
        BiasWarning,
    )


def doubt_the_binding(replica: Replica, histories: Sequence[History], doubts: DoubtsAtStep) -> None:
    """Doubt it if the walkers' squared size goes on growing to the end, as in free diffusion."""
    extents = np.mean([history.extents for history in histories], axis=0)
    if len(extents) < FEWEST_EXTENTS:
        return
    steps, from_the_start, from_their_centre = extents.T
    sizes = from_their_centre if _is_free_to_move(replica) else from_the_start
    quarters = np.ceil(4 * steps / steps[-1])
    second, third, last = (np.median(sizes[quarters == k]) for k in (2, 3, 4))
    grows_steadily = last > GROWTH_IN_A_QUARTER * third > GROWTH_IN_A_QUARTER**2 * second
    if grows_steadily and last > GROWTH_IN_A_HALF * second:
        doubts(
            "the walkers keep drifting apart, so the system may be unbound or dissociating. "
            f"If it is bound, {doubts.longer()}. In a periodic potential this is harmless.",
            ModelWarning,
        )


def _is_free_to_move(replica: Replica) -> bool:
    """Whether the potential ignores a shift of all rows, so that the centre may wander off."""
    problem = replica.problem
    if not problem.model.shape or problem.model.shape[0] < 2:
        return False
    state = replica.states()[0]
    shifted = state + 0.1 * np.ptp(state)
    found = attempt(lambda: problem.potentials(np.array([state, shifted])))
    return isinstance(found, np.ndarray) and math.isclose(found[0], found[1], rel_tol=1e-5)


def fell_into_a_hole(history: History, dt: float) -> bool:
    """It shows as a fall of the energy far beyond its spread, once it had stopped falling.

    So the final energy is set against each of a series of stretches, from a step to twice that.
    """
    kept_steps = history.kept_steps
    length = len(history.energies)

    def levels(low: int, high: int) -> Array:
        return np.asarray(history.levels[slice(*np.searchsorted(kept_steps, [low, high]))].T)

    last_energies, _ = levels(length * 19 // 20, length)
    final = np.median(last_energies)
    first = 8
    while 2 * first < length:
        energies, spreads = levels(first, 2 * first)
        early, late = map(np.median, np.array_split(energies, 2))
        spread = np.median(spreads)
        had_time_to_fall = first * dt * spread > 0.5  # the weights act in a time of 1 / spread
        is_level = had_time_to_fall and abs(late - early) < spread / 4
        is_rising = late - early > spread / 8
        if (is_level or is_rising) and late - final > HOLE_DEPTH * spread:
            return True
        first = first * 3 // 2
    return False
