"""Work out from its signature how to call a user's function."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

OPTIONAL = ("t", "v", "inputs")  # given to a function that names them


class Match(NamedTuple):
    """The inputs to pass in order, and those to pass by name. A `problem` says why that fails."""

    positional: list[str]
    named: list[str]
    problem: str


class Signature:
    """A function must take the `usual` inputs of its role, such as x and rng, under any names.

    It may also take extras, which it asks for by name: t, v, inputs, params and dt.
    """

    def __init__(self, function: Callable[..., Any], usual: tuple[str, ...]) -> None:
        self._signature = inspect.signature(function)
        self._usual = usual
        self._declared = self._signature.parameters
        self._fixed = getattr(function, "keywords", ())  # by functools.partial
        declared = self._declared.values()
        self._slots = [each.name for each in declared if each.kind <= each.POSITIONAL_OR_KEYWORD]
        self._variadic = any(each.kind == each.VAR_POSITIONAL for each in declared)

    def match(self, *, has_params: bool, has_dt: bool, has_velocities: bool) -> Match:
        """The options say what the caller has to give."""
        extras = self._extras(has_params, has_dt)

        # A name is only the function's word for its state, if the state would else have no slot.
        if "t" not in self._slots:
            if not has_params and self._takes_a_needed_slot("params", extras):
                extras.remove("params")  # as in `lambda params: -params`
            if self._takes_a_needed_slot("dt", extras):
                extras.remove("dt")
        was_short = self._is_short(extras)
        if self._takes_a_needed_slot("inputs", extras):
            extras.remove("inputs")  # as in a network's `forward(inputs)`
        elif not has_velocities and self._takes_a_needed_slot("v", extras):
            extras.remove("v")  # as in `lambda v: -v`

        positional, left_over = self._fill_slots(extras, by_name=was_short)
        problem = ""
        if self._variadic:
            positional += left_over
        elif left_over and not extras:  # a function of the time or the velocities needs no more
            problem = f"it has no place for {left_over[0]}"
        named = [name for name in extras if name not in positional]
        try:
            self._signature.bind(*positional, **dict.fromkeys(named))
        except TypeError as error:
            problem = str(error)
        return Match(positional, named, problem)

    def _extras(self, has_params: bool, has_dt: bool) -> list[str]:
        """A default for `params` stands unless there are some. One for `dt` always stands."""
        offered = list(OPTIONAL)
        if has_params or self._is_required("params"):
            offered.append("params")
        if has_dt and self._is_required("dt"):
            offered.append("dt")
        return [name for name in offered if name in self._declared and name not in self._fixed]

    def _is_required(self, name: str) -> bool:
        declared = self._declared.get(name)
        if declared is None or declared.kind in (declared.VAR_POSITIONAL, declared.VAR_KEYWORD):
            return False
        return declared.default is declared.empty

    def _is_short(self, extras: list[str]) -> bool:
        """Whether the extras leave too few slots for the usual inputs."""
        free = set(self._slots) - set(extras)
        return len(free) < len(self._usual) and not self._variadic

    def _takes_a_needed_slot(self, name: str, extras: list[str]) -> bool:
        return name in extras and name in self._slots and self._is_short(extras)

    def _fill_slots(self, extras: list[str], *, by_name: bool) -> tuple[list[str], list[str]]:
        """The input for each slot, and the usual inputs that are left without one.

        Those go in their order. With `by_name`, a slot that is named after one takes that one.
        """
        filled = []
        waiting = list(self._usual)
        for slot in self._slots:
            if slot in extras:
                filled.append(slot)
                continue
            if not waiting:
                break
            is_first = len(waiting) == len(self._usual)
            if not (slot in waiting or is_first or self._is_required(slot)):
                break  # its default stands
            chosen = slot if by_name and slot in waiting else waiting[0]
            waiting.remove(chosen)
            filled.append(chosen)
        return filled, waiting
