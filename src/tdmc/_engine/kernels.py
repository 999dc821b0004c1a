"""Write what one walker does, by the names of its fields, and get a kernel that does it to many."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdmc._compiler import Value, leaves, new_block, pieces, read, row_input, shared_input
from tdmc._engine.fields import STREAM, Field, Fields
from tdmc._engine.walkers import Walkers
from tdmc._model import CheckedKernel, Model, Recording, State, at_rows
from tdmc._types import Array

NOTHING = Fields({})


class Walker:
    """The walker that a kernel is given, as nodes. `shared` lays out the numbers that are the same
    for all walkers, and given anew with each call."""

    def __init__(self, model: Model, fields: Fields, shared: Fields = NOTHING) -> None:
        self.fields = fields
        self._shared = shared
        self.recording = Recording(model, range(STREAM, STREAM + 4))
        self.graph = self.recording.graph
        self._first_words = self.recording.stream.state

    def __getitem__(self, name: str) -> Any:
        return self._nodes(row_input, self.fields[name])

    def shared(self, name: str) -> Any:
        return self._nodes(shared_input, self._shared[name])

    def _nodes(self, leaf: Any, field: Field) -> Any:
        if not field.shape:
            return leaf(self.graph, field.first)
        return leaves(self.graph, leaf, field.first, field.shape)

    def state(self, t: Value) -> State:
        return State(t, **{name: self[name] for name in ("x", "v", "force") if name in self.fields})

    def kernel(self, changes: Mapping[str, Any]) -> CheckedKernel:
        """The one that stores `changes`, by field, and the stream as far as it has got."""
        outputs: dict[int, Value] = {}
        for name, value in changes.items():
            field = self.fields[name]
            outputs |= at_rows(field.first, pieces(value, self.graph) if field.shape else [value])
        if self.recording.stream.state is not self._first_words:
            outputs |= at_rows(STREAM, self.recording.stream.state)
        return self.recording.kernel(self.fields.size, outputs)


class Readout:
    """A kernel that works out some numbers or arrays for each walker, and changes no field."""

    def __init__(self, walker: Walker, values: Sequence[Any]) -> None:
        self.shapes = [np.shape(value) for value in values]
        self.width = sum(np.size(value) for value in values)
        self._slots = walker.fields.size
        parts = [part for value in values for part in pieces(value, walker.graph)]
        outputs = at_rows(self._slots, parts)
        self.kernel = walker.recording.kernel(self._slots + self.width, outputs)

    @property
    def native(self) -> bool:
        return self.kernel.native

    def for_model(self, model: Model) -> "Readout":
        twin = copy.copy(self)
        twin.kernel = self.kernel.for_model(model)
        return twin

    def __call__(self, walkers: Walkers, *shared: Array) -> Array:
        """A line for each walker, with the values flattened and side by side."""
        work = new_block(walkers.count, self._slots + self.width)
        work[:, : self._slots] = walkers.tiles
        self.kernel.run(work, walkers.count, *shared)
        return read(work, slice(self._slots, None), walkers.count)
