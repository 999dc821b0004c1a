"""The functions and generator expressions that a model defines as it runs."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tdmc._compiler.front.language.expressions import Scope
from tdmc._compiler.front.language.flow import Frame
from tdmc._compiler.front.language.source import Definition


@dataclass(eq=False)
class Closure:
    """A function by its syntax tree. Whoever calls it, `runner` runs it."""

    runner: Any
    tree: Definition
    scope: Scope
    defaults: Sequence[Any]
    named_defaults: dict[str, Any]

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.runner.certain(self.runner.run(self, args, options))

    def bound(self, args: Sequence[Any], options: dict[str, Any]) -> dict[Any, Any]:
        declared = self.tree.args
        names = [arg.arg for arg in (*declared.posonlyargs, *declared.args)]
        known = [*names[len(declared.posonlyargs) :], *(arg.arg for arg in declared.kwonlyargs)]
        given = dict(zip(names, args, strict=False))
        named = {name: value for name, value in options.items() if name in known}
        found = (
            dict(zip(names[::-1], self.defaults[::-1], strict=False))
            | self.named_defaults
            | named
            | given
        )
        extra = (len(args) > len(names) and not declared.vararg) or (
            len(named) < len(options) and not declared.kwarg
        )
        if extra or named.keys() & given or not found.keys() >= {*names, *known}:
            raise TypeError(
                f"{getattr(self.tree, 'name', 'a lambda')} was given the wrong arguments"
            )
        if declared.vararg:
            found[declared.vararg.arg] = tuple(args[len(names) :])
        if declared.kwarg:
            found[declared.kwarg.arg] = {k: v for k, v in options.items() if k not in named}
        return found


@dataclass(eq=False)
class Comprehension:
    """A generator expression. A `for` over it runs as nested loops; other code can iterate it."""

    runner: Any
    clauses: list[ast.comprehension]
    element: ast.expr
    scope: Scope
    first: Any
    items: Iterator[Any] | None = None

    def __iter__(self) -> "Comprehension":
        return self

    def __next__(self) -> Any:
        self.items = self.items or self._lazily(
            replace(self.scope, frame=Frame({}), outer=self.scope), 0
        )
        return next(self.items)

    def _lazily(self, scope: Scope, depth: int) -> Iterator[Any]:
        runner, clause = self.runner, self.clauses[depth]
        inside = partial(runner.within, scope)
        for item in inside(runner.value, clause.iter) if depth else self.first:
            inside(runner.assign, clause.target, item)
            if all(inside(runner.test, test) for test in clause.ifs):
                last = depth + 1 == len(self.clauses)
                yield from (
                    [inside(runner.value, self.element)] if last else self._lazily(scope, depth + 1)
                )
