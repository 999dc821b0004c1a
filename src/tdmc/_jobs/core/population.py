"""One replica of a user's algorithm, and the view of it that a selection in Python is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._engine import population as engine
from tdmc._engine.loop import apply_once
from tdmc._engine.stages import Stage
from tdmc._engine.tally import DONE, EXTINCT, LOG_SCALE
from tdmc._errors import InputError, ModelError
from tdmc._jobs.core.algorithm import Algorithm
from tdmc._model import ModelFunction
from tdmc._types import Array, Shape


@dataclass
class Replica:
    problem: Algorithm
    walkers: engine.Population
    shared: Array
    stopped: bool = False

    def state(self) -> dict[str, Array]:
        own = {"shared": self.shared.copy(), "stopped": np.array(int(self.stopped))}
        return self.walkers.state() | own

    def copy(self) -> "Replica":
        return Replica(self.problem, self.walkers.copy(), self.shared.copy(), self.stopped)

    def is_like(self, other: "Replica") -> bool:
        pairs = zip(self.state().values(), other.state().values(), strict=True)
        return all(mine.tobytes() == theirs.tobytes() for mine, theirs in pairs)

    @property
    def has_ended(self) -> bool:
        return self.stopped or not self.walkers.count


class Population:
    """The walkers of one replica, as a `Select` sees them.

    `population[name]` is a field, with the walkers along its first axis, or a shared number. What
    it gives is read-only: to change it, assign to `population[name]`. `len` counts the walkers.
    """

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._problem = replica.problem
        self._walkers = replica.walkers
        self._has_moved = False

    def __len__(self) -> int:
        return self._walkers.count

    def __getitem__(self, name: str) -> Any:
        problem = self._problem
        if name in problem.shared:
            field = problem.shared_layout[name]
            values = self._replica.shared[field.slots].reshape(field.shape).copy()
        elif name == "t":
            values = problem.times(self._walkers)
        else:
            values = self._walkers[self._field(name)]
        return _read_only(problem.model.typed(values) if name == "x" else values)[()]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        problem = self._problem
        if name in problem.shared:
            field = problem.shared_layout[name]
            self._replica.shared[field.slots] = _spread(name, values, field.shape).ravel()
            return
        values = _spread(name, values, (len(self), *problem.fields[self._field(name)].shape))
        if name in ("x", "v") and not np.isfinite(values).all():
            raise InputError(f"The new values of {name} must be finite.")
        self._walkers[name] = values
        self._has_moved |= name == "x"

    def _field(self, name: str) -> str:
        if name not in self._problem.settable:
            known = ", ".join([*self._problem.settable, *self._problem.shared])
            raise InputError(f"{name!r} is none of the fields and shared numbers: {known}.")
        return name

    @property
    def round(self) -> int:
        """The number of the present round, from 0."""
        return self._walkers.round

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that follow from the run's seed."""
        return self._walkers.generator()

    @property
    def log_weights(self) -> Array:
        """The log of each walker's weight. At the start, the weights add up to 1."""
        return _read_only(self._walkers.log_weights())

    @log_weights.setter
    def log_weights(self, values: ArrayLike) -> None:
        logs = _spread("log_weights", values, (len(self),))
        if (logs == np.inf).any():
            raise InputError("log_weights may hold -inf, which removes a walker, but not +inf.")
        self._walkers["log_weight"] = logs - self._walkers.tally[LOG_SCALE]

    def resample(self, parents: ArrayLike, log_weights: ArrayLike) -> None:
        """Replace the walkers by a copy of each of `parents`, which are places in the population.

        The copies have their parents' fields, random numbers of their own, and these log-weights.
        """
        places = np.asarray(parents)
        if places.ndim != 1 or (places.size and places.dtype.kind not in "iu"):
            raise InputError(
                f"parents must be a list of whole numbers, and not {places.dtype} of shape "
                f"{places.shape}. np.flatnonzero turns a mask into places."
            )
        if places.size and not 0 <= places.min() <= places.max() < len(self):
            raise InputError(f"parents must lie from 0 to {len(self) - 1}.")
        self._walkers.resample(places.astype(np.int64))
        self.log_weights = log_weights

    def stop(self) -> None:
        """End this replica once the present round is complete."""
        self._replica.stopped = True


def _read_only(values: Array) -> Array:
    """It is a copy, so a change in place would be lost without a word."""
    values.flags.writeable = False
    return values


def _spread(name: str, values: ArrayLike, shape: Shape) -> Array:
    try:
        array = np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} needs numbers of shape {shape}, not {values!r:.80}.") from None
    if np.isnan(array).any():
        raise InputError(f"The new values of {name} hold nan.")
    return array


class Selecting(Stage):
    """`refresh` brings up to date what the dynamics keeps, if the function has set `x`."""

    def __init__(self, function: ModelFunction, replica: Replica, refresh: Sequence[Stage]) -> None:
        self._function = function
        self._replica = replica
        self._refresh = refresh

    def apply(self, population: engine.Population, shared: Array, record: Array) -> int:
        twin = self._replica.copy() if population.round == 0 else None
        view = self._select(self._replica)
        if twin is not None:
            self._select(twin)
            self._require_alike(twin)
        for stage in self._refresh if view._has_moved else ():
            apply_once(population, stage, shared=shared)
        return DONE if population.count else EXTINCT

    def _select(self, replica: Replica) -> Population:
        view = Population(replica)
        try:
            returned = self._function({"population": view})
        except Exception as error:
            error.add_note(f"Raised by {self._function} in round {view.round}.")
            raise
        if returned is not None:
            raise InputError(
                f"{self._function} returned something, which would be lost. It must change the "
                "population that it is given, as with population.resample."
            )
        return view

    def _require_alike(self, twin: Replica) -> None:
        if not self._replica.is_like(twin):
            raise ModelError(
                f"{self._function} did different things to two copies of one population, so it "
                "keeps a state or draws from a generator of its own. Draw from population.rng, "
                "look data up by population.round, and remember things in shared numbers."
            )
