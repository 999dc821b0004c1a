"""Read one of the user's functions: trace it, check the trace, and find it a path."""

import copy
import math
import pickle
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tdmc._compiler import (
    Graph,
    Node,
    Stream,
    UntraceableError,
    both,
    from_pieces,
    row_input,
    shared_input,
)
from tdmc._compiler.front.rehearsal import MadeUp
from tdmc._compiler.front.trace import trace
from tdmc._compiler.graph import OnlyPythonError, Requirement
from tdmc._compiler.recent import Recent, is_small
from tdmc._compiler.traces import Given, Trace
from tdmc._errors import ModelError, attempt
from tdmc._model.parameters import Parameters
from tdmc._model.paths import BATCHED, NUMBA, PYTHON, VECTOR, Verdict, explained
from tdmc._model.probe import NEAR_THE_START, Probe
from tdmc._model.purity import states_of
from tdmc._model.slow_path import Shape, SlowCall

CHEAP_TO_TRACE_AGAIN = 5000  # operations
STREAM_WORDS = 4
_AGREED = Recent(32)  # the evidence of readings whose traces gave what NumPy does


class Argument(NamedTuple):
    """How an argument lies in a kernel. That decides which loops a trace keeps."""

    name: str
    whole: bool  # one node for all of its numbers, and not one for each
    shared: bool  # the same for all walkers


class Form(NamedTuple):
    arguments: tuple[Argument, ...]
    keeps_loops: bool = True


class _Traced(NamedTuple):
    stream: Stream
    given: Given
    result: Any

    def stored(self) -> Trace:
        return Trace.of(self.stream.graph, self.given, self.result, self.stream.state)


class Reading:
    """A function as it was when it was read. Kernels are built from this, and never from the
    function itself, unless it takes the Python path."""

    def __init__(self, probe: Probe, form: Form, sources: dict[str, str]) -> None:
        self.probe = probe
        self.function = probe.function
        self.sources = sources
        self.traces: dict[Form, Trace] = {}
        self.jitted: dict[Shape, Any] = {}  # by the shape of the result
        self.verdict = Verdict(BATCHED if self.function.batched else VECTOR)
        if not self.function.batched:
            self._choose_path(form)
        elif probe.draws:
            probe.refuse_a_shared_draw()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"traces": {form: _sendable(t) for form, t in self.traces.items()}}

    @cached_property
    def result_shape(self) -> Shape:
        """Of a function that has no trace."""
        return self.probe.result().shape

    def add_trace(self, form: Form) -> None:
        """For another form of the arguments. If that fails, the function takes the next path."""
        traced = attempt(partial(self._trace, form))
        if isinstance(traced, Exception):
            self._step_down(traced)
        else:
            self.traces[form] = traced.stored()

    def add_unrolled_trace(self, form: Form) -> None:
        """For derivatives, which fall back on differences if this raises."""
        self.traces[form] = self._trace(form).stored()

    def add_jitted(self, shape: Shape) -> None:
        """Numba's version. If there is none, the function is left to Python."""
        found = self.probe.jitted(self.probe.slow(SlowCall, shape))
        if isinstance(found, str):
            self.verdict = replace(self.verdict, path=PYTHON, not_jitted=found)
        else:
            self.jitted[shape] = found

    def traces_alike(self, parameters: Parameters | None = None) -> bool:
        """Whether the user's function, as it is now, gives the trace that was recorded. It may be
        given other `parameters`."""
        form, recorded = next(iter(self.traces.items()))
        now = attempt(partial(self._trace, form, parameters=parameters))
        return not isinstance(now, Exception) and recorded.matches(now.stored())

    def _choose_path(self, form: Form) -> None:
        flaw = self._flaw(form)
        if flaw is not None and "params" in self.function.needs:
            self.verdict.fixed = explained(flaw)  # as in np.zeros(params["n"])
            flaw = self._flaw(form)
        if flaw is not None:
            self._step_down(flaw)

    def _step_down(self, error: Exception) -> None:
        path = PYTHON if isinstance(error, OnlyPythonError) else NUMBA
        cure = error.cure if isinstance(error, UntraceableError) else ""
        self.verdict = Verdict(path, not_traced=explained(error), cure=cure)

    def _flaw(self, form: Form) -> Exception | None:
        """Keep a trace, if it agrees with the function as NumPy runs it. Or else say why not."""
        traced, ran = self.probe.run_both_ways(partial(self._trace, form))
        if isinstance(traced, Exception):
            if _is_its_own_bug(traced, ran):
                raise ran
            return traced
        if not np.size(traced.result):
            raise self.probe.error("returned nothing", "Return a number")
        stored = traced.stored()
        self._refuse_if_it_varies(form, stored, traced.stream.graph)
        evidence = self._evidence(form, stored, ran)
        if not _AGREED.get(evidence):
            flaw = self._disagreement(form, traced)
            if flaw is not None:
                return flaw
            if evidence is not None:
                _AGREED.store(evidence, True)
        self.traces[form] = stored
        return None

    def _evidence(self, form: Form, stored: Trace, ran: Any) -> Any:
        """What this reading saw: the code, its fresh trace, and NumPy's answer on the examples.

        If an earlier reading saw the very same, the trace need not be interpreted again.
        """
        if not isinstance(ran, np.ndarray) or not is_small([step.detail for step in stored.steps]):
            return None
        function = self.function.function
        code = getattr(function, "__code__", type(function))
        return code, form, stored.key(), self.probe.key(), ran.tobytes()

    def _disagreement(self, form: Form, traced: _Traced) -> Exception | None:
        rehearsed = traced
        if self.probe.draws:
            rehearsed = attempt(partial(self._trace, form, made_up=True))
        if isinstance(rehearsed, Exception):
            return rehearsed
        if self._agrees(rehearsed):
            return None
        return UntraceableError(
            "its trace does not give what NumPy gives", "Take out any test of the state's type"
        )

    def _refuse_if_it_varies(self, form: Form, first: Trace, graph: Graph) -> None:
        """A second trace shows a draw or a counter on a branch that the examples do not take."""
        if graph.operations >= CHEAP_TO_TRACE_AGAIN and not graph.generators:
            return
        generators = states_of(graph.generators)
        second = attempt(partial(self._trace, form))
        if isinstance(second, Exception) or not first.matches(second.stored()):
            raise self.probe.own_generator()
        if generators != states_of(second.stream.graph.generators):
            raise self.probe.own_generator()

    def _agrees(self, traced: _Traced) -> bool:
        graph = traced.stream.graph
        valid = reduce(both, (requirement.holds for requirement in graph.requirements), True)
        agrees = partial(self.probe.agrees, graph, traced.given, traced.result, valid)
        return all(map(agrees, NEAR_THE_START))

    def _trace(
        self, form: Form, *, made_up: bool = False, parameters: Parameters | None = None
    ) -> _Traced:
        """On a graph of its own, whose inputs stand for those of any kernel."""
        graph = Graph()
        graph.integer_state = self.probe.dtype.kind == "i"
        graph.alive = graph.node("input", kind="flag", detail="alive")
        words = [row_input(graph, k, "word") for k in range(STREAM_WORDS) if self.probe.draws]
        stream = MadeUp(graph) if made_up else Stream(graph, words)
        args = {arg.name: self._stand_ins(graph, arg) for arg in form.arguments}
        run = partial(self._run, stream, args, parameters or self.probe.parameters)
        result = trace(stream, run, self.sources, rolls=form.keeps_loops)
        return _Traced(stream, args | {"alive": [graph.alive], "rng": words}, result)

    def _stand_ins(self, graph: Graph, argument: Argument) -> list[Node]:
        leaf: Any = shared_input if argument.shared else row_input
        size = math.prod(self.probe.shapes[argument.name])
        parts = [leaf(graph, 0, size=size)] if argument.whole else [leaf(graph, 0)] * size
        return [graph.node("argument", p, detail=(argument.name, k)) for k, p in enumerate(parts)]

    def _run(self, stream: Stream, args: Given, parameters: Parameters, interpreter: Any) -> Any:
        graph, probe = stream.graph, self.probe
        inputs = {name: from_pieces(graph, arg, probe.shapes[name]) for name, arg in args.items()}
        if probe.dtype == bool:
            inputs |= {name: inputs[name] != 0 for name in probe.states if name in inputs}
        if "params" in self.function.needs:
            inputs["params"] = parameters.values if self.verdict.fixed else parameters.nodes(graph)
        inputs["rng"] = stream.generator()

        def call(*positional: Any, **named: Any) -> Any:
            return interpreter.call(self.function.function, positional, named)

        return self.function(inputs, call)


def _is_its_own_bug(traced: Exception, ran: Any) -> bool:
    """Rather than a limit of the compiler, given what tracing and NumPy each raised."""
    if not isinstance(ran, Exception):
        return False
    unusable_result = isinstance(ran, ModelError) and ran.__cause__ is None
    return type(traced) is type(ran) or unusable_result or "every branch" in str(traced)


def _sendable(recorded: Trace) -> Trace:
    """Without any exception that cannot be pickled. A `ModelError` then stands in for it."""

    def kept(requirement: Requirement) -> Requirement:
        copied = attempt(lambda: pickle.loads(cloudpickle.dumps([copy.copy(requirement.error)])))
        return requirement if isinstance(copied, list) else requirement._replace(error=None)

    return replace(recorded, requirements=tuple(map(kept, recorded.requirements)))
