"""What the adapters share: an outside engine that works on one walker at a time."""

import hashlib
import importlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, call_out, flat, flat_of, from_flat
from tdmc._dynamics.base import Dynamics
from tdmc._errors import Error, InputError, positive, whole
from tdmc._model import NOT_FINITE, Batched, Recording, State, fault, place, reseed

# An engine holds one walker's state, and an executor's threads may share an adapter.
ENGINE = threading.RLock()
SEED_WORDS = 3

Move = Callable[[Array, float, np.random.Generator], Sequence[Array]]


def require(package: str) -> Any:
    """An optional package, whose extra has the same name."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise Error(
            f"This adapter needs {package}, which cannot be imported ({error}). "
            f"Install it with: pip install 'ticketed-dmc[{package}]'"
        ) from error


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _check_shape(who: object, shape: tuple[int, ...], particles: int) -> None:
    if shape != (particles, 3):
        raise InputError(
            f"{type(who).__name__} needs positions of shape {(particles, 3)}, not {shape}. "
            "Give start a row for each particle."
        )


class ExternalDynamics(Dynamics):
    """Inertial Langevin dynamics, with noise from each walker's own stream.

    A subclass sets `_spread`, the standard deviation of each particle's Maxwell velocity, with a
    row for each. Its methods take and give the arrays that the dynamics `carries`.
    """

    _is_outside = True
    _spread: Array

    def __init__(self, temperature: float, friction: float, dt: float, substeps: int) -> None:
        super().__init__(dt)
        self.temperature = positive("temperature", temperature, or_zero=True)
        self.friction = positive("friction", friction, or_zero=True)
        self.substeps = whole("substeps", substeps)

    @abstractmethod
    def _launch(self, x: Array, v: Array) -> Sequence[Array]:
        """A starting walker, given velocities that know nothing of the constraints."""

    @abstractmethod
    def _move(self, walker: Array, dt: float, rng: np.random.Generator) -> Sequence[Array]:
        """One walker a time `dt` later. If the engine blows up, the result is not finite."""

    def _settings(self) -> dict[str, Any]:
        names = "dt", "substeps", "temperature", "friction"
        return {"dynamics": type(self).__name__} | {name: getattr(self, name) for name in names}

    def _begin(self, recording: Recording, state: State) -> State:
        _check_shape(self, recording.model.shape, len(self._spread))
        arrays = self._call_out(recording, self._start, state.t, 0.0, [state.x])
        return State(state.t, **arrays)

    def _advance(self, recording: Recording, state: State, dt: Value, end: Value) -> State:
        walker = [getattr(state, name) for name in self._carries]
        return State(end, **self._call_out(recording, self._step, state.t, dt, walker))

    def _start(self, walker: Array, dt: float, rng: np.random.Generator) -> Sequence[Array]:
        return self._launch(walker[0], self._spread * rng.standard_normal(walker[0].shape))

    def _step(self, walker: Array, dt: float, rng: np.random.Generator) -> Sequence[Array]:
        return self._move(walker, dt, rng) if dt else list(walker)

    def _call_out(
        self, recording: Recording, move: Move, t: Value, dt: Value, arrays: Sequence[Any]
    ) -> dict[str, Any]:
        args = [flat.line([t, dt, *recording.stream.words(SEED_WORDS)]), *map(flat_of, arrays)]
        size = len(self._carries) * recording.model.size
        results = call_out(recording.graph, partial(self._each, move), args, size)
        parts = from_flat(
            recording.graph,
            flat.take(results, np.arange(size)),
            (len(self._carries), size // len(self._carries) // 3, 3),
        )
        return dict(zip(self._carries, parts, strict=True))

    def _each(self, move: Move, table: Array) -> Array:
        shape, name = (len(self._spread), 3), type(self).__name__
        times, spans = table[:, :2].T.tolist()
        seeds = table[:, 2 : 2 + SEED_WORDS].copy().view(np.uint64)
        walkers = np.ascontiguousarray(table[:, 2 + SEED_WORDS :]).reshape(len(table), -1, *shape)
        results = np.full((len(table), len(self._carries), *shape), np.nan)
        rng = np.random.Generator(np.random.SFC64(0))
        with ENGINE, np.errstate(all="ignore"):
            # A state that is broken already is reported by the kernel, with its cause.
            for k in np.flatnonzero(np.isfinite(walkers).all(axis=(1, 2, 3))).tolist():
                try:
                    results[k] = move(walkers[k], spans[k], reseed(rng, seeds[k]))
                except Exception as error:
                    error.add_note(f"Raised by {name} {place(times[k], walkers[k, 0])}.")
                    raise
                if not np.isfinite(results[k]).all():
                    cure = "Use more substeps or a smaller dt, and look for atoms that overlap"
                    raise fault(name, NOT_FINITE, times[k], walkers[k, 0].copy(), cure)
        return results.reshape(len(table), -1)


class ExternalPotential(Batched, ABC):
    """A batched function from positions in bohr to energies in hartree."""

    def __init__(self, particles: int) -> None:
        self.function, self._particles = self._energies, particles

    @abstractmethod
    def _energy(self, x: Array) -> float:
        """Of one walker, in atomic units."""

    def _energies(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float)
        _check_shape(self, x.shape[1:], self._particles)
        with ENGINE:
            return np.array([self._energy(walker) for walker in x])
