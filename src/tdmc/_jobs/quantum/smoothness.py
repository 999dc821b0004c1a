"""Find a kink in the trial function."""

from collections.abc import Callable

import numpy as np

from tdmc._compiler import Array
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._model import attempt

LINES, HALVINGS = 1024, 40
NOISE = 1e-10  # in a trial function's value, allowing for cancellation


def doubt_a_kink(problem: GuidedDiffusion, states: Array, doubt: Callable[[str], None]) -> None:
    walkers, trial = states.reshape(-1, problem.model.size), problem.trial
    # The search may stray to where the function fails, and no walker goes.
    found = attempt(
        lambda: _kink(
            problem.evaluator(lambda *at: list(trial.value(*at)[:2])), walkers, trial.is_log
        )
    )
    if isinstance(found, np.ndarray):
        doubt(
            f"{trial} or its slope jumps near {found.reshape(problem.model.shape).tolist()}. The "
            "local energy misses what that adds, so the result may be far out. Make it smooth, and "
            "let it fall continuously to 0 at a wall."
        )


def _kink(trial: Callable[[Array], Array], walkers: Array, is_log: bool) -> Array | None:
    """A state at which `trial` or its slope jumps, if a line through one of the walkers meets one.

    The local energy would miss the delta function there. Each line is halved again and again, about
    its largest second difference. That falls fourfold each time only if the function is smooth.
    """
    centres, lines = walkers[:LINES], np.arange(len(walkers[:LINES]))
    # The lines have several lengths, since along a long one the curvature can hide a kink.
    turns, axes = np.divmod(lines, walkers.shape[1])
    reach = np.diag(walkers.std(axis=0))[axes] / 3.0 ** (turns[:, None] % 4)
    first, sign = trial(centres).T
    if (first.astype(np.float32) == first).all():
        return None  # too coarse to tell
    bends, heights = np.zeros((HALVINGS, len(lines))), np.zeros((HALVINGS, len(lines)))
    for level in range(HALVINGS):
        reach = reach / 2
        points = centres + np.arange(-2, 3)[:, None, None] * reach
        levels, signs = trial(np.concatenate(points)).T.reshape(2, 5, -1)
        values = np.nan_to_num(signs * sign * np.exp(levels - first) if is_log else levels / first)
        second = np.abs(np.diff(values, 2, axis=0))
        centres = points[1 + second.argmax(axis=0), lines]
        bends[level], heights[level] = second.max(axis=0), values.max(axis=0)
    last = (bends > NOISE * heights.max(axis=0)).cumsum(axis=0).argmax(axis=0)  # above the noise
    rough = (last >= 8) & (bends[last - 4, lines] < 2**6 * bends[last, lines])
    rough &= heights[-1] > 1e-4  # a kink at a node or a wall is never crossed
    return centres[np.argmax(rough)] if rough.any() else None
