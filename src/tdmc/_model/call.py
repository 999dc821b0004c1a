"""One call of a user's function inside a kernel: traced if it can be, else on the slow path."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Node,
    TooLargeError,
    UntraceableError,
    Value,
    ancestry,
    derivatives,
    entries,
    plain,
    real,
    symbolic,
)
from tdmc._compiler.constructors import rebound
from tdmc._compiler.draws import Stream
from tdmc._compiler.kernel import call_out
from tdmc._compiler.trace import arguments, keep_ties, trace
from tdmc._errors import InputError, ModelError
from tdmc._model.function import ModelFunction
from tdmc._model.model import Model, attempt
from tdmc._model.probe import Probe
from tdmc._model.slow_path import Shape, SlowCall, SlowDerivatives, fits, wrong_shape

CHEAP_TO_TRACE_AGAIN = 5000  # nodes


class Call:
    """`inputs` holds the nodes for each parameter, by name. The time `t` is always among them."""

    def __init__(
        self, model: Model, stream: Stream, function: ModelFunction, inputs: Mapping[str, Any]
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
        self.args = {
            name: arguments(self.graph, value, name)
            for name, value in inputs.items()
            if name in (*function.needs, "t", "x") and value is not None
        }
        self.probe = Probe(model, function, {name: arg.shape for name, arg in self.args.items()})
        self.nodes: list[Node] = [node for arg in self.args.values() for node in arg.flat]

    def value(self, shape: Shape | None, wanted: Value) -> Array:
        """The result, of `shape` if that is given. The slow path skips walkers not `wanted`."""
        result = self._traced(shape, differenced=False)
        if result is None:
            shape = self.probe.result().shape if shape is None else shape
            return self._call_out(self.probe.slow(SlowCall, shape), wanted)
        # A state is rounded as NumPy would, since a chain on a lattice meets thresholds exactly.
        keep_ties(result.flat, self.nodes, everywhere=self.function.gives_state)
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
        differences = self.probe.slow(SlowDerivatives, (1 + order * self.model.size,))
        example = attempt(self.probe.result)
        if isinstance(example, np.ndarray) and example.dtype.kind == "f":
            differences.precision = max(differences.precision, float(np.finfo(example.dtype).eps))
        differences.scale, differences.order = scale, order
        value, *rest = self._call_out(differences, True)
        return [value, *(plain(part).reshape(shape) for part in plain(rest).reshape(order, -1))]

    def _call_out(self, slow: SlowCall, wanted: Value) -> Array:
        seed = self.stream.generator().words(3) if self.probe.draws else []
        shape = slow.result_shape
        results = call_out(self.graph, slow, [wanted, *self.nodes, *seed], math.prod(shape))
        return plain(results).reshape(shape)

    def _trace(self) -> Array:
        def run(stand_in: Any) -> Any:
            inputs = {name: symbolic(arg.copy()) for name, arg in self.args.items()}
            if self.model.dtype == bool:
                inputs |= {name: inputs[name] != 0 for name in self.probe.states}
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
        if self.function.batched and self.probe.draws and not self.model.shares_draws:
            self.probe.refuse_a_shared_draw()
            self.model.shares_draws = True
        self.model.identify.setdefault(self.function.name, self.probe.identity)
        if self.function.batched or verdict is False:
            return None
        result = attempt(self._trace) if verdict else self._checked_trace()
        if not verdict:
            self.model.traceable.append((self.function.function, True))
        if isinstance(result, Exception):
            self.graph.requirements.clear()
            self.model.give_up_on(self.function, result, differenced=differenced)
            return None
        if not result.size:
            raise self.probe.error("returned nothing", "Return a number")
        if shape is None:
            return result
        if not result.shape and math.prod(shape) > 1 and not self._depends_on_state(result):
            return np.broadcast_to(result, shape).copy()  # such as a drift of 0
        if not fits(result.shape, shape):
            raise wrong_shape(self.function, result.shape, shape, self.probe.example())
        return result.reshape(shape)

    def _depends_on_state(self, result: Array) -> bool:
        time = self.args["t"].item()
        used = ancestry(result.flat, {time.id})
        return any(node.op in ("argument", "input") and node is not time for node in used)

    def _checked_trace(self) -> Array | Exception:
        """Trace the function, and check the trace against the function as NumPy runs it."""
        size = len(self.graph.nodes)
        traced, ran = self.probe.run_both_ways(self._trace)
        cheap = (
            isinstance(traced, np.ndarray) and len(self.graph.nodes) < size + CHEAP_TO_TRACE_AGAIN
        )
        if cheap and _node_ids(attempt(self._trace)) != _node_ids(traced):
            raise self.probe.own_generator()
        if isinstance(traced, Exception):
            unusable = isinstance(ran, ModelError) and ran.__cause__ is None
            if type(traced) is type(ran) or unusable:
                raise ran  # the function's own bug, not a limit of the compiler
            return traced
        words = self.stream.words[self.first_word :]
        if not all(self.probe.agrees(traced, self.args, words, shift) for shift in (0.0, 0.01)):
            return UntraceableError(
                "its trace does not give what NumPy gives", "Take out any test of the state's type"
            )
        return np.asarray(traced)


def _node_ids(traced: Any) -> list[object]:
    """What two traces of one pure function have in common."""
    return [(entry.id,) if isinstance(entry, Node) else repr(entry) for entry in entries(traced)]
