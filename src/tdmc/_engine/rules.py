"""The branching rules, for one walker. The compiler turns them into vector code.

`growth` is the paper's P. A rule returns the number of copies, the ticket of the first, and the
lowest ticket of the others: the engine draws each of those uniformly between that and 1.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from tdmc._compiler import Generator, Value, where
from tdmc._errors import InputError, positive, whole

Count = Callable[[Value], Value]  # draws a whole number with a given mean


def plain(growth: Value, ticket: Value, count: Count) -> tuple[Value, Value, Value]:
    return count(growth), ticket, 0.0


def ticketed(growth: Value, ticket: Value, count: Count) -> tuple[Value, Value, Value]:
    copies = where(growth <= ticket, 0.0, 1 + count(np.maximum(growth - 1, 0)))
    return copies, ticket / growth, 1 / growth


RULES = {"ticketed": ticketed, "plain": plain}
COUNTS: dict[str, Callable[[Generator, Value], Value]] = {
    "rounded": lambda rng, mean: np.floor(mean + rng.random()),
    "poisson": lambda rng, mean: rng.poisson(mean),
}


@dataclass(frozen=True)
class Branching:
    """A branching rule with its variants. `branching="plain"` is short for `Branching("plain")`.

    rule: "ticketed", "plain", or "systematic" resampling where the population is controlled.
    offspring: "rounded" (up or down at random, which has the least variance) or "poisson".
    every: branch each this many steps, and carry weights in between. By default independent
        families branch at every step, and a controlled population when `threshold` says so.

    The rest apply only to a controlled population of N walkers whose target is M:

    threshold: branch when the effective sample size falls below this share of N.
    feedback: the paper's alpha. Growth factors are divided by their mean and multiplied by
        (M / N) ** feedback. The default is 1.
    exact_population: use no feedback, but copy or remove walkers at random to leave exactly M.
    """

    rule: str = "ticketed"
    _: KW_ONLY
    offspring: str = "rounded"
    every: int | None = None
    threshold: float | None = None
    feedback: float | None = None
    exact_population: bool = False

    def __post_init__(self) -> None:
        _one_of("branching", self.rule, (*RULES, "systematic"))
        _one_of("offspring", self.offspring, tuple(COUNTS))
        if self.every is not None:
            object.__setattr__(self, "every", whole("every", self.every))
        for name in ("threshold", "feedback"):
            value = getattr(self, name)
            if value is not None and positive(name, value, or_zero=True) > 1:
                raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
        if self.every is not None and self.threshold is not None:
            raise InputError("every and threshold both say when to branch. Give one of them.")
        if self.exact_population and self.feedback is not None:
            raise InputError("feedback and exact_population are two controls. Give one of them.")
        if self.rule == "systematic" and (self.feedback is not None or self.offspring != "rounded"):
            raise InputError("Systematic resampling takes neither feedback nor offspring.")

    def _settings(self) -> dict[str, Any]:
        return {f"branching {name}": value for name, value in asdict(self).items()}

    def _apply(self, growth: Value, ticket: Value, rng: Generator) -> tuple[Value, Value, Value]:
        count = COUNTS[self.offspring]
        return RULES[self.rule](growth, ticket, lambda mean: count(rng, mean))


def _one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_branching(given: Any, *, controlled: bool) -> Branching:
    branching = given if isinstance(given, Branching) else Branching(given)
    controls = branching.threshold is not None or branching.feedback is not None
    if not controlled and (
        controls or branching.exact_population or branching.rule == "systematic"
    ):
        raise InputError(
            "Systematic resampling, threshold, feedback and exact_population act on a controlled "
            "population, and these families are independent. Use the ticketed or the plain rule, "
            "or expectation(..., normalize=True)."
        )
    return branching
