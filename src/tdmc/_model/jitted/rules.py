"""One entry of the list of what Numba may compile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from tdmc._model.jitted import kinds
from tdmc._model.jitted.kinds import Kind

Function = Callable[..., Any]
SMALL = (*kinds.SCALAR, *kinds.COMPLEX, "tuple of numbers", "none", "rng", "range", "slice")


@dataclass(frozen=True)
class Rule:
    """`what` may be applied to arguments of these kinds. The last ones may be given by `keywords`.

    The functions are compiled by Numba, except for `types_are`, and take the arguments in order.
    """

    what: Any
    kinds: tuple[Kind, ...]
    keywords: tuple[str, ...] = ()
    types_are: Function | None = None  # a further condition, on Numba's types
    only_if: Function | None = None  # a guard on the values
    result_is: Function | None = None  # a guard on the result, and then on the arguments
    instead: Function | None = None  # runs in place of Numba's own version
    stores: bool = False  # in its arguments
    quick: bool = False  # takes no longer for a larger argument

    def in_order(self, args: list[Any], keywords: dict[str, Any]) -> list[Any] | None:
        """None if the call has other arguments than the rule."""
        missing = len(self.kinds) - len(args)
        if not 0 <= missing <= len(self.keywords):
            return None
        named = self.keywords[len(self.keywords) - missing :]
        return [*args, *(keywords[name] for name in named)] if {*named} == {*keywords} else None

    def accepts(self, found: list[Any]) -> bool:
        if not all(map(kinds.matches, found, self.kinds)):
            return False
        if self.stores and not getattr(found[self.kinds[0] == kinds.RNG], "mutable", True):
            return False
        return self.types_are is None or bool(self.types_are(*found))

    def is_costly(self, found: list[Any]) -> bool:
        """`found` has the types of the arguments and of the result."""
        return not self.quick and not all(kinds.matches(kind, SMALL) for kind in found)


class Rules(dict[Any, list[Rule]]):
    """By what they apply to. The first that accepts a call is used."""

    def allow(
        self, whats: Any, *positional: Kind, named: Mapping[str, Kind] | None = None, **options: Any
    ) -> None:
        """`whats` is a function, a list of them, or a text with methods and attributes."""
        named = named or {}
        if isinstance(whats, str):
            whats = whats.split()
        for what in whats if isinstance(whats, list) else [whats]:
            rule = Rule(what, (*positional, *named.values()), tuple(named), **options)
            self.setdefault(what, []).append(rule)
