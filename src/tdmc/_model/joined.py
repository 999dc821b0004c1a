"""A user's function that returns several arrays, seen as one that returns them side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._model.function import ModelFunction
from tdmc._types import Shape


class JoinedFunction(ModelFunction):
    """`results` has the name and the shape of each entry of the tuple that `function` returns."""

    def __init__(
        self, name: str, function: Any, parameters: tuple[str, ...], results: Mapping[str, Shape]
    ) -> None:
        super().__init__(name, function, parameters)
        self.results = dict(results)

    def __call__(self, inputs: Mapping[str, Any], stand_in: Any = None) -> Any:
        parts = super().__call__(inputs, stand_in)
        if isinstance(parts, str):  # the text of the call, for Numba
            return parts
        if not isinstance(parts, tuple) or len(parts) != len(self.results):
            raise InputError(f"{self} must return the tuple ({', '.join(self.results)}).")
        batch = np.shape(inputs["t"]) if self.batched else ()
        for part, (name, shape) in zip(parts, self.results.items(), strict=True):
            if np.shape(part) != batch + shape:
                wanted = f"It must have shape {batch + shape}."
                raise InputError(f"{self} returned shape {np.shape(part)} for {name}. {wanted}")
        return np.concatenate([np.reshape(part, (*batch, -1)) for part in parts], axis=-1)
