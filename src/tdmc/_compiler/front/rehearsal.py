"""Draws that a trace and NumPy can both be given, to check the one against the other."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdmc._compiler import flat
from tdmc._compiler.flat import Flat
from tdmc._compiler.front.arrays import is_symbolic
from tdmc._compiler.front.draws import Stream
from tdmc._compiler.graph import Graph, Value


class MadeUp(Stream):
    """Draws that are plain arithmetic on a count, so that NumPy can be given the very same.

    Each is possible and depends on every parameter. Its law does not matter.
    """

    FORMULAS: dict[str, Callable[..., Value]] = {  # noqa: RUF012
        "uniform": lambda u: u,
        "exponential": lambda u: 2 * u,
        "normal": lambda u: 4 * u - 2,
        "gamma_draw": lambda u, shape: 2 * u * shape,
        "poisson_draw": lambda u, mean: np.floor(2 * u * mean + u),
        "binomial_draw": lambda u, n, p: np.floor(n * p + u),
    }

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph, [1.0])

    def draws(self, op: str, count: int, parameters: Sequence[Flat]) -> Flat:
        def draw(number: Value, *values: Value) -> Value:
            return self.FORMULAS[op]((first + number) ** 2 * 0.6180339887498949 % 1, *values)

        (first,), self.state = self.state, (self.state[0] + count,)
        if count > flat.SHORT and not is_symbolic([first, *parameters]):
            return np.asarray(draw(np.arange(count), *parameters))
        return flat.each(draw, np.arange(float(count)), *parameters)


class Rehearsal:
    """Stands in for a NumPy Generator, and gives the draws of `MadeUp`."""

    def __init__(self) -> None:
        self._made_up, self._real = MadeUp(Graph()).generator(), np.random.default_rng(0)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return np.random.Generator  # SciPy asks

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def draw(*args: Any, **options: Any) -> Any:
            if name == "shuffle":
                return self._made_up.shuffle(*args)
            like = getattr(self._real, name)(*args, **options)
            found = np.asarray(getattr(self._made_up, name)(*args, **options))
            for requirement in self._made_up._stream.graph.requirements:
                raise ValueError(requirement.problem)  # where NumPy only warns
            return found.astype(like.dtype) if isinstance(like, np.ndarray) else type(like)(found)

        return draw
