"""Run a user's function as plain NumPy on a few example states, to learn what tracing cannot."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tdmc._compiler import Array, Graph, Node, Value, pieces
from tdmc._compiler.interpreter import ImpatientError, interpret
from tdmc._errors import ModelError
from tdmc._model.function import ModelFunction, fault
from tdmc._model.identity import condensed, numbers_in
from tdmc._model.model import Model, attempt
from tdmc._model.purity import asks_for_entropy, moves_a_generator
from tdmc._model.slow_path import Inputs, Shape, Shapes, SlowCall

Slow = TypeVar("Slow", bound=SlowCall)


class Probe:
    """`shapes` are those of the function's arguments, by name."""

    def __init__(self, model: Model, function: ModelFunction, shapes: Shapes) -> None:
        self.model, self.function, self.shapes = model, function, shapes
        examples = {"y": model.observation, "inputs": model.inputs}
        self.data = {name: value for name, value in examples.items() if value is not None}
        self.states = [name for name in ("x", "y") if name in shapes and name not in self.data]
        self.draws = "rng" in function.needs
        self.parameters: Any = model.parameters

    def of(self, model: Model) -> "Probe":
        return Probe(model, model.bound(self.function, velocities="v" in self.shapes), self.shapes)

    def slow(self, kind: type[Slow], shape: Shape) -> Slow:
        shapes = dict(self.shapes)
        if "params" in self.function.needs:
            shapes["params"] = self.parameters.line.shape
        return kind(self.function, shapes, self.states, self.model.dtype, shape, self.parameters)

    def example(self, shift: float = 0.0) -> Inputs:
        """The start, or with a `shift` a state of no special symmetry."""
        inputs: Inputs = {}
        for k, (name, shape) in enumerate(self.shapes.items()):
            value = self.data.get(name, np.zeros(shape))
            value = self.model.example if name in self.states else value
            value = np.array(self.model.usual_step) if name == "dt" else value
            if shift:
                ripple = shift * np.sin(np.arange(math.prod(shape)) + k + 1.0).reshape(shape) ** 2
                if value.dtype.kind == "f":
                    value = value + ripple * (np.abs(value).max() or 1)
                else:
                    value = value + (ripple > shift / 2)
            inputs[name] = np.array(value)[()]
        return inputs

    def _run(
        self, inputs: Inputs, copies: int = 2, seed: int = 0, *, rehearsing: bool = False
    ) -> Array:
        """The function's results for some copies of one walker."""
        copies = copies if self.function.batched else 1
        batch = {name: np.stack([inputs[name]] * copies) for name in self.shapes}
        seeds = self._words(seed)
        slow = self.slow(SlowCall, ())
        slow.rehearsing = rehearsing
        with np.errstate(all="ignore"):
            return slow.call(batch, np.tile(seeds, (copies, 1)), None)

    def _words(self, seed: int) -> Array:
        return np.random.SeedSequence(seed).generate_state(3, np.uint64)[: 3 * self.draws]

    def result(self, shift: float = 0.0) -> Array:
        return np.asarray(self._run(self.example(shift))[0])

    def error(self, problem: str, cure: str) -> ModelError:
        return fault(self.function, problem, 0.0, self.example().get("x"), cure)

    def refuse_a_shared_draw(self) -> None:
        first, second = (attempt(partial(self._run, self.example(), 64, seed)) for seed in (0, 1))
        runs = [run for run in (first, second) if isinstance(run, np.ndarray)]
        if len(runs) == 2 and (first != second).any() and all((r == r[0]).all() for r in runs):
            cure = "Draw one for each walker, as with rng.normal(size=x.shape)"
            raise self.error("gives all walkers the same draw", cure)

    def own_generator(self) -> ModelError:
        return self.error(
            "draws from its own random generator, or keeps a state of its own,",
            "Draw only from the `rng` given to Markov's step(x, rng) or to start(rng), so that "
            "each walker gets fresh numbers and a seed fixes the result",
        )

    def run_both_ways(self, trace: Callable[[], Any]) -> tuple[Any, Any]:
        """What tracing and NumPy each give or raise. A function that is not pure is refused."""
        outcomes: list[Any] = []

        def both() -> None:
            outcomes[:] = attempt(trace), attempt(self.result)

        if moves_a_generator(self.function.function, both):
            raise self.own_generator()
        traced, ran = outcomes
        if isinstance(ran, np.ndarray):
            unseeded, again = asks_for_entropy(lambda: attempt(self.result)), attempt(self.result)
            if unseeded or (isinstance(again, np.ndarray) and not _close(ran, again, 1e-12)):
                raise self.own_generator()
        return traced, ran

    def agrees(
        self, graph: Graph, args: Mapping[str, list[Node]], traced: Any, valid: Value, shift: float
    ) -> bool:
        """Whether NumPy gives what a trace does, with made-up draws. `valid`: it raises nothing."""
        inputs, known = self.example(shift), dict[int, Any]()
        for name, nodes in args.items():
            parts = np.split(np.ravel(inputs[name]).astype(float), len(nodes))
            known |= {node.id: part.squeeze()[()] for node, part in zip(nodes, parts, strict=True)}
        for node in graph.nodes.values():
            if node.op == "parameter":
                known[node.id] = self.parameters.line[node.detail :][: node.size].squeeze()[()]
        try:
            found, largest = interpret([valid, *pieces(traced, graph)], known)
        except ImpatientError:
            return True  # and NumPy might never finish
        expected = attempt(lambda: np.asarray(self._run(inputs, rehearsing=True)[0]))
        if isinstance(expected, Exception):
            return True  # the walkers may never come here
        if self.model.dtype.kind == expected.dtype.kind == "i":
            found = np.trunc(found)  # only NumPy truncates what is stored in a state of integers
        return bool(found[0]) and _close(
            found[1:].reshape(np.shape(traced)), expected, 1e-6, 1e-12 * largest
        )

    def jitted(self, slow: SlowCall) -> Any:
        """Numba's version of the function if it gives what NumPy does, and else why not."""
        from tdmc._model.jitted import Jitted

        reason = ""
        for integers in (self.model.dtype.kind == "b", True)[: 1 + (self.model.dtype.kind == "i")]:
            candidate = Jitted(slow, integers=integers)
            if isinstance(error := attempt(lambda c=candidate: c.compiled), Exception):  # type: ignore[misc]
                lines = [
                    line.strip() for line in re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()
                ]
                said = next(
                    (line for line in lines if line and not line.startswith("Failed in")), ""
                )
                reason = reason or f"Numba refuses it too ({said.rstrip('.:')[:160]})"
            elif all(
                self._matches(candidate, seed, shift)
                for seed, shift in enumerate((0.0, 0.01, 0.01))
            ):
                return candidate
            else:
                return "Numba does not give what NumPy gives"
        return reason

    def _matches(self, jitted: Any, seed: int, shift: float) -> bool:
        inputs = self.example(shift)
        given = [self.parameters.line] if "params" in self.function.needs else []
        line = np.hstack(
            [1.0, *map(np.ravel, inputs.values()), *given, self._words(seed).view(float)]
        )
        expected, found = attempt(lambda: jitted.slow(line[None].copy())[0]), jitted(line[None])
        if isinstance(expected, Exception):
            return True
        return not found[-1] and _close(
            found[:-1], expected, 1e-6, 1e-12 * np.abs(np.nan_to_num(expected)).max()
        )

    def answers(self, shifts: tuple[float, ...] = (0.0, 0.01, 0.3, 3.0)) -> list[float]:
        """Stored checkpoints depend on these very states: do not change them."""
        values = []
        for seed, shift in enumerate(shifts):
            inputs = self.example(shift)
            inputs |= {name: np.ones(self.shapes[name]) for name in self.data.keys() & inputs}
            result = attempt(partial(self._run, inputs, 1, seed))
            values += condensed(result) if isinstance(result, np.ndarray) else [math.nan]
        return [] if self.function.batched and self.draws else values  # it may have its own rng

    def identity(self) -> dict[str, Any]:
        numbers = numbers_in(self.function.function, private=not self.function.batched)
        return {"values": self.answers(), "numbers": numbers}


def _close(a: Array, b: Array, rtol: float, atol: float = 0.0) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol, atol, equal_nan=True)
