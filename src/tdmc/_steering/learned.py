"""What learning leaves: a table to look at, and a network where the table does not say it all."""

import copy
import pickle
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self, cast

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Value
from tdmc._dynamics.base import Process
from tdmc._errors import InputError
from tdmc._model import Function, ModelFunction, Recording, State
from tdmc._steering.features import MOLECULAR, Progress, describe, of_progress, record_progress
from tdmc._steering.margins import margins_at
from tdmc._steering.network import Network, is_time
from tdmc._steering.table import Importance, interpolate
from tdmc._types import Array


def is_tabular(network: Network, along: Sequence[str]) -> bool:
    """Whether the time and the features in `along` are all that the network reads."""
    return all(name in along or is_time(name) for name in network.inputs)


class LearnedImportance(Importance):
    """A network on the whole state. Its table sums it up along the features in `_along`."""

    _stored = (*Importance._stored, "_along", "_network", "_horizon")

    def __init__(
        self,
        coordinate: Function | None,
        values: ArrayLike,
        *,
        axes: Sequence[ArrayLike],
        times: ArrayLike | None,
        _along: tuple[str, ...],
        _network: Network,
        _horizon: float | None,
    ) -> None:
        super().__init__(coordinate, values, axes=axes, times=times)
        self._along = _along
        self._network = _network
        self._horizon = _horizon
        # The event whose margins the network reads. A file does not keep it: see `_for`.
        self._model: Process | None = None
        self._sets: Mapping[str, ModelFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A result must pickle even though the event is a lambda, or cannot be sent at all."""
        try:
            event = cloudpickle.dumps((self._model, self._sets))
        except Exception:
            event = pickle.dumps((None, {}))
        return vars(self) | {"_model": event, "_sets": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._model, self._sets = pickle.loads(state["_model"])

    def _for(self, model: Process, sets: Mapping[str, ModelFunction]) -> Self:
        if self._sets:
            return self
        twin = copy.copy(self)
        twin._model = model
        twin._sets = sets
        return twin

    def _numbers(self) -> list[Array]:
        return [*self._network.layers, self._network.means, self._network.spreads]

    @property
    def _labels(self) -> tuple[str, ...]:
        return self._along

    @property
    def _has_coordinates(self) -> bool:
        return self._along[0].startswith("coordinate")

    def _record(self, recording: Recording, state: State, wanted: Value) -> Value:
        coordinate = self._function if self._has_coordinates else None
        progress = partial(
            record_progress, recording, coordinate=coordinate, sets=self._sets, wanted=wanted
        )
        return self._log_importance(state, progress, cast(Process, recording.model).dynamics.dt)

    def __call__(self, x: Any, t: Any = 0.0) -> Any:
        """The log-importance of one state."""
        x = np.asanyarray(x) if isinstance(x, list | tuple) else x
        coordinates = self._coordinates(x, t) if self._has_coordinates else []
        margins = margins_at(self._model, self._sets, x, t) if self._model else {}
        return self._log_importance(State(t, x), lambda _: of_progress(coordinates, margins), 0.0)

    def _log_importance(self, state: State, progress: Progress, dt: float) -> Value:
        """The network's. If it needs velocities or an event that are not at hand, the table's."""
        tumbles = any(name.startswith(MOLECULAR) for name in self._network.inputs)
        found = describe(state, self._horizon, progress, tumbles=tumbles, dt=dt)
        if found.keys() >= set(self._network.inputs):
            return self._network.record(found)
        if not found.keys() >= set(self._along):
            raise InputError(
                f"This Importance needs the {self._along[0]}, and so the event that it was learned "
                "for. Pass it as log_importance along with that event, or use .at()."
            )
        point = self._point([found[name] for name in self._along], state.t)
        return interpolate(self._table.near, self._grid, point)
