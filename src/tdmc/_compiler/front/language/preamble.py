"""Builtins that loop, in plain Python. They are traced as a model's own code is, so they take a
generator with a condition, and stay loops if they are long."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any


def _sum(values: Iterable[Any], start: Any = 0) -> Any:
    for value in values:
        start = start + value
    return start


def _prod(values: Iterable[Any], *, start: Any = 1) -> Any:
    for value in values:
        start = start * value
    return start


def _comb(n: int, k: int) -> int:
    if n < 0 or k < 0:
        raise ValueError("n and k must be non-negative integers")
    ways = 1.0 if k <= n else 0.0
    for step in range(min(k, n - k)):
        # The remainder goes apart, so that no product is larger than the result, and all are exact.
        rest = ways % (step + 1)
        ways = (ways - rest) / (step + 1) * (n - step) + rest * (n - step) / (step + 1)
    return round(ways)


def _any(values: Iterable[Any]) -> bool:
    for value in values:  # noqa: SIM110
        if value:
            return True
    return False


def _all(values: Iterable[Any]) -> bool:
    for value in values:  # noqa: SIM110
        if not value:
            return False
    return True


def _extreme(sign: int) -> Callable[..., Any]:
    def extreme(*values: Any, key: Any = None, **options: Any) -> Any:
        best = score = None
        for value in values[0] if len(values) == 1 else values:
            new = value if key is None else key(value)
            if score is None or (new > score if sign > 0 else new < score):
                best, score = value, new
        if score is None:
            if "default" not in options:
                raise ValueError("min() or max() was given an empty sequence")
            return options["default"]
        return best

    return extreme


def _next(values: Iterable[Any], *default: Any) -> Any:
    for value in values:
        return value
    if not default:
        raise StopIteration
    return default[0]


def _map(function: Any, *iterables: Iterable[Any]) -> Iterator[Any]:
    if len(iterables) == 1:
        return (function(value) for value in iterables[0])
    return (function(*values) for values in zip(*iterables, strict=False))


def _filter(function: Any, values: Iterable[Any]) -> Iterator[Any]:
    return (value for value in values if (value if function is None else function(value)))


BUILTINS: dict[str, Callable[..., Any]] = {
    "builtins.sum": _sum,
    "math.comb": _comb,
    "math.prod": _prod,
    "builtins.any": _any,
    "builtins.all": _all,
    "builtins.max": _extreme(1),
    "builtins.min": _extreme(-1),
    "builtins.next": _next,
    "builtins.map": _map,
    "builtins.filter": _filter,
}
