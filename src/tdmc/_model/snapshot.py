"""What can be seen from outside of a function that has no trace, to tell if it has changed."""

from typing import Any

import numpy as np

from tdmc._model.function import ModelFunction
from tdmc._model.inventory import Facts, inventory
from tdmc._model.probe import NEAR_THE_START, Probe

ROUNDING = 1e-9  # of another processor
ENGINE_NOISE = 1e-4  # of single precision, or of a self-consistent field


class Snapshot:
    """Its code and numbers; and with a `probe`, what it gives near the start."""

    def __init__(self, function: ModelFunction, probe: Probe | None = None) -> None:
        self.function = function
        self.probe = probe
        self.named = self._named_now()
        self.answers = steady(self._answers_now(), self._answers_now(), ENGINE_NOISE / 10)
        self.forget_scratch()

    def forget_scratch(self) -> None:
        """Call this after the function has run. What it changes by itself says nothing."""
        self.named = steady(self.named, self._named_now(), 0)

    def differences(self, wording: str) -> list[str]:
        """`wording` has a place for a name, for its value in the snapshot and for its value now."""
        found = differences(self.named, self._named_now(), ROUNDING, wording)
        return found or differences(self.answers, self._answers_now(), ENGINE_NOISE, wording)

    def _named_now(self) -> Facts:
        function = self.function
        return inventory(function.function, function.name, private=not function.batched)

    def _answers_now(self) -> Facts:
        if self.probe is None:
            return {}
        name = f"what {self.function.name} gives near the start"
        return {name: self.probe.answers(NEAR_THE_START)}


def steady(first: Facts, second: Facts, tolerance: float) -> Facts:
    """The facts on which the two agree."""
    return {k: v for k, v in first.items() if k in second and _agree(v, second[k], tolerance)}


def differences(first: Facts, second: Facts, tolerance: float, wording: str) -> list[str]:
    found = []
    for name in first.keys() & second.keys():
        if not _agree(first[name], second[name], tolerance):
            shown = _shown(first[name]), _shown(second[name])
            can_be_shown = all(shown) and not name.startswith("the code")
            found.append(wording.format(name, *shown) if can_be_shown else f"{name} is different")
    return sorted(found)


def _shown(fact: list[float] | str) -> str:
    if isinstance(fact, str):
        return fact
    return f"{fact[0]:.10g}" if len(fact) == 1 else ""


def _agree(first: Any, second: Any, tolerance: float) -> bool:
    if first == second:
        return True
    if isinstance(first, str) or isinstance(second, str) or len(first) != len(second):
        return False
    scale = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(initial=0)
    return np.allclose(first, second, 0, tolerance * scale, equal_nan=True)
