"""One call of a user's function inside a kernel, on the path that its reading found."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Node,
    Stream,
    UntraceableError,
    Value,
    both,
    call_out,
    derivatives,
    flat,
    flat_of,
    from_flat,
    from_pieces,
    leaves,
    parameter,
    pieces,
    real,
)
from tdmc._compiler.front.trace import arguments, trace
from tdmc._compiler.graph import CannotMergeError
from tdmc._compiler.loops import keep_ties, needed
from tdmc._compiler.traces import Trace
from tdmc._errors import InputError, attempt
from tdmc._model.function import ModelFunction
from tdmc._model.model import Model
from tdmc._model.paths import PYTHON, explained
from tdmc._model.probe import Probe
from tdmc._model.reading import Argument, Form
from tdmc._model.slow_path import Shape, SlowCall, SlowDerivatives, fits, step_lengths, wrong_shape

Arguments = dict[str, list[Node]]


class Call:
    """`inputs` holds the nodes for each parameter, by name. The time `t` is always among them."""

    def __init__(
        self, model: Model, stream: Stream, function: ModelFunction, inputs: Mapping[str, Any]
    ) -> None:
        self.model = model
        self.stream = stream
        self.graph = stream.graph
        self.function = model.bound(function, velocities=inputs.get("v") is not None)
        _require_inputs(self.function, inputs)
        wanted = (*self.function.needs, "t", "x")  # the last two go into error messages
        used = {name: v for name, v in inputs.items() if name in wanted and v is not None}
        self.args = {name: arguments(self.graph, value, name) for name, value in used.items()}
        self.nodes: list[Node] = [node for arg in self.args.values() for node in arg]
        shapes = {name: np.shape(value) for name, value in used.items()}
        self.probe = Probe(self.function, shapes, model.examples)
        self.form = self._form()
        self.reading = model.readings.of(self.probe, self.form)
        self.rerun: tuple[SlowCall, list[flat.Flat]] | None = None  # raises what the kernel met

    def _form(self) -> Form:
        found = [
            Argument(name, flat.is_node(nodes[0]), all(node.shared for node in nodes))
            for name, nodes in self.args.items()
            if name in self.function.needs
        ]
        return Form(tuple(found))

    def value(self, shape: Shape | None, wanted: Value) -> Any:
        """The result, of `shape` if that is given. The slower paths skip walkers not `wanted`."""
        recorded = self.model.readings.trace(self.reading, self.form)
        if recorded is None:
            shape = self.reading.result_shape if shape is None else shape
            return self._call_out(self._slower(shape), wanted, self.args)
        result = self._shaped(self._replay(recorded, self.args), shape)
        # A state is rounded as NumPy would, since a chain on a lattice meets thresholds exactly.
        self._keep_ties(result, everywhere=self.function.gives_state)
        return result

    def derivatives(self, scale: float, weights: Array | None) -> list[Any]:
        """A scalar function's value and its gradient in `x`. Given `weights`, also the sum of its
        second derivatives, each times its weight. It is smooth over lengths of `scale`."""
        recorded = self.model.readings.trace(self.reading, self.form)
        if recorded is None:
            self.reading.verdict.differenced = "it is not vector code"
        elif not self.reading.verdict.differenced:
            result = self._shaped(self._replay(recorded, self.args), ())
            try:
                return self._exact_derivatives(result, weights)
            except UntraceableError as error:
                self.reading.verdict.differenced = explained(error)
        order = 1 if weights is None else 2
        way = self._slower(()) if recorded is None else recorded
        if not self.function.batched:  # which is no fall, but the user's choice
            self.model.warn_of_speed(self.function, self.reading.verdict)
        if isinstance(way, SlowCall):
            value, slopes, bends = self._python_differences(scale, order)
        else:
            value, slopes, bends = self._compiled_differences(way, scale, order)
        found = [value, np.reshape(slopes, self.model.shape)]
        return found if weights is None else [*found, np.sum(bends * np.ravel(weights))]

    def _replay(self, recorded: Trace, args: Arguments) -> Any:
        alive = both(self.graph.alive, self.graph.path)
        given = {**args, "alive": [alive], "rng": self.stream.state}
        result, words = recorded.replay(self.graph, given)
        if self.probe.draws:
            self.stream.state = words
        else:
            self.rerun = self.probe.slow(SlowCall, recorded.shape), self._table(True, self.args, [])
        return result

    def _shaped(self, result: Any, shape: Shape | None) -> Any:
        if shape is None:
            return result
        if not np.shape(result) and math.prod(shape) > 1 and not self._depends_on_state(result):
            return np.broadcast_to(result, shape).copy()  # such as a drift of 0
        if not fits(np.shape(result), shape):
            raise wrong_shape(self.function, np.shape(result), shape, self.probe.example())
        return from_flat(self.graph, flat_of(result), shape)

    def _depends_on_state(self, result: Value) -> bool:
        (time,) = self.args["t"]
        used = needed([result], {time.id}).values()
        return any(node.op in ("argument", "input") and node is not time for node in used)

    def _exact_derivatives(self, result: Value, weights: Array | None) -> list[Any]:
        x = self.args["x"]
        try:
            value = derivatives.without_counted_loops(real(result), self.nodes)
        except CannotMergeError:
            self.graph.requirements.clear()
            unrolled = self.model.readings.trace(self.reading, Form(self.form.arguments, False))
            assert unrolled is not None
            result = np.ravel(self._replay(unrolled, self.args))[0]
            value = derivatives.without_counted_loops(real(result), self.nodes)
        self._keep_ties(value, everywhere=False)
        if weights is None:
            slopes = derivatives.gradient(value, x, self.nodes)
            return [value, from_pieces(self.graph, slopes, self.model.shape)]
        line, total = derivatives.laplacian(value, x, self.nodes, np.ravel(weights))
        return [value, from_flat(self.graph, line, self.model.shape), total]

    def _python_differences(self, scale: float, order: int) -> tuple[Any, ...]:
        size = self.model.size
        differences = self.probe.slow(SlowDerivatives, (1 + order * size,))
        differences.scale, differences.order = scale, order
        example = attempt(self.probe.result)
        if isinstance(example, np.ndarray) and example.dtype.kind == "f":
            differences.precision = max(differences.precision, float(np.finfo(example.dtype).eps))
        found = self._call_out(differences, True, self.args)
        return found[0], found[1 : 1 + size], found[1 + size :]

    def _compiled_differences(self, way: Any, scale: float, order: int) -> tuple[Any, ...]:
        """`way` is the function's trace, or Numba's version of it."""
        x = np.ravel(from_pieces(self.graph, self.args["x"], self.model.shape))
        steps = step_lengths(x, scale, order, SlowDerivatives.precision)
        call = self._replay if isinstance(way, Trace) else partial(self._call_out, wanted=True)

        def at(point: Any) -> Any:
            whole = flat.is_node(self.args["x"][0])
            line = flat_of(point)
            nodes = [flat.as_node(self.graph, line)] if whole else list(flat.scalars(line))
            return np.ravel(self._shaped(call(way, args=self.args | {"x": nodes}), ()))[0]

        self.graph.requirements.clear()
        found = trace(self.stream, lambda tracer: tracer.through(_on_either_side, at, x, steps), {})
        self._keep_ties(found, everywhere=False)
        value, high, low = found[0, 0], found[1], found[2]
        return value, (high - low) / (2 * steps), (high + low - 2 * value) / steps**2

    def _keep_ties(self, result: Any, *, everywhere: bool) -> None:
        keep_ties(pieces(result), self.nodes, everywhere=everywhere)
        keep_ties([r.holds for r in self.graph.requirements], self.nodes, everywhere=False)

    def _table(self, wanted: Value, args: Arguments, words: list[Node]) -> list[flat.Flat]:
        """The columns that a `SlowCall` takes."""
        parts = [real(wanted), *(node for arg in args.values() for node in arg)]
        if "params" in self.function.needs:
            parts += pieces(leaves(self.graph, parameter, 0, self.probe.parameters.line.shape))
        return [part if flat.is_node(part) else flat.line([part]) for part in (*parts, *words)]

    def _call_out(self, slow: Any, wanted: Value, args: Arguments) -> Any:
        table = self._table(wanted, args, self.stream.words(3) if self.probe.draws else [])
        in_python = isinstance(slow, SlowCall)
        shape = (slow if in_python else slow.slow).result_shape
        found = call_out(self.graph, slow, table, math.prod(shape))
        if not in_python:
            raised = flat.entry(found, found.size - 1)
            self.graph.require(raised == 0, "raised an exception in Numba")
            undisturbed = table if args is self.args else self._table(True, self.args, [])
            self.rerun = slow.frozen, undisturbed
        return from_flat(self.graph, flat.take(found, np.arange(found.size - 1)), shape)

    def _slower(self, shape: Shape) -> Any:
        """Numba's version of a function that was not traced, or else Python's."""
        jitted = self.model.readings.jitted(self.reading, shape)
        if jitted is not None:
            return jitted
        if self.reading.verdict.path == PYTHON:
            self.model.warn_of_speed(self.function, self.reading.verdict)
        return self.probe.slow(SlowCall, shape)


def _require_inputs(function: ModelFunction, inputs: Mapping[str, Any]) -> None:
    if "v" in function.needs and inputs.get("v") is None:
        raise InputError(
            f"{function} has a parameter named v, but these walkers have no velocities. "
            "Rename it, or give Langevin a friction."
        )
    if "inputs" in function.needs and inputs.get("inputs") is None:
        raise InputError(
            f"{function} has a parameter named inputs, but none were given. Only a filter's "
            "dynamics and observe take them, from its option inputs=."
        )


def _on_either_side(function: Callable[[Any], Any], x: Any, steps: Any) -> Any:
    """Traced, so that the loop stays one. The rows hold the value at `x` itself, those a step
    ahead along each axis, and those a step behind."""
    size = len(x)
    found = np.zeros((3, size))
    for k in range(2 * size + 1):
        row, axis = (k + size - 1) // size, (k + size - 1) % size
        direction = row * (5 - 3 * row) // 2  # 0, 1 and -1
        moved = np.where(np.arange(size) == axis, direction * steps, 0.0)
        found[row, axis * (row > 0)] = function(x + moved)
    return found
