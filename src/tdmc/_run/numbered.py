"""Share out a list of independent pieces of work, leaving out those that the checkpoint has."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.pace import Report
from tdmc._engine.problem import Problem
from tdmc._run.run import Run
from tdmc._run.threads import Task

Work = Callable[[Any, Any, Report], Array]  # (an item, the problem, whom to tell) -> a line


def _group(
    work: Work, items: dict[int, Any], problem: Problem, report: Report
) -> tuple[dict[int, Array], float]:
    problem.compile()
    began = time.monotonic()
    return {k: work(item, problem, report) for k, item in items.items()}, time.monotonic() - began


class Numbered:
    """The results of `work`, all of one length. Items are numbered on from call to call."""

    def __init__(self, run: Run, problem: Problem, name: str, work: Work) -> None:
        self.run, self.problem, self.name, self.work = run, problem, name, work
        saved = run.checkpoint.get(name) or {"numbers": np.zeros(0), "lines": np.zeros(0)}
        self.saved = dict(zip(saved["numbers"].tolist(), saved["lines"], strict=True))
        self.count, self._seconds_each = 0, math.inf

    def __call__(self, items: Sequence[Any]) -> Array:
        run, numbered = self.run, dict(enumerate(items, self.count))
        found = {k: self.saved[k] for k in numbered if k in self.saved}
        waiting, self.count = [k for k in numbered if k not in found], self.count + len(items)
        run.bar.advance(len(found))

        def tasks() -> Iterator[Task]:
            share = math.ceil(len(waiting) / run.slots(self.problem))
            while waiting:
                size = int(np.clip(min(run.task_seconds, 1) / self._seconds_each, 1, share))
                yield partial(_group, self.work, {k: numbered[k] for k in waiting[:size]})
                del waiting[:size]

        with run.results(self.problem, tasks(), lambda *_: None) as results:
            for lines, seconds in results:
                found, self._seconds_each = found | lines, seconds / len(lines) + 1e-9
                entry = {"numbers": list(lines), "lines": list(lines.values())}
                run.checkpoint.put(self.name, entry, growing=entry.keys())
                run.bar.advance(len(lines))
        return np.array([found[k] for k in numbered])
