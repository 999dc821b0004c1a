"""Find a kink in the trial function."""

from collections.abc import Callable

import numpy as np

from tdmc._compiler import Value
from tdmc._errors import ModelWarning, attempt
from tdmc._jobs.quantum.doubts import Doubt
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._model import Recording, State
from tdmc._types import Array

LINES = 1024  # to search, each through one walker: they cost little beside the run
HALVINGS = 40  # of a line. They leave 1e-12 of it, which is near the rounding of a state
NOISE = 1e-10  # in a trial function's value, allowing for cancellation
# Over four halvings a second difference falls by 2^8 if the function is smooth, and by 2^4 at a
# kink. The limit lies between them.
JUDGED_HALVINGS = 4
LEAST_FALL = 2**6
VANISHING = 1e-4  # of the function at the walker. Where it is less, the line has met a node


def doubt_a_kink(problem: GuidedDiffusion, states: Array, doubt: Doubt) -> None:
    trial = problem.trial
    walkers = states.reshape(-1, problem.model.size)

    def level_and_sign(recording: Recording, state: State) -> list[Value]:
        local = trial.value(recording, state)
        return [local.level, local.sign]

    # The search may stray to where the function fails, and no walker goes.
    found = attempt(lambda: _kink(problem.evaluator(level_and_sign), walkers, trial.is_log))
    if isinstance(found, np.ndarray):
        doubt(
            f"{trial} or its slope jumps near {found.reshape(problem.model.shape).tolist()}. The "
            "local energy misses what that adds, so the result may be far out. Make it smooth, and "
            "let it fall continuously to 0 at a wall.",
            ModelWarning,
        )


def _kink(trial: Callable[[Array], Array], walkers: Array, is_log: bool) -> Array | None:
    """A state at which `trial` or its slope jumps, if a line through one of the walkers meets one.

    The local energy would miss the delta function there. Each line is halved again and again, about
    its largest second difference. That falls fourfold each time only if the function is smooth.
    """
    centres = walkers[:LINES]
    lines = np.arange(len(centres))
    first_levels, first_signs = trial(centres).T
    is_single_precision = (first_levels.astype(np.float32) == first_levels).all()
    if is_single_precision:
        return None  # too coarse to tell

    def relative_values(points: Array) -> Array:
        """Of psi, over that at each line's walker."""
        levels, signs = trial(np.concatenate(points)).T.reshape(2, len(points), -1)
        if is_log:
            values = signs * first_signs * np.exp(levels - first_levels)
        else:
            values = levels / first_levels
        return np.asarray(np.nan_to_num(values))

    spacings = _reaches(walkers, len(lines))
    bends = np.zeros((HALVINGS, len(lines)))
    heights = np.zeros((HALVINGS, len(lines)))
    for halving in range(HALVINGS):
        spacings = spacings / 2
        points = centres + np.arange(-2, 3)[:, None, None] * spacings
        values = relative_values(points)
        second_differences = np.abs(np.diff(values, 2, axis=0))
        centres = points[1 + second_differences.argmax(axis=0), lines]
        bends[halving] = second_differences.max(axis=0)
        heights[halving] = values.max(axis=0)
    is_rough = _is_rough(bends, heights)
    return centres[np.argmax(is_rough)] if is_rough.any() else None


def _reaches(walkers: Array, count: int) -> Array:
    """Of so many lines, along each axis in turn.

    They have several lengths, since along a long one the curvature can hide a kink.
    """
    turns, axes = np.divmod(np.arange(count), walkers.shape[1])
    return np.asarray(np.diag(walkers.std(axis=0))[axes] / 3.0 ** (turns[:, None] % 4))


def _is_rough(bends: Array, heights: Array) -> Array:
    """For each line, given its largest second difference and largest value at each halving."""
    lines = np.arange(bends.shape[1])
    is_above_noise = bends > NOISE * heights.max(axis=0)
    last = is_above_noise.cumsum(axis=0).argmax(axis=0)
    is_short = last >= 2 * JUDGED_HALVINGS  # a longer line does not yet show the limiting fall
    falls_slowly = bends[last - JUDGED_HALVINGS, lines] < LEAST_FALL * bends[last, lines]
    is_crossed = heights[-1] > VANISHING  # a kink at a node or a wall never is
    return np.asarray(is_short & falls_slowly & is_crossed)
