"""Branches and loops on the state. Both sides of an `if` are run, each for some of the walkers."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

from tdmc._compiler.front.draws import Stream
from tdmc._compiler.front.language.carrying import ACTIVE, Carried, Variables
from tdmc._compiler.front.language.heap import Heap
from tdmc._compiler.front.language.values import ABSENT, Combiner, Conflict, Maybe
from tdmc._compiler.graph import (
    ANY_INTEGER,
    CannotMergeError,
    Node,
    TooLargeError,
    UntraceableError,
    Value,
    both,
    either,
    negation,
    refusals,
    span,
    where,
)
from tdmc._compiler.loops import Loop

# Hidden variables.
WORDS, VALUE = "<words>", "<value>"
BROKE, RETURNED, RESULT = "<broke>", "<returned>", "<result>"
UNROLLED = 3000  # operations. A loop that would take more stays a loop
MOST_MASKED = 256  # rounds that are unrolled for only some walkers
MOST_PASSES = 12
Action = Callable[[], Any]


class Left(BaseException):
    """No walker goes on from here: all have returned, raised, or left a round of a loop."""


class State(NamedTuple):
    path: Value
    variables: Variables


@dataclass
class Frame:
    """One call of a function, and the walkers that have left its present line, by how they did."""

    variables: dict[Hashable, Any]
    returns: list[State] = field(default_factory=list)
    breaks: list[State] = field(default_factory=list)
    continues: list[State] = field(default_factory=list)

    @property
    def exits(self) -> int:
        return len(self.returns) + len(self.breaks) + len(self.continues)


class Flow:
    """Unless it `merges`, each condition is left to bool(), and so to `trace`. Unless it `rolls`,
    it unrolls every loop that it can."""

    def __init__(self, stream: Stream, *, merges: bool, rolls: bool) -> None:
        self.graph, self.stream, self.heap = stream.graph, stream, Heap(stream.graph)
        self.merges, self.rolls, self.frame = merges, rolls, Frame({})

    def state(self, only: Variables | None = None) -> State:
        variables = self.frame.variables if only is None else only
        return State(self.graph.path, variables | {WORDS: self.stream.state})

    def enter(self, state: State) -> None:
        self.graph.path, self.frame.variables = state.path, dict(state.variables)
        self.stream.state = self.frame.variables.pop(WORDS)

    def leave(self, exits: list[State], only: Variables | None = None) -> NoReturn:
        exits.append(self.state(only))
        raise Left

    def fail(self, problem: str, error: BaseException) -> NoReturn:
        self.graph.require(False, problem, error)
        raise Left

    def attempt(self, action: Action) -> list[State]:
        """The state after it, unless no walker gets there."""
        try:
            action()
        except Left:
            return []
        return [self.state()]

    def merge(self, condition: Value, yes: Any, no: Any) -> Any:
        return Combiner(self.heap, partial(where, condition))(yes, no)

    def join(self, states: Sequence[State], condition: Value = None) -> None:
        """Go on with the walkers of all these. Of two, `condition` may tell which is which."""
        if not states:
            raise Left
        variables = states[-1].variables
        for path, others in reversed(states[:-1]):
            test = path if condition is None else condition
            variables = {
                k: self.merge(test, others.get(k, ABSENT), variables.get(k, ABSENT))
                for k in variables | others
            }
        self.enter(State(reduce(either, [state.path for state in states]), variables))

    def fork(self, condition: Value, yes: Action, no: Action = lambda: None) -> Any:
        """What one or the other gives."""
        if not isinstance(condition, Node) or not self.merges:
            return yes() if condition else no()

        def run(action: Action) -> None:
            value = action()
            self.frame.variables[VALUE] = value

        before, exits, ends = self.state(), self.frame.exits, []
        for side, action in (condition, yes), (negation(condition), no):
            self.enter(before._replace(path=both(before.path, side)))
            ends += self.attempt(partial(run, action))
        self.join(ends, condition)
        if self.frame.exits == exits:  # a walker that raised needs no mask
            self.graph.path = before.path
        return self.frame.variables.pop(VALUE)

    def function(self, frame: Frame, body: Action) -> Any:
        """What `body` returns, when it runs in `frame`."""
        caller, path, self.frame = self.frame, self.graph.path, frame
        try:
            ends = self.attempt(body)
            variables = frame.variables  # kept for the functions that it has defined
            self.join([*frame.returns, *(self.state({RESULT: None}) for _ in ends)])
            value, frame.variables = frame.variables[RESULT], variables
        finally:
            self.frame, self.graph.path = caller, path
        return value

    def loop(
        self,
        length: Value,
        going: Callable[[Value], Value],
        body: Callable[[Value], Any],
        otherwise: Action | None = None,
        rolls: bool = True,
    ) -> None:
        """`body(k)` for k = 0, 1, ... while `going(k)`. That is at most `length` times."""
        frame, path, exits = self.frame, self.graph.path, self.frame.exits
        outer, frame.breaks = (frame.breaks, frame.continues), []
        ends: list[State] = []
        try:
            rounds = partial(self._rounds, length, going, body, ends, rolls, otherwise is not None)
            ends.extend(self.attempt(rounds))
        finally:
            breaks, (frame.breaks, frame.continues) = frame.breaks, outer
        if ends and otherwise is not None:
            self.join(ends)
            ends = self.attempt(otherwise)
        self.join([*breaks, *ends])
        if frame.exits == exits:
            self.graph.path = path

    def _round(self, body: Action) -> None:
        frame, path = self.frame, self.graph.path
        frame.continues = []
        exits, ends = frame.exits, self.attempt(body)
        states, frame.continues = [*frame.continues, *ends], []
        self.join(states)
        if frame.exits == exits:
            self.graph.path = path

    def _rounds(
        self, length: Value, going: Any, body: Any, ends: list[State], rolls: bool, tells: bool
    ) -> None:
        graph = self.graph
        path = self.graph.path
        began = self.graph.operations
        line = self.graph.line
        most = (span(length) or ANY_INTEGER)[1]
        refusal: Exception | None = None
        masked = 0
        for k in itertools.count():
            graph.line, more = line, going(k)
            more = more if self.merges else bool(more)
            if more is False:
                return
            varies = isinstance(more, Node) or (graph.path is not path and most == math.inf)
            spent = (graph.operations - began) * (1 if most == math.inf else most / max(k, 1))
            wanted = (varies and (self.rolls or most > MOST_MASKED)) or (
                self.rolls and spent > UNROLLED and most - k > 3
            )
            if wanted and rolls and self.merges and refusal is None:
                before = self.state()
                try:
                    self._roll(k, length, more, going, body, tells)
                    return
                except TooLargeError:
                    raise
                except Exception as error:
                    refusal, refusals.latest = error, None
                    if isinstance(error, UntraceableError):
                        error.line = error.line or str(graph.line or "")
                    self.enter(before)
            masked += varies
            if masked > MOST_MASKED or (isinstance(more, Node) and most > MOST_MASKED):
                raise refusal or CannotMergeError(
                    "it makes a list whose length depends on the state"
                )
            if isinstance(more, Node):
                ends.append(self.state()._replace(path=both(graph.path, negation(more))))
                graph.path = both(graph.path, more)
            self._round(partial(body, k))

    def _roll(
        self, first: int, length: Value, more: Value, going: Any, body: Any, tells: bool
    ) -> None:
        """Record the rounds from number `first` on as a loop."""
        graph, frame = self.graph, self.frame
        entry, line, required = self.state(), graph.line, len(graph.requirements)
        counted = span(length) is not None and getattr(length, "shared", True)
        hidden = {
            ACTIVE: entry.path if counted else both(entry.path, more),
            BROKE: False,
            RETURNED: False,
        }
        carried, exits = Carried(self.heap, entry.variables | hidden), (frame.returns, frame.breaks)
        checks = (requirement.holds for requirement in graph.requirements)
        alive = reduce(both, checks, both(graph.alive, graph.decided))
        site = f"{line}" + (f", within the one at {graph.loop.site}" if graph.loop else "")
        for _ in range(MOST_PASSES):
            loop = Loop(graph, length - first if counted else math.inf, site)
            frame.returns = []
            frame.breaks = []
            try:
                variables = carried.begin(loop)
                active, result = variables.pop(ACTIVE), variables.pop(RESULT, ABSENT)
                del variables[BROKE], variables[RETURNED]  # a loop inside this one has its own
                self.enter(State(active, variables))
                ends = self._whole_round(
                    first + loop.counter, (lambda k: True) if counted else going, body
                )
                graph.line = line
                carried.end(
                    {RESULT: result} | self.state().variables,
                    True if active is entry.path else active,
                )
                if carried.settled:
                    variables = carried.close(active, alive, required)
                    break
                del graph.requirements[required:]
                carried.undo()
            except BaseException:
                del graph.requirements[required:]
                carried.undo()
                raise
            finally:
                loop.abandon()
                broke, (frame.returns, frame.breaks) = bool(frame.breaks), exits
        else:
            raise CannotMergeError("a variable in a loop keeps changing its form")
        self._after(State(entry.path, variables), tells, broke, counted or ends or more is not True)

    def _whole_round(self, count: Value, going: Any, body: Any) -> bool:
        """Gather all the walkers again, however they left it. Gives whether its test can end it."""
        frame, line, more = self.frame, self.graph.line, True
        stays: Variables = {ACTIVE: False, BROKE: False, RETURNED: False}
        begun = State(self.graph.path, self.state().variables | stays)

        def go_round() -> None:
            nonlocal more
            self._round(partial(body, count))
            self.graph.line = line
            more = going(count + 1)
            frame.variables |= stays | {ACTIVE: both(self.graph.path, more)}

        states = self.attempt(go_round)
        states += [State(path, left | stays | {BROKE: True}) for path, left in frame.breaks]
        usual = (states or [begun])[0].variables
        states += [
            State(path, usual | left | stays | {RETURNED: True}) for path, left in frame.returns
        ]
        goes_on = states[0].variables[ACTIVE] if states else False
        self.join(states[::-1] or [begun])
        frame.variables[ACTIVE] = goes_on
        return more is not True

    def _after(self, state: State, tells: bool, broke: bool, ends: bool) -> None:
        """Sort the walkers by how they left a loop. It `tells` a break from an ordinary end."""
        variables, path = state.variables, state.path
        del variables[ACTIVE]
        returned = variables.pop(RETURNED)
        left = variables.pop(BROKE)
        value = variables.pop(RESULT, None)
        if returned is not False:
            value = value.value if isinstance(value, Maybe) and value.nothing is ABSENT else value
            self.frame.returns.append(
                State(both(path, returned), {RESULT: value, WORDS: variables[WORDS]})
            )
            path = both(path, negation(returned))
        if broke and (tells or not ends):
            self.frame.breaks.append(State(both(path, left), variables))
            path = both(path, negation(left))
        if not ends or path is False:
            raise Left
        self.enter(State(path, variables))

    def certain(self, value: Any, name: str = "its result") -> Any:
        """A value that is about to be used."""
        while isinstance(value, Maybe):
            error = (
                TypeError(f"{name} is None")
                if value.nothing is None
                else UnboundLocalError(f"{name} has no value")
            )
            self.graph.require(value.defined, f"used {name} with no value", error)
            value = value.value
        if isinstance(value, Conflict):
            raise CannotMergeError(f"{name} is {value.reason}, depending on the state")
        return self.heap.seen(value)
