"""One call of a user's function inside a kernel, on the fastest path that gives what NumPy does."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from tdmc._compiler import (
    Array,
    Graph,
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
    row_input,
)
from tdmc._compiler.front.rehearsal import MadeUp
from tdmc._compiler.front.trace import arguments, trace
from tdmc._compiler.graph import CannotMergeError, OnlyPythonError
from tdmc._compiler.loops import keep_ties, needed
from tdmc._errors import InputError, ModelError
from tdmc._model.function import ModelFunction
from tdmc._model.model import Model, attempt
from tdmc._model.paths import BATCHED, NUMBA, PYTHON, VECTOR, Verdict, explained
from tdmc._model.probe import Probe
from tdmc._model.slow_path import Shape, SlowCall, SlowDerivatives, fits, step_lengths, wrong_shape

CHEAP_TO_TRACE_AGAIN = 5000  # operations
Arguments = dict[str, list[Node]]


class Call:
    """`inputs` holds the nodes for each parameter, by name. The time `t` is always among them."""

    def __init__(
        self, model: Model, stream: Stream, function: ModelFunction, inputs: Mapping[str, Any]
    ) -> None:
        function = model.bound(function, velocities=inputs.get("v") is not None)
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
        if "t" in function.needs:
            model.timed.append(str(function))
        self.model, self.stream, self.function, self.graph = model, stream, function, stream.graph
        used = {
            n: v for n, v in inputs.items() if n in (*function.needs, "t", "x") and v is not None
        }
        self.args = {name: arguments(self.graph, value, name) for name, value in used.items()}
        self.probe = Probe(model, function, {name: np.shape(value) for name, value in used.items()})
        self.nodes: list[Node] = [node for arg in self.args.values() for node in arg]
        self.rerun: tuple[SlowCall, list[flat.Flat]] | None = None  # raises what the kernel met

    def value(self, shape: Shape | None, wanted: Value) -> Any:
        """The result, of `shape` if that is given. The slower paths skip walkers not `wanted`."""
        result = self._traced(shape)
        if result is None:
            shape = self.probe.result().shape if shape is None else shape
            return self._call_out(self._slower(shape, differenced=False), wanted, self.args)
        # A state is rounded as NumPy would, since a chain on a lattice meets thresholds exactly.
        self._keep_ties(result, everywhere=self.function.gives_state)
        return result

    def derivatives(self, scale: float, weights: Array | None) -> list[Any]:
        """A scalar function's value and its gradient in `x`. Given `weights`, also the sum of its
        second derivatives, each times its weight. It is smooth over lengths of `scale`."""
        result, shape = self._traced(()), self.model.shape
        if result is not None and not self.model.verdicts[self.function].differenced:
            try:
                return self._exact_derivatives(result, weights)
            except UntraceableError as error:
                self.model.verdicts.note(self.function, differenced=explained(error))
        slow = None if result is not None else self._slower((), differenced=True)
        if isinstance(slow, SlowCall):
            found = self._call_out(self._differences(scale, weights is not None), True, self.args)
            value = found[0]
            slopes = found[1:][: self.model.size]
            bends = found[1 + self.model.size :]
        else:
            value, slopes, bends = self._compiled_differences(slow, scale, weights is not None)
        more = [] if weights is None else [np.sum(bends * np.ravel(weights))]
        return [value, np.reshape(slopes, shape), *more]

    def _exact_derivatives(self, result: Value, weights: Array | None) -> list[Any]:
        x = self.args["x"]
        try:
            value = derivatives.without_counted_loops(real(result), self.nodes)
        except CannotMergeError:
            self.graph.requirements.clear()
            unrolled = np.ravel(self._trace(self.stream, self.args, rolls=False))[0]
            value = derivatives.without_counted_loops(real(unrolled), self.nodes)
        self._keep_ties(value, everywhere=False)
        if weights is None:
            slopes = derivatives.gradient(value, x, self.nodes)
            return [value, from_pieces(self.graph, slopes, self.model.shape)]
        line, total = derivatives.laplacian(value, x, self.nodes, np.ravel(weights))
        return [value, from_flat(self.graph, line, self.model.shape), total]

    def _differences(self, scale: float, second: bool) -> SlowDerivatives:
        differences = self.probe.slow(SlowDerivatives, (1 + (1 + second) * self.model.size,))
        example = attempt(self.probe.result)
        if isinstance(example, np.ndarray) and example.dtype.kind == "f":
            differences.precision = max(differences.precision, float(np.finfo(example.dtype).eps))
        differences.scale, differences.order = scale, 1 + second
        return differences

    def _compiled_differences(self, jitted: Any, scale: float, second: bool) -> tuple[Any, ...]:
        x = np.ravel(from_pieces(self.graph, self.args["x"], self.model.shape))
        steps = step_lengths(x, scale, 1 + second, SlowDerivatives.precision)

        def run(interpreter: Any) -> Any:
            def at(point: Any) -> Any:
                args = self.args | {"x": pieces(point)}
                found = (
                    self._call_out(jitted, True, args)
                    if jitted
                    else self._run(self.stream, args, interpreter)
                )
                return np.ravel(found)[0]

            return interpreter.through(_on_either_side, at, x, steps)

        self.graph.requirements.clear()
        found = trace(self.stream, run, self.model.sources)
        self._keep_ties(found, everywhere=False)
        value, high, low = found[0, 0], found[1], found[2]
        return value, (high - low) / (2 * steps), (high + low - 2 * value) / steps**2

    def _keep_ties(self, result: Any, *, everywhere: bool) -> None:
        keep_ties(pieces(result), self.nodes, everywhere=everywhere)
        keep_ties([r.holds for r in self.graph.requirements], self.nodes, everywhere=False)

    def _table(self, wanted: Value, args: Arguments, words: list[Node]) -> list[flat.Flat]:
        parts = [real(wanted), *(node for arg in args.values() for node in arg)]
        if "params" in self.function.needs:
            parts += pieces(leaves(self.graph, parameter, 0, self.probe.parameters.line.shape))
        return [part if flat.is_node(part) else flat.line([part]) for part in (*parts, *words)]

    def _call_out(self, slow: Any, wanted: Value, args: Arguments) -> Any:
        table = self._table(wanted, args, self.stream.words(3) if self.probe.draws else [])
        shape = getattr(slow, "slow", slow).result_shape
        found = call_out(self.graph, slow, table, math.prod(shape))
        if not isinstance(slow, SlowCall):
            self.graph.require(
                flat.entry(found, found.size - 1) == 0, "raised an exception in Numba"
            )
            self.rerun = (
                slow.frozen,
                table if args is self.args else self._table(True, self.args, []),
            )
        return from_flat(self.graph, flat.take(found, np.arange(found.size - 1)), shape)

    def _slower(self, shape: Shape, *, differenced: bool) -> Any:
        """Numba's version of a function that was not traced, or else Python's."""
        slow, verdicts = self.probe.slow(SlowCall, shape), self.model.verdicts
        if verdicts[self.function].path == NUMBA:
            found = verdicts.jitted(self.function, slow, self.probe.jitted)
            if found is not None:
                verdicts.note(self.function, differenced="it is not vector code" * differenced)
                return found
        if verdicts[self.function].path != BATCHED:
            self.model.give_up_on(self.function, differenced=differenced)
        return slow

    def _run(self, stream: Stream, args: Arguments, interpreter: Any) -> Any:
        graph = stream.graph
        inputs = {
            name: from_pieces(graph, arg, self.probe.shapes[name]) for name, arg in args.items()
        }
        if self.model.dtype == bool:
            inputs |= {name: inputs[name] != 0 for name in self.probe.states}
        if "params" in self.function.needs:
            fixed = self.model.verdicts[self.function].fixed
            inputs["params"] = (
                self.probe.parameters.values if fixed else self.probe.parameters.nodes(graph)
            )
        call = partial(interpreter.call, self.function.function)
        return self.function(
            inputs | {"rng": stream.generator()}, lambda *a, **named: call(a, named)
        )

    def _trace(self, stream: Stream, args: Arguments, *, rolls: bool = True) -> Any:
        stream.graph.integer_state = self.model.dtype.kind == "i"
        return trace(stream, partial(self._run, stream, args), self.model.sources, rolls=rolls)

    def _traced(self, shape: Shape | None) -> Any:
        model, function = self.model, self.function
        if function.batched and self.probe.draws and not model.shares_draws:
            self.probe.refuse_a_shared_draw()
            model.shares_draws = True
        model.probes.setdefault(function.name, self.probe)
        if function not in model.verdicts:
            self._choose_path()
        if model.verdicts[function].path != VECTOR:
            return None
        result = attempt(partial(self._trace, self.stream, self.args))
        if isinstance(result, Exception):
            self._step_down(result)
            return None
        if not self.probe.draws:
            self.rerun = (
                self.probe.slow(SlowCall, np.shape(result)),
                self._table(True, self.args, []),
            )
        if not np.size(result):
            raise self.probe.error("returned nothing", "Return a number")
        if shape is None:
            return result
        if not np.shape(result) and math.prod(shape) > 1 and not self._depends_on_state(result):
            return np.broadcast_to(result, shape).copy()  # such as a drift of 0
        if not fits(np.shape(result), shape):
            raise wrong_shape(function, np.shape(result), shape, self.probe.example())
        return from_flat(self.graph, flat_of(result), shape)

    def _depends_on_state(self, result: Value) -> bool:
        (time,) = self.args["t"]
        used = needed([result], {time.id}).values()
        return any(node.op in ("argument", "input") and node is not time for node in used)

    def _step_down(self, error: Exception) -> None:
        path = PYTHON if isinstance(error, OnlyPythonError) else NUMBA
        cure = error.cure if isinstance(error, UntraceableError) else ""
        self.model.verdicts[self.function] = Verdict(path, explained(error), cure)

    def _choose_path(self) -> None:
        verdicts, function = self.model.verdicts, self.function
        verdicts[function] = Verdict(BATCHED if function.batched else VECTOR)
        try:
            error = None if function.batched else self._flaw()
            if error is not None and "params" in function.needs:
                verdicts.note(function, fixed=explained(error))  # as in np.zeros(params["n"])
                error = self._flaw()
        except BaseException:
            verdicts.forget(function)
            raise
        if error is not None:
            self._step_down(error)

    def _rehearsed(self) -> tuple[Graph, Arguments, Any]:
        """A trace on a graph of its own, with draws that NumPy can be given too."""
        graph, args = Graph(), {}
        for name, shape in self.probe.shapes.items():
            args[name] = arguments(graph, leaves(graph, row_input, 0, shape), name)
        return graph, args, self._trace(MadeUp(graph), args)

    def _flaw(self) -> Exception | None:
        """Trace the function, and check the trace against the function as NumPy runs it."""
        traced, ran = self.probe.run_both_ways(self._rehearsed)
        if isinstance(traced, Exception):
            unusable = isinstance(ran, ModelError) and ran.__cause__ is None
            if (
                type(traced) is type(ran)
                or unusable
                or (isinstance(ran, Exception) and "every branch" in str(traced))
            ):
                raise ran  # the function's own bug, not a limit of the compiler
            return traced
        graph, args, result = traced
        if graph.operations < CHEAP_TO_TRACE_AGAIN and _outline(
            attempt(self._rehearsed)
        ) != _outline(traced):
            raise self.probe.own_generator()
        valid = reduce(both, (requirement.holds for requirement in graph.requirements), True)
        if not all(self.probe.agrees(graph, args, result, valid, shift) for shift in (0.0, 0.01)):
            return UntraceableError(
                "its trace does not give what NumPy gives", "Take out any test of the state's type"
            )
        return None


def _on_either_side(function: Callable[[Any], Any], x: Any, steps: Any) -> Any:
    """Traced, so that the loop stays one. The first row holds the value at `x` itself."""
    found = np.zeros((3, len(x)))
    for k in range(2 * len(x) + 1):
        side, place = (k + len(x) - 1) // len(x), (k + len(x) - 1) % len(x)
        moved = np.where(np.arange(len(x)) == place, steps * (side * (5 - 3 * side) // 2), 0.0)
        found[side, place * (side > 0)] = function(x + moved)
    return found


def _outline(traced: Any) -> object:
    """What two traces of one pure function have in common."""
    if isinstance(traced, Exception):
        return None
    graph, _, result = traced
    parts = [(part.id,) if isinstance(part, Node) else repr(part) for part in pieces(result, graph)]
    return parts, list(graph.nodes)
