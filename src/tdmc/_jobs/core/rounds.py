"""One replica of a user's algorithm as a task."""

from dataclasses import dataclass

import numpy as np

from tdmc._engine.collectors import LogSize
from tdmc._engine.loop import MOST_ROUNDS, Loop, Records
from tdmc._engine.pace import Control
from tdmc._engine.population import Population
from tdmc._engine.selection import new_population
from tdmc._engine.stages import Stage
from tdmc._jobs.core.algorithm import Algorithm
from tdmc._jobs.core.population import Replica, Selecting
from tdmc._run import Advanced, Task
from tdmc._storage import Entry
from tdmc._types import Array


@dataclass(frozen=True, kw_only=True)
class Rounds(Task):
    """Logs the collectors' records, and the weight and the shared numbers after each round."""

    key: Array
    walkers: int
    limit: int
    units: range

    def begin(self, problem: Algorithm, control: Control) -> Replica:
        shared = problem.first_shared()
        walkers = new_population(problem, self.key, self.walkers, self.limit, shared)
        return Replica(problem, walkers, shared)

    def resume(self, problem: Algorithm, state: Entry) -> Replica:
        shared = np.array(state["shared"], float)
        return Replica(problem, Population.resume(problem, state), shared, bool(state["stopped"]))

    def advance(
        self, problem: Algorithm, live: Replica, units: range, control: Control
    ) -> Advanced:
        stages = _stages(problem, live)
        loop = Loop(live.walkers, stages)
        end = units[:MOST_ROUNDS].stop
        # A selection in Python may change the shared numbers, or stop the replica, in any round.
        selects = any(isinstance(stage, Selecting) for stage in stages)
        logs = [_logs(live, loop.run(0))]
        while live.walkers.round < end and not live.has_ended:
            rounds = 1 if selects else end - live.walkers.round
            logs.append(_logs(live, loop.run(rounds, control, live.shared[None])))
            if not live.walkers.count:
                logs.append(_last_logs(live, logs[0], loop.unfinished_records()))
            if control.should_pause():
                break
        joined = {name: np.concatenate([each[name] for each in logs]) for name in logs[0]}
        return Advanced(len(units) if live.has_ended else live.walkers.round - units.start, joined)


def _stages(problem: Algorithm, replica: Replica) -> list[Stage]:
    parts = []
    for label, stage in problem.stages.items():
        parts += stage._parts(problem.stage_kernels[label], replica, label)
    return [*parts, LogSize()]


def _logs(replica: Replica, records: Records) -> dict[str, Array]:
    kept = {k: v for k, v in records.items() if k.startswith(("mean.", "log_weight."))}
    rounds = len(records["log_size"])
    return kept | {
        "log_weight": records["log_size"],
        "shared": np.tile(replica.shared, (rounds, 1)),
    }


def _last_logs(replica: Replica, blank: dict[str, Array], records: Records) -> dict[str, Array]:
    """Of the round in which it died out. The collectors that came before that still count."""
    found = {}
    for name, log in blank.items():
        nothing = -np.inf if name.startswith("log_weight") else np.nan
        found[name] = np.broadcast_to(records.get(name, nothing), (1, *log.shape[1:]))
    return found | {"shared": replica.shared[None].copy()}
