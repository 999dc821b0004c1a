"""A free molecule wanders and tumbles while it waits, and that says nothing of its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdmc._dynamics.langevin import Langevin
from tdmc._engine.kernels import Readout
from tdmc._engine.paths import Paths
from tdmc._engine.walkers import Walkers
from tdmc._errors import ModelError
from tdmc._model import Recording, State

TRIES = 8


def distances(x: Any) -> Any:
    """From each atom to the next three. Along a chain they fix the bonds, angles and torsions."""
    gaps = range(1, min(len(x), x.shape[1] + 1))
    return np.concatenate([np.sqrt(np.sum((x[gap:] - x[:-gap]) ** 2, axis=1)) for gap in gaps])


def is_free(problem: Paths, progress: Callable[[Recording, State], dict[str, Any]]) -> bool:
    """Whether the forces and the measures of `progress` are the same far off, and turned about."""
    model, dynamics, rng = problem.model, problem.model.dynamics, np.random.default_rng(0)
    atoms = len(model.shape) == 2 and model.shape[0] > 1 and model.shape[1] in (2, 3)
    if not atoms or not isinstance(dynamics, Langevin):
        return False

    size, axes = np.ptp(model.example, axis=0).max(), model.shape[1]
    near = model.example + 0.02 * size * rng.standard_normal((TRIES, *model.shape))
    turns = np.linalg.qr(rng.standard_normal((TRIES, axes, axes)))[0]
    turns[..., 0] *= np.linalg.det(turns)[:, None]  # no mirror images
    far = near @ turns + 100 * size * rng.standard_normal((TRIES, 1, axes))
    walker = problem.walker()
    at = walker.recording, problem.stepping.state(walker)
    try:
        readout = Readout(walker, [*progress(*at).values(), np.sum(dynamics._force(*at) ** 2)])
        here, there = np.split(readout(Walkers.at(problem.fields, np.concatenate([near, far]))), 2)
    except ModelError:
        return False
    return bool(size and np.allclose(here, there, rtol=1e-6, atol=0))
