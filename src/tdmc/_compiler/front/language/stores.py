"""Assignment: to names, to items and to attributes."""

import ast
import inspect
import operator
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.front import indexing
from tdmc._compiler.front.arrays import Traced, is_symbolic
from tdmc._compiler.front.language.expressions import Expressions, Scope
from tdmc._compiler.graph import CannotMergeError, Node


class Stores(Expressions):
    def bind(self, name: str, value: Any) -> None:
        scope: Any = self.scope
        if name in scope.nonlocals:
            scope = scope.outer.owner(name)
            if not isinstance(scope, Scope) or self.graph.path is not True or self.graph.loop:
                raise CannotMergeError(f"it sets the nonlocal {name} in a branch or a loop")
        scope.frame.variables[scope.key(name)] = value

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            return self.bind(target.id, value)
        value = self.certain(value)
        if isinstance(target, ast.Subscript):
            return self.store(self.value(target.value), self.value(target.slice), value)
        if isinstance(target, ast.Attribute):
            return self.set_attribute(self.value(target.value), target.attr, value)
        targets, items = target.elts, list(value)  # type: ignore[attr-defined]
        for k, part in enumerate(targets):
            if isinstance(part, ast.Starred) and (end := k + len(items) - len(targets) + 1) >= k:
                items[k:end] = [items[k:end]]
        for part, item in list(zip(targets, items, strict=True)):
            self.assign(part.value if isinstance(part, ast.Starred) else part, item)
        return None

    def writable(self, array: Any, *values: Any) -> Any:
        """What to store `values` in: a plain array's shadow, unless NumPy can do it."""
        plain = not is_symbolic(values) and self.heap.is_own(array)
        return self.heap.seen(array) if plain else self.heap.shadow(array)

    def store(self, container: Any, key: Any, value: Any) -> None:
        key = self.heap.seen_within(key)
        value = self.heap.seen_within(value) if not isinstance(container, list | dict) else value
        parts = [
            (p.start, p.stop, p.step) if isinstance(p, slice) else p
            for p in (key if isinstance(key, tuple) else [key])
        ]
        container = (
            self.writable(container, parts, value)
            if isinstance(container, np.ndarray)
            else container
        )
        if isinstance(container, Traced):
            self.exactly(indexing.put, container, key, value)
        elif isinstance(container, list) and isinstance(key, Node):
            position = indexing.checked(key, len(container))
            for k in range(len(container)):
                self.fork(self.truth(position == k), partial(self.store, container, k, value))
        elif self.heap.is_own(container):
            self.exactly(operator.setitem, container, key, value)
        elif (
            type(container) in (list, dict)
            and not isinstance(key, slice)
            and id(container) not in self.heap.frozen
        ):
            if isinstance(container, dict) and key not in container:
                raise CannotMergeError("it adds a key to a dict for only some walkers")
            old = self.exactly(operator.getitem, container, key)
            key = range(len(container))[key] if isinstance(container, list) else key
            if self.graph.loop not in (None, self.heap.birth(container)[1]):
                self.graph.journal.append((container, key, old))
            masked = (
                self.merge(self.graph.path, value, old) if self.graph.path is not True else value
            )
            container[key] = self.certain(masked, "an item")
        else:
            raise CannotMergeError(
                f"it stores in a {type(container).__name__} for only some walkers"
            )

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        if self.heap.is_own(owner) and not isinstance(owner, Traced):
            return setattr(owner, name, value)
        usual = (
            inspect.getattr_static(owner, "__setattr__") is object.__setattr__
            or type(owner).__name__ == "SimpleNamespace"
        )
        if not usual or isinstance(owner, Traced) or name not in getattr(owner, "__dict__", ()):
            raise CannotMergeError(f"it sets .{name} for only some walkers")
        self.heap.share_birth(vars(owner), owner)
        return self.store(vars(owner), name, value)
