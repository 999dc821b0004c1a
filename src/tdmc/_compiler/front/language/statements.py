"""Python's statements, and the expressions that hold loops or functions of their own."""

import ast
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import Traced
from tdmc._compiler.front.language import iteration
from tdmc._compiler.front.language.expressions import OPERATORS, Scope
from tdmc._compiler.front.language.flow import RESULT, Action, Frame
from tdmc._compiler.front.language.functions import Closure, Comprehension
from tdmc._compiler.front.language.source import Definition, Line
from tdmc._compiler.front.language.stores import Stores
from tdmc._compiler.front.language.values import ABSENT
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import CannotMergeError, OnlyPythonError, UntraceableError, Value, either


class Statements(Stores):
    def within(self, scope: Scope, action: Callable[..., Any], *args: Any) -> Any:
        outer, self.scope = getattr(self, "scope", None), scope
        try:
            return action(*args)
        finally:
            self.scope = outer  # type: ignore[assignment]

    def reach(self, node: ast.stmt | ast.expr) -> None:
        if self.scope.text:
            self.graph.line = Line(self.scope.file, node.lineno, self.scope.text)

    def run(self, function: Closure, args: Sequence[Any], options: dict[str, Any]) -> Any:
        tree, line, frame = function.tree, self.graph.line, Frame(function.bound(args, options))
        scope = Scope(frame, function.scope, function.scope.file, function.scope.text)
        body = (
            tree.body
            if isinstance(tree.body, list)
            else [ast.copy_location(ast.Return(tree.body), tree.body)]
        )
        result = self.within(scope, self.function, frame, partial(self.block, body))
        self.graph.line = line
        return result

    def block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.reach(statement)
            getattr(self, f"on_{type(statement).__name__}")(statement)

    def each(
        self,
        iterable: Any,
        body: Callable[[Any], Any],
        otherwise: Action | None = None,
        *,
        rolls: bool = True,
        breaks: bool = False,
    ) -> None:
        """`for item in iterable: body(item)`"""
        fresh = isinstance(iterable, Comprehension) and iterable.items is None
        if (
            fresh
            and self.heap.is_own(iterable)
            and not (iterable.clauses[1:] and (breaks or otherwise))
        ):
            iterable.items, outer = iter(()), iterable.scope
            scope = Scope(self.frame, outer, outer.file, outer.text, iterable.clauses[0])
            return self._clause(
                iterable, scope, 0, partial(self.within, self.scope, body), otherwise, rolls
            )
        rounds = iteration.rounds_of(self, iterable)
        if rounds is None:
            if isinstance(iterable, Iterator) and not self.heap.is_own(iterable):
                raise CannotMergeError("it advances an iterator for only some walkers")
            items, latest = iter(iterable), [None]

            def going(k: int) -> bool:
                latest[0] = next(items, ABSENT)
                return latest[0] is not ABSENT

            return self.loop(
                math.inf, going, lambda k: body(self.heap.seen(latest[0])), otherwise, rolls=False
            )

        def visit(k: Value) -> None:
            present = rounds.present is None or self.truth(rounds.present(k))
            self.fork(present, lambda: body(rounds.at(k)))

        return self.loop(
            rounds.length, lambda k: self.truth(k < rounds.length), visit, otherwise, rolls
        )

    def _clause(
        self,
        source: Comprehension,
        scope: Scope,
        depth: int,
        body: Any,
        otherwise: Any,
        rolls: bool,
    ) -> None:
        clause, inside = source.clauses[depth], partial(self.within, scope)

        def filtered(k: int) -> None:
            if k < len(clause.ifs):
                self.fork(inside(self.test, clause.ifs[k]), partial(filtered, k + 1))
            elif depth + 1 < len(source.clauses):
                self._clause(source, scope, depth + 1, body, None, rolls)
            else:
                body(inside(self.value, source.element))

        def visit(item: Any) -> None:
            inside(self.assign, clause.target, item)
            filtered(0)

        self.each(
            inside(self.value, clause.iter) if depth else source.first,
            visit,
            otherwise,
            rolls=rolls,
            breaks=True,
        )

    def collect(self, iterable: Any) -> Any:
        """`list(iterable)`. If its length differs between walkers, that is a selection."""
        path, found = self.graph.path, []
        body = partial(
            self.each, iterable, lambda item: found.append((item, self.graph.path)), rolls=False
        )
        self.function(Frame({}), body)
        items = [item for item, _ in found]
        masks = [True if mask is path else mask for _, mask in found]
        if all(mask is True for mask in masks):
            return self.heap.born(items)
        return Selection(self.heap.seen_within(items), masks, listed=True)

    def on_GeneratorExp(self, node: Any, element: ast.expr | None = None) -> Comprehension:
        first = self.value(node.generators[0].iter)
        return self.heap.born(
            Comprehension(self, node.generators, element or node.elt, self.scope, first)
        )

    def on_ListComp(self, node: ast.ListComp) -> Any:
        return self.collect(self.on_GeneratorExp(node))

    def on_SetComp(self, node: ast.SetComp) -> set[Any]:
        return self.heap.born(set(self.on_GeneratorExp(node)))

    def on_DictComp(self, node: ast.DictComp) -> dict[Any, Any]:
        return self.heap.born(
            dict(self.on_GeneratorExp(node, ast.Tuple([node.key, node.value], ast.Load())))
        )

    def on_NamedExpr(self, node: ast.NamedExpr) -> Any:
        self.bind(node.target.id, value := self.loosely(node.value))
        return value

    def on_Lambda(self, node: Definition) -> Closure:
        pairs = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        named = {arg.arg: self.value(default) for arg, default in pairs if default}
        return Closure(self, node, self.scope, self.values(node.args.defaults), named)

    def on_FunctionDef(self, node: ast.FunctionDef) -> None:
        decorators = reversed(self.values(node.decorator_list))
        self.bind(
            node.name,
            reduce(lambda f, wrap: self.call(wrap, [f], {}), decorators, self.on_Lambda(node)),
        )

    def on_Expr(self, node: ast.Expr) -> None:
        self.loosely(node.value)

    def on_Pass(self, node: ast.Pass) -> None:
        pass

    def on_Nonlocal(self, node: ast.Nonlocal) -> None:
        self.scope.nonlocals.update(node.names)

    def on_Import(self, node: ast.Import | ast.ImportFrom) -> None:
        names: dict[str, Any] = {}
        exec(
            compile(ast.Module([node], []), self.scope.file, "exec"),
            {"__package__": self.on_Name(ast.Name("__package__"))},
            names,
        )
        self.frame.variables.update(names.items())

    on_ImportFrom = on_Import

    def on_Assign(self, node: ast.Assign) -> None:
        value = self.loosely(node.value)
        for target in node.targets:
            self.assign(target, value)

    def on_AnnAssign(self, node: ast.AnnAssign) -> None:
        if node.value is not None:
            self.assign(node.target, self.loosely(node.value))

    def on_AugAssign(self, node: ast.AugAssign) -> None:
        target = node.target
        if isinstance(target, ast.Name):
            old, put = self.value(target), partial(self.bind, target.id)
        elif isinstance(target, ast.Attribute):
            owner = self.value(target.value)
            old, put = getattr(owner, target.attr), partial(self.set_attribute, owner, target.attr)
        else:
            owner, key = self.value(target.value), self.value(target.slice)
            old, put = self.certain(self.item(owner, key)), partial(self.store, owner, key)
        value = self.value(node.value)
        changed = self.writable(old, value) if isinstance(old, np.ndarray) and old.ndim else old
        new = self.operate(f"i{OPERATORS[type(node.op)]}", changed, value)
        if new is not changed or (
            isinstance(target, ast.Subscript) and isinstance(owner, np.ndarray | Traced)
        ):
            put(new)

    def on_If(self, node: ast.If) -> None:
        self.fork(
            self.test(node.test), partial(self.block, node.body), partial(self.block, node.orelse)
        )

    def on_Match(self, node: ast.Match) -> None:
        subject = self.value(node.subject)

        def matches(pattern: Any) -> Value:
            if isinstance(pattern, ast.MatchOr):
                return reduce(either, map(matches, pattern.patterns))
            return isinstance(pattern, ast.MatchAs) or self.equal(
                subject, self.value(pattern.value)
            )

        def choose(cases: list[ast.match_case]) -> None:
            for case in cases[:1]:
                guard = partial(self.test, case.guard) if case.guard else lambda: True
                self.fork(
                    self.fork(matches(case.pattern), guard, lambda: False),
                    partial(self.block, case.body),
                    partial(choose, cases[1:]),
                )

        choose(node.cases)

    def on_While(self, node: ast.While) -> None:
        otherwise = partial(self.block, node.orelse) if node.orelse else None
        self.loop(
            math.inf, lambda k: self.test(node.test), lambda k: self.block(node.body), otherwise
        )

    def on_For(self, node: ast.For) -> None:
        def body(item: Any) -> None:
            self.assign(node.target, item)
            self.block(node.body)

        otherwise = (
            partial(self.within, self.scope, self.block, node.orelse) if node.orelse else None
        )
        breaks = any(isinstance(inner, ast.Break) for inner in ast.walk(node))
        self.each(self.value(node.iter), body, otherwise, breaks=breaks)

    def on_Break(self, node: ast.Break) -> None:
        self.leave(self.frame.breaks)

    def on_Continue(self, node: ast.Continue) -> None:
        self.leave(self.frame.continues)

    def on_Return(self, node: ast.Return) -> None:
        self.leave(self.frame.returns, {RESULT: node.value and self.loosely(node.value)})

    def on_Raise(self, node: ast.Raise) -> None:
        error = self.value(node.exc) if node.exc else RuntimeError("No active exception to reraise")
        self.fail("raised", error() if isinstance(error, type) else error)

    def on_Assert(self, node: ast.Assert) -> None:
        def fail() -> None:
            self.fail("raised", AssertionError(*self.values([node.msg] if node.msg else [])))

        if __debug__:
            self.fork(self.test(node.test), lambda: None, fail)

    def on_Try(self, node: ast.Try) -> None:
        """It is only followed if no walker could reach a handler."""
        graph, required, divisions = self.graph, len(self.graph.requirements), self.graph.divisions
        kinds = [BaseException if h.type is None else self.value(h.type) for h in node.handlers]
        arithmetic = ZeroDivisionError, OverflowError, FloatingPointError, RuntimeWarning
        catches = any(issubclass(error, kind) for error in arithmetic for kind in kinds)
        if node.finalbody:
            raise UntraceableError("the compiler does not know `finally`")
        try:
            self.block(node.body)
        finally:
            if len(graph.requirements) > required or (catches and graph.divisions > divisions):
                kind = OnlyPythonError if catches else UntraceableError  # Numba divides by 0 freely
                raise kind("some walkers might raise an exception in its `try`", "Test with `if`")
        self.block(node.orelse)

    def on_With(self, node: ast.With) -> None:
        with contextlib.ExitStack() as stack:
            for item in node.items:
                manager = self.value(item.context_expr)
                if type(manager).__name__ not in ("errstate", "catch_warnings", "nullcontext"):
                    raise CannotMergeError(
                        f"the compiler does not know `with` a {type(manager).__name__}"
                    )
                entered = stack.enter_context(manager)
                if item.optional_vars:
                    self.assign(item.optional_vars, entered)
            self.block(node.body)
