"""Run a user's function as plain NumPy on a few example states, to learn what tracing cannot."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from tdmc._compiler import Array, Graph, Value, pieces
from tdmc._compiler.interpreter import ImpatientError, interpret
from tdmc._compiler.traces import Given
from tdmc._errors import ModelError, attempt
from tdmc._model.digests import condensed
from tdmc._model.function import ModelFunction, fault
from tdmc._model.purity import moves_a_generator
from tdmc._model.slow_path import Inputs, Shape, Shapes, SlowCall

Slow = TypeVar("Slow", bound=SlowCall)
NEAR_THE_START = 0.0, 0.01  # shifts of the example state, as shares of its size
AGREEMENT = 1e-6  # relative. Far above rounding, and far below any mistake in a formula


@dataclass(frozen=True)
class Examples:
    """What to try a model's functions on."""

    state: Array
    step: float
    data: Mapping[str, Array]  # a filter's observation `y` and its `inputs`
    parameters: Any


class Probe:
    """`shapes` are those of the function's arguments, by name."""

    def __init__(self, function: ModelFunction, shapes: Shapes, examples: Examples) -> None:
        self.function = function
        self.shapes = shapes
        self.examples = examples
        self.dtype = examples.state.dtype
        self.parameters = examples.parameters
        self.states = [name for name in ("x", "y") if name in shapes and name not in examples.data]
        self.draws = "rng" in function.needs

    def slow(self, kind: type[Slow], shape: Shape) -> Slow:
        shapes = dict(self.shapes)
        if "params" in self.function.needs:
            shapes["params"] = self.parameters.line.shape
        return kind(self.function, shapes, self.states, self.dtype, shape, self.parameters)

    def example(self, shift: float = 0.0) -> Inputs:
        """The start, or with a `shift` a state of no special symmetry."""
        known = {"dt": np.array(self.examples.step), **self.examples.data}
        known |= dict.fromkeys(self.states, self.examples.state)
        inputs: Inputs = {}
        for number, (name, shape) in enumerate(self.shapes.items()):
            value = known.get(name, np.zeros(shape))
            inputs[name] = np.array(_shifted(value, shift, number) if shift else value)[()]
        return inputs

    def key(self) -> Hashable:
        """All that the function is tried on."""
        arrays = [*self.example().values(), () if self.parameters is None else self.parameters.line]
        return *self.shapes.items(), self.dtype, *[np.asarray(each).tobytes() for each in arrays]

    def _run(
        self, inputs: Inputs, copies: int = 2, seed: int = 0, *, rehearsing: bool = False
    ) -> Array:
        """The function's results for some copies of one walker."""
        copies = copies if self.function.batched else 1
        batch = {name: np.array([inputs[name]] * copies) for name in self.shapes}
        slow = self.slow(SlowCall, ())
        slow.rehearsing = rehearsing
        with np.errstate(all="ignore"):
            return slow.call(batch, np.array([self._words(seed)] * copies), None)

    def _words(self, seed: int) -> Array:
        if not self.draws:
            return np.zeros(0, np.uint64)
        return _seed_words(seed)

    def result(self) -> Array:
        return np.asarray(self._run(self.example())[0])

    def error(self, problem: str, cure: str) -> ModelError:
        return fault(self.function, problem, 0.0, self.example().get("x"), cure)

    def refuse_a_shared_draw(self) -> None:
        """For a batched function, whose draws should differ from one walker to the next."""
        first, second = (attempt(partial(self._run, self.example(), 64, seed)) for seed in (0, 1))
        if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
            return
        is_random = (first != second).any()
        if is_random and (first == first[0]).all() and (second == second[0]).all():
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
        again = attempt(self.result) if isinstance(ran, np.ndarray) else None
        if isinstance(again, np.ndarray) and not _close(ran, again, 1e-12):
            raise self.own_generator()
        return traced, ran

    def agrees(self, graph: Graph, given: Given, traced: Any, valid: Value, shift: float) -> bool:
        """Whether NumPy gives what a trace does, with made-up draws. `valid`: it raises nothing."""
        inputs = self.example(shift)
        known: dict[int, Any] = {}
        for name, value in (inputs | {"alive": True}).items():
            nodes = given.get(name, ())
            parts = np.split(np.ravel(value).astype(float), len(nodes)) if nodes else ()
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
        is_valid, values = found[0], found[1:].reshape(np.shape(traced))
        if self.dtype.kind == expected.dtype.kind == "i":
            values = np.trunc(values)  # only NumPy truncates what is stored in a state of integers
        return bool(is_valid) and _close(values, expected, AGREEMENT, 1e-12 * largest)

    def jitted(self, slow: SlowCall) -> Any:
        """Numba's version of the function if it gives what NumPy does, and else why not."""
        try:
            from tdmc._model.jitted import Jitted, is_disabled
        except (ImportError, AttributeError) as error:  # it builds on Numba's inner parts
            return f"This version of Numba lacks something that tdmc needs ({error})"
        if is_disabled():
            return "NUMBA_DISABLE_JIT is set"

        # A state of integers is tried as floats first, which neither wrap round nor truncate.
        choices = {"b": [True], "i": [False, True]}.get(self.dtype.kind, [False])
        refusals = []
        for integers in choices:
            candidate = Jitted(slow, integers=integers)
            compiled = attempt(partial(getattr, candidate, "compiled"))
            if isinstance(compiled, Exception):
                refusals.append(f"Numba refuses it too ({str(compiled).rstrip('.:')})")
            elif all(self._matches(candidate, *trial) for trial in enumerate((0.0, 0.01, 0.01))):
                return candidate
            else:
                return "Numba does not give what NumPy gives"
        return refusals[0]

    def _matches(self, jitted: Any, seed: int, shift: float) -> bool:
        inputs = map(np.ravel, self.example(shift).values())
        params = [self.parameters.line] if "params" in self.function.needs else []
        table = np.hstack([1.0, *inputs, *params, self._words(seed).view(float)])[None]
        expected = attempt(lambda: jitted.frozen(table.copy())[0])
        *found, raised = jitted(table)
        if isinstance(expected, Exception):
            return True
        noise = 1e-12 * np.abs(np.nan_to_num(expected)).max()
        return not raised and _close(np.array(found), expected, AGREEMENT, noise)

    def answers(self, shifts: tuple[float, ...] = (*NEAR_THE_START, 0.3, 3.0)) -> list[float]:
        """Stored checkpoints depend on these very states: do not change them."""
        if self.function.batched and self.draws:
            return []  # it may have a generator of its own
        values = []
        for seed, shift in enumerate(shifts):
            inputs = self.example(shift)
            for name in self.examples.data.keys() & inputs:
                inputs[name] = np.ones(self.shapes[name])  # since the data may grow
            result = attempt(partial(self._run, inputs, 1, seed))
            values += condensed(result) if isinstance(result, np.ndarray) else [math.nan]
        return values


@cache
def _seed_words(seed: int) -> Array:
    return np.random.SeedSequence(seed).generate_state(3, np.uint64)


def _shifted(value: Array, shift: float, phase: int) -> Array:
    ripple = shift * np.sin(np.arange(value.size) + phase + 1.0).reshape(value.shape) ** 2
    if value.dtype.kind == "f":
        return np.asarray(value + ripple * (np.abs(value).max() or 1))
    return np.asarray(value + (ripple > shift / 2))


def _close(a: Array, b: Array, rtol: float, atol: float = 0.0) -> bool:
    if a.shape != b.shape:
        return False
    return a.tobytes() == b.tobytes() or np.allclose(a, b, rtol, atol, equal_nan=True)
