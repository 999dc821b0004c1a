"""All that the engine knows of an importance function that is not the user's own code."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from tdmc._compiler import Array, Value
from tdmc._dynamics.base import Process
from tdmc._model import ModelFunction, Recording, State


class Steering(ABC):
    _stored: tuple[str, ...]  # the attributes that a file keeps

    @abstractmethod
    def __call__(self, x: Any, t: Any = 0.0) -> Any:
        """The log-importance of one state."""

    @abstractmethod
    def _record(self, recording: Recording, state: State, wanted: Value) -> Value:
        """The log-importance, in a kernel."""

    @abstractmethod
    def _numbers(self) -> list[Array]:
        """What tells it from any other. The first changes with every fit."""

    def _for(self, model: Process, sets: Mapping[str, ModelFunction]) -> Self:
        """The same function, ready to steer towards the event that `sets` describe."""
        return self
