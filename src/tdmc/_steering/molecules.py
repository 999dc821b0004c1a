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
from tdmc._types import Array

TRIES = 8  # shapes and turns, since one might have a symmetry of its own
JITTER = 0.02  # of the molecule's size: off the start, where forces may vanish, but not by much
FAR = 100  # times its size, so that a wall or a weak trap shows
TOLERANCE = 1e-6  # relative. It allows for the digits that are lost so far from the origin


def distances(x: Any) -> Any:
    """From each atom to the next three. Along a chain they fix the bonds, angles and torsions."""
    gaps = range(1, min(len(x), x.shape[1] + 1))
    return np.concatenate([np.sqrt(np.sum((x[gap:] - x[:-gap]) ** 2, axis=1)) for gap in gaps])


def is_free(problem: Paths, progress: Callable[[Recording, State], dict[str, Any]]) -> bool:
    """Whether the forces and the measures of `progress` are the same far off, and turned about."""
    model = problem.model
    is_atoms = len(model.shape) == 2 and model.shape[0] > 1 and model.shape[1] in (2, 3)
    if not is_atoms or not isinstance(model.dynamics, Langevin):
        return False
    size = np.ptp(model.example, axis=0).max()
    if not size:
        return False

    walker = problem.walker()
    state = problem.stepping.state(walker)
    states = Walkers.at(problem.fields, _near_and_far(model.example, size))
    try:
        measures = progress(walker.recording, state).values()
        squared_force = np.sum(model.dynamics._force(walker.recording, state) ** 2)
        near, far = np.split(Readout(walker, [*measures, squared_force])(states), 2)
    except ModelError:
        return False
    return bool(np.allclose(near, far, rtol=TOLERANCE, atol=0))


def _near_and_far(atoms: Array, size: float) -> Array:
    """Some shapes close to that of `atoms`, and then the same ones turned and moved far off."""
    rng = np.random.default_rng(0)
    axes = atoms.shape[1]
    near = atoms + JITTER * size * rng.standard_normal((TRIES, *atoms.shape))
    turns = np.linalg.qr(rng.standard_normal((TRIES, axes, axes)))[0]
    turns[..., 0] *= np.linalg.det(turns)[:, None]  # no mirror images
    far = near @ turns + FAR * size * rng.standard_normal((TRIES, 1, axes))
    return np.concatenate([near, far])
