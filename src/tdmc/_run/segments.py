"""Advance populations in segments. Between segments each is just arrays, to save or to send."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from tdmc._engine.pace import Report
from tdmc._engine.problem import Problem
from tdmc._engine.tally import STEP, STEPS
from tdmc._errors import FileError, InputError, whole
from tdmc._run.checkpoint import extended, joined
from tdmc._run.run import Run
from tdmc._run.threads import Task
from tdmc._storage import Entry

# (the problem, the state so far, the step to end at, whether to pause, whom to tell) -> a new state
Segment = Callable[..., Entry]


@dataclass(frozen=True)
class Plan:
    """How to advance one population by a segment, and how many steps it has to take in all."""

    segment: Segment
    steps: int


def replica_count(given: int | None, default: int, walkers: int, *, least: int) -> int:
    """Each needs at `least` so many of the walkers."""
    count = default if given is None else whole("replicas", given)
    if least * count > walkers:
        raise InputError(f"{walkers} walkers cannot be split into {count} replicas.")
    return count


def _segment(
    plan: Plan, name: str, state: Entry | None, seconds: float, problem: Problem, report: Report
) -> tuple[str, Entry]:
    problem.compile()
    pause_at = time.monotonic() + seconds
    return name, plan.segment(
        problem, state, plan.steps, lambda: time.monotonic() > pause_at, report
    )


def _count(state: Entry | None, place: int) -> int:
    return 0 if state is None else int(state["tally"][place])


def run_segments(
    run: Run, problem: Problem, plans: Mapping[str, Plan], logs: tuple[str, ...] = ()
) -> list[Entry]:
    """The final state of each plan. A segment gives only its own part of the arrays in `logs`."""
    states = {name: run.checkpoint.get(name) for name in plans}
    if any(_count(states[name], STEP) > plan.steps for name, plan in plans.items()):
        raise FileError(
            f"{run.checkpoint.path} has already run for longer than this duration, which can only "
            "grow. Its work is kept."
        )

    def unfinished(name: str) -> bool:
        state = states[name]
        return state is None or (
            _count(state, STEP) < plans[name].steps and len(state["walkers"]) > 0
        )

    pieces = {name: [state] if state else [] for name, state in states.items()}
    waiting = deque(filter(unfinished, plans))
    run.bar.restart("Steps", sum(plan.steps for plan in plans.values()))
    run.bar.advance(sum(_count(state, STEP) for state in states.values()))

    def tasks() -> Iterator[Task | None]:
        while True:
            name = waiting.popleft() if waiting else ""
            state = states.get(name)
            carried = state and {key: values for key, values in state.items() if key not in logs}
            yield partial(_segment, plans[name], name, carried, run.task_seconds) if name else None

    with run.results(problem, tasks(), run.bar.advance, len(plans)) as results:
        for name, state in results:
            before, states[name] = states[name], state
            pieces[name] = extended(pieces[name], state, logs)
            run.checkpoint.put(name, state, growing=logs)
            if run.executor is not None:
                run.bar.advance(_count(state, STEP) - _count(before, STEP))
            if unfinished(name):
                waiting.append(name)
    run.walker_steps += sum(_count(state, STEPS) for state in states.values())
    return [joined(pieces.pop(name)) for name in plans]
