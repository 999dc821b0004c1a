"""Find what is not smooth: a wall in the potential, or a kink in the trial function."""

from collections.abc import Callable, Sequence

import numpy as np

from tdmc._compiler import Array
from tdmc._jobs.quantum.analysis import Analysis, Doubt
from tdmc._jobs.quantum.diffusion import GuidedDiffusion
from tdmc._jobs.quantum.replica import Replica
from tdmc._model import attempt
from tdmc._statistics import Fit, Mean

# Powers of dt in the error: of a drift, of a smooth potential's splitting, and of a hard wall.
GUIDED, SMOOTH, WALLED = (1, 2), (2, 4), (0.5, 1)
LINES, HALVINGS = 1024, 40
NOISE = 1e-10  # in a trial function's value, allowing for cancellation


def error_powers(analyses: Sequence[Analysis], doubt: Doubt) -> tuple[float, float]:
    """For free diffusion, judged by how the gap between its two estimates of the energy grows.

    Under a smooth potential the gap grows as dt^2. At a wall it is the steady flux into the wall,
    and it falls if the steps are long enough to leap the wall. At a singular well it is negative.
    """
    if analyses[-1].gap < -analyses[-1].energy.stderr and analyses[-1].cutoff_effect < 0:
        doubt(
            "The potential has a singular or very narrow well, so the extrapolation cannot be "
            "trusted. Give a trial function with the right cusps, or use smaller time steps."
        )
        return GUIDED
    gaps = np.abs([found.gap for found in analyses])
    if not gaps[0] > analyses[0].energy.stderr:
        return SMOOTH
    exponents = np.diff(np.log(gaps)) / np.diff(np.log([found.dt for found in analyses]))
    if exponents[0] > 1.3:
        return SMOOTH
    if exponents[0] > 0.5 or exponents.min() < -0.2:
        doubt(
            "The potential has a wall or a core that these steps are too long to resolve, so the "
            "extrapolation cannot be trusted. Use smaller time steps, or a trial function."
        )
    return WALLED


def disputed(first: Mean, fit: Fit, rival: Fit) -> bool:
    """Whether a smooth potential's fit is further from one in dt and dt^2 than from the `first`.

    Three steps fit any curve, and under a thin barrier the error is more like dt than dt^2.
    """
    dispute, correction = abs(fit.value - rival.value), abs(fit.value - first.value)
    return tuple(fit.powers[1:]) == SMOOTH and dispute > max(correction, 4 * rival.stderr)


def doubt_a_kink(replica: Replica, doubt: Doubt) -> None:
    problem = replica.problem
    if not isinstance(problem, GuidedDiffusion):
        return
    walkers, trial = replica.positions().reshape(-1, problem.model.size), problem.trial
    # The search may stray to where the function fails, and no walker goes.
    found = attempt(lambda: _kink(problem.evaluator(trial), walkers))
    if isinstance(found, np.ndarray):
        doubt(
            f"{trial} or its slope jumps near {found.reshape(problem.model.shape).tolist()}. The "
            "local energy misses what that adds, so the result may be far out. Make it smooth, and "
            "let it fall continuously to 0 at a wall."
        )


def _kink(trial: Callable[[Array], Array], walkers: Array) -> Array | None:
    """A state at which `trial` or its slope jumps, if a line through one of the walkers meets one.

    The local energy would miss the delta function there. Each line is halved again and again, about
    its largest second difference. That falls fourfold each time only if the function is smooth.
    """
    centres, lines = walkers[:LINES], np.arange(len(walkers[:LINES]))
    # The lines have several lengths, since along a long one the curvature can hide a kink.
    turns, axes = np.divmod(lines, walkers.shape[1])
    reach = np.diag(walkers.std(axis=0))[axes] / 3.0 ** (turns[:, None] % 4)
    first = trial(centres)
    if (first.astype(np.float32) == first).all():
        return None  # too coarse to tell
    bends, heights = np.zeros((HALVINGS, len(lines))), np.zeros((HALVINGS, len(lines)))
    for level in range(HALVINGS):
        reach = reach / 2
        points = centres + np.arange(-2, 3)[:, None, None] * reach
        values = np.nan_to_num(trial(np.concatenate(points)).reshape(5, -1) / first)
        second = np.abs(np.diff(values, 2, axis=0))
        centres = points[1 + second.argmax(axis=0), lines]
        bends[level], heights[level] = second.max(axis=0), values.max(axis=0)
    last = (bends > NOISE * heights.max(axis=0)).cumsum(axis=0).argmax(axis=0)  # above the noise
    rough = (last >= 8) & (bends[last - 4, lines] < 2**6 * bends[last, lines])
    rough &= heights[-1] > 1e-4  # a kink at a node or a wall is never crossed
    return centres[np.argmax(rough)] if rough.any() else None
