"""One call of a user's function inside a kernel: traced if it can be, else on the slow path."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tdmc._compiler import derivatives
from tdmc._compiler.arrays import Array, entries, plain, symbolic
from tdmc._compiler.constructors import rebound
from tdmc._compiler.draws import Stream
from tdmc._compiler.graph import Node, TooLargeError, UntraceableError, Value, ancestry, real
from tdmc._compiler.kernel import call_out
from tdmc._compiler.trace import arguments, interpret, keep_ties, trace
from tdmc._dynamics.function import ModelFunction, fault
from tdmc._dynamics.identity import condensed, numbers_in
from tdmc._dynamics.model import Model, attempt
from tdmc._dynamics.purity import asks_for_entropy, moves_a_generator
from tdmc._dynamics.slow_path import (
    Inputs,
    Shape,
    SlowCall,
    SlowDerivatives,
    fits,
    wrong_shape,
)
from tdmc._errors import InputError, ModelError

Slow = TypeVar("Slow", bound=SlowCall)
CHEAP_TO_TRACE_AGAIN = 5000  # nodes


class Call:
    """`inputs` holds the nodes for each parameter, by name. The time `t` is always among them."""

    def __init__(
        self,
        model: Model,
        stream: Stream,
        function: ModelFunction,
        inputs: Mapping[str, Any],
    ) -> None:
        if inputs.get("v") is not None:
            function = function.with_velocities()
        elif "v" in function.needs:
            raise InputError(
                f"{function} has a parameter named v, but these walkers have no velocities. "
                "Rename it, or give Langevin a friction."
            )
        if "inputs" in function.needs and inputs.get("inputs") is None:
            raise InputError(
                f"{function} has a parameter named inputs, but none were given. Only a filter's "
                "dynamics and observe take them, from its option inputs=."
            )
        if "t" in function.needs:
            model.timed.append(str(function))
        self.model, self.stream, self.function = model, stream, function
        self.graph, self.first_word = stream.graph, len(stream.words)
        examples = {"y": model.observation, "inputs": model.inputs}
        self.data = {name: value for name, value in examples.items() if value is not None}
        self.draws = "rng" in function.needs
        self.args = {
            name: arguments(self.graph, value, name)
            for name, value in inputs.items()
            if name in (*function.needs, "t", "x") and value is not None
        }
        self.states = [name for name in ("x", "y") if name in self.args and name not in self.data]
        self.nodes: list[Node] = [node for arg in self.args.values() for node in arg.flat]

    def value(self, shape: Shape | None, wanted: Value, *, exact: bool = False) -> Array:
        """The result, of `shape` if that is given. The slow path skips walkers not `wanted`."""
        result = self._traced(shape, differenced=False)
        if result is None:
            shape = self._slow_example().shape if shape is None else shape
            return self._call_out(self._slow(SlowCall, shape), wanted)
        keep_ties(result.flat, self.nodes, everywhere=exact)
        return result

    def derivatives(self, scale: float, order: int) -> list[Any]:
        """A scalar function's value, its gradient in `x` and, for order 2, its second derivatives.

        The function is smooth over lengths of `scale`.
        """
        result, shape = self._traced((), differenced=True), self.model.shape
        if result is not None:
            keep_ties(result.flat, self.nodes, everywhere=False)
            rules = (derivatives.gradient, derivatives.second_derivatives)[:order]
            try:
                found = (
                    rule(real(result.item()), entries(self.args["x"]), self.nodes) for rule in rules
                )
                return [real(result.item()), *(plain(values).reshape(shape) for values in found)]
            except UntraceableError as error:
                self.model.give_up_on(self.function, error, differenced=True)
        differences = self._slow(SlowDerivatives, (1 + order * self.model.size,))
        example = attempt(self._slow_example)
        if isinstance(example, np.ndarray) and example.dtype.kind == "f":
            differences.precision = max(differences.precision, float(np.finfo(example.dtype).eps))
        differences.scale, differences.order = scale, order
        value, *rest = self._call_out(differences, True)
        return [value, *(plain(part).reshape(shape) for part in plain(rest).reshape(order, -1))]

    def _slow(self, kind: type[Slow], shape: Shape) -> Slow:
        shapes = {name: arg.shape for name, arg in self.args.items()}
        return kind(self.function, shapes, self.states, self.model.dtype, shape)

    def _call_out(self, slow: SlowCall, wanted: Value) -> Array:
        seed = self.stream.generator().words(3) if self.draws else []
        shape = slow.result_shape
        results = call_out(self.graph, slow, [wanted, *self.nodes, *seed], math.prod(shape))
        return plain(results).reshape(shape)

    def _example(self, shift: float = 0.0) -> Inputs:
        """Plain NumPy inputs: the start, or with a `shift` a state of no special symmetry."""
        inputs: Inputs = {}
        for k, (name, arg) in enumerate(self.args.items()):
            value = (
                self.model.example
                if name in self.states
                else self.data.get(name, np.zeros(arg.shape))
            )
            if shift:
                ripple = shift * np.sin(np.arange(arg.size) + k + 1.0).reshape(arg.shape) ** 2
                whole = value.dtype.kind != "f"
                value = value + (
                    ripple > shift / 2 if whole else ripple * (np.abs(value).max() or 1)
                )
            inputs[name] = np.array(value)[()]
        return inputs

    def _run(self, inputs: Inputs, copies: int = 2, seed: int = 0) -> Array:
        """The function's results for some copies of one walker."""
        copies = copies if self.function.batched else 1
        batch = {name: np.stack([inputs[name]] * copies) for name in self.args}
        seeds = np.random.SeedSequence(seed).generate_state(3, np.uint64)[: 3 * self.draws]
        with np.errstate(all="ignore"):
            return self._slow(SlowCall, ()).call(batch, np.tile(seeds, (copies, 1)), None)

    def _slow_example(self) -> Array:
        return np.asarray(self._run(self._example())[0])

    def _vet_batched(self) -> None:
        first, second = (attempt(partial(self._run, self._example(), 64, seed)) for seed in (0, 1))
        runs = [run for run in (first, second) if isinstance(run, np.ndarray)]
        if len(runs) == 2 and (first != second).any() and all((r == r[0]).all() for r in runs):
            cure = "Draw one for each walker, as with rng.normal(size=x.shape)"
            raise fault(
                self.function, "gives all walkers the same draw", 0, self.model.example, cure
            )

    def _identify(self) -> dict[str, Any]:
        """Stored checkpoints depend on these very states: do not change them."""
        values = []
        for seed, shift in enumerate((0.0, 0.01, 0.3, 3.0)):
            inputs = self._example(shift)
            inputs |= {name: np.ones(self.args[name].shape) for name in self.data.keys() & inputs}
            result = attempt(partial(self._run, inputs, 1, seed))
            values += condensed(result) if isinstance(result, np.ndarray) else [math.nan]
        repeatable = not (
            self.function.batched and self.draws
        )  # it may have a generator of its own
        return {
            "values": values if repeatable else [],
            "numbers": numbers_in(self.function.function),
        }

    def _trace(self) -> Array:
        def run(stand_in: Any) -> Any:
            inputs = {name: symbolic(arg.copy()) for name, arg in self.args.items()}
            if self.model.dtype == bool:
                inputs |= {name: inputs[name] != 0 for name in self.states}
            return self.function(inputs | {"rng": self.stream.generator(self.first_word)}, stand_in)

        self.graph.requirements.clear()
        try:
            return trace(self.graph, partial(run, None))
        except TooLargeError:
            raise
        except Exception:
            self.graph.requirements.clear()
        return trace(self.graph, partial(run, rebound(self.function.function)))

    def _traced(self, shape: Shape | None, *, differenced: bool) -> Array | None:
        verdict = self.model.verdict(self.function)
        if self.function.batched and self.draws and not self.model.shares_draws:
            self._vet_batched()
            self.model.shares_draws = True
        if self.model.probing and self.function.name not in self.model.identities:
            self.model.identities[self.function.name] = self._identify()
        if self.function.batched or verdict is False:
            return None
        result = attempt(self._trace) if verdict else self._vet()
        if not verdict:
            self.model.traceable.append((self.function.function, True))
        if isinstance(result, Exception):
            self.graph.requirements.clear()
            self.model.give_up_on(self.function, result, differenced=differenced)
            return None
        if not result.size:
            raise fault(self.function, "returned nothing", 0, self.model.example, "Return a number")
        if shape is None:
            return result
        if not result.shape and math.prod(shape) > 1 and not self._depends_on_state(result):
            return np.broadcast_to(result, shape).copy()  # such as a drift of 0
        if not fits(result.shape, shape):
            raise wrong_shape(self.function, result.shape, shape, self._example())
        return result.reshape(shape)

    def _depends_on_state(self, result: Array) -> bool:
        time = self.args["t"].item()
        used = ancestry(result.flat, {time.id})
        return any(node.op in ("argument", "input") and node is not time for node in used)

    def _vet(self) -> Array | Exception:
        """Trace the function, and check the trace against the function as NumPy runs it."""
        outcomes: list[Any] = []

        def run() -> None:
            outcomes[:] = attempt(self._trace), attempt(self._slow_example)

        size = len(self.graph.nodes)
        impure = moves_a_generator(self.function.function, run)
        traced, ran = outcomes
        if isinstance(ran, np.ndarray):
            impure |= asks_for_entropy(lambda: outcomes.append(attempt(self._slow_example)))
            again = outcomes[-1] if len(outcomes) > 2 else attempt(self._slow_example)
            impure |= isinstance(again, np.ndarray) and not _close(ran, again, 1e-12)
        if isinstance(traced, np.ndarray) and len(self.graph.nodes) < size + CHEAP_TO_TRACE_AGAIN:
            impure |= _identity(attempt(self._trace)) != _identity(traced)
        if impure:
            raise fault(
                self.function,
                "draws from its own random generator, or keeps a state of its own,",
                0.0,
                self._example().get("x"),
                "Draw only from the `rng` given to Markov's step(x, rng) or to start(rng), so that "
                "each walker gets fresh numbers and a seed fixes the result",
            )
        if isinstance(traced, Exception):
            unusable = isinstance(ran, ModelError) and ran.__cause__ is None
            if type(traced) is type(ran) or unusable:
                raise ran  # the function's own bug, not a limit of the compiler
            return traced
        if not self.draws and not all(self._agrees(traced, shift) for shift in (0.0, 0.01)):
            return UntraceableError(
                "its trace does not give what NumPy gives", "Take out any test of the state's type"
            )
        return np.asarray(traced)

    def _agrees(self, traced: Array, shift: float) -> bool:
        inputs = self._example(shift)
        values = [float(value) for name in self.args for value in np.ravel(inputs[name])]
        expected = attempt(lambda: np.asarray(self._run(inputs)[0]))
        if isinstance(expected, Exception):
            return True  # the walkers may never come here
        known = {node.id: value for node, value in zip(self.nodes, values, strict=True)}
        found, largest = interpret(traced, known)
        return _close(found, expected, 1e-6, 1e-12 * largest)


def _close(a: Array, b: Array, rtol: float, atol: float = 0.0) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol, atol, equal_nan=True)


def _identity(traced: Any) -> list[object]:
    """What two traces of one pure function have in common."""
    return [(entry.id,) if isinstance(entry, Node) else repr(entry) for entry in entries(traced)]
