"""Which path each of a model's functions takes, and why."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from tdmc._compiler import UntraceableError
from tdmc._model.function import ModelFunction
from tdmc._model.slow_path import SlowCall

VECTOR, NUMBA, PYTHON, BATCHED = "vector code", "Numba", "Python", "batched"


@dataclass(frozen=True)
class Verdict:
    """Each text is a reason, or empty if there is nothing to explain."""

    path: str
    reason: str = ""  # that it is not vector code
    cure: str = ""
    not_jitted: str = ""
    differenced: str = ""  # that its derivatives are central differences
    fixed: str = ""  # that it is traced again for each value of `params`
    warned: bool = False
    versions: dict[Any, Any] = field(
        default_factory=dict
    )  # Numba's, by the shapes of its arguments

    def __str__(self) -> str:
        parts = [self.path + f", because {self.reason}" * bool(self.reason)]
        parts += [self.not_jitted] * bool(self.not_jitted)
        parts += [f"its derivatives are central differences, because {self.differenced}"] * bool(
            self.differenced
        )
        parts += [f"a new value of params traces it again, because {self.fixed}"] * bool(self.fixed)
        return "; ".join(parts)


def explained(error: Exception) -> str:
    reason = str(error) if isinstance(error, UntraceableError) else f"tracing it raised {error!r}"
    return reason + f", at {line}" if (line := getattr(error, "line", "")) else reason


class Verdicts:
    """By the user's own function, which need not be hashable."""

    def __init__(self) -> None:
        self._entries: list[tuple[Any, Verdict]] = []
        self._names: dict[str, Any] = {}

    def _find(self, function: Any) -> Verdict | None:
        return next((verdict for known, verdict in self._entries if known is function), None)

    def __contains__(self, function: ModelFunction) -> bool:
        return self._find(function.function) is not None

    def __getitem__(self, function: ModelFunction) -> Verdict:
        self._names[function.name], found = function.function, self._find(function.function)
        assert found is not None
        return found

    def __setitem__(self, function: ModelFunction, verdict: Verdict) -> None:
        self.forget(function)
        self._entries.append((function.function, verdict))

    def forget(self, function: ModelFunction) -> None:
        self._entries = [entry for entry in self._entries if entry[0] is not function.function]

    def note(self, function: ModelFunction, **changes: Any) -> None:
        self[function] = replace(self[function], **changes)

    def may_trace(self, function: ModelFunction) -> bool:
        return not function.batched and (function not in self or self[function].path == VECTOR)

    def jitted(
        self, function: ModelFunction, slow: SlowCall, make: Callable[[SlowCall], Any]
    ) -> Any:
        """Numba's version, or None. `make` gives that, or else a text that says why not."""
        versions = self[function].versions
        key = (slow.function.index, *slow.function.needs, *slow.shapes.items(), slow.result_shape)
        if key not in versions:
            versions[key] = make(slow)
        if isinstance(versions[key], str):
            self.note(function, path=PYTHON, not_jitted=versions[key])
            return None
        return versions[key]

    @property
    def suit_any_params(self) -> bool:
        """Whether kernels hold neither the values of `params` nor the user's own functions."""
        return all(v.path in (VECTOR, NUMBA) and not v.fixed for _, v in self._entries)

    @property
    def hold_params(self) -> bool:
        """Whether kernels have the values of `params` built in."""
        return any(verdict.fixed for _, verdict in self._entries)

    def copy(self) -> "Verdicts":
        twin = Verdicts()
        twin._entries, twin._names = list(self._entries), dict(self._names)
        return twin

    def report(self) -> dict[str, str]:
        return {
            name: str(found)
            for name, function in self._names.items()
            if (found := self._find(function))
        }
