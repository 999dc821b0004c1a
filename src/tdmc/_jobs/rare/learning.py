"""Learn an importance function: run a pilot, fit, try the fit, and repeat on a larger scale.

Once a fit is good enough, a fresh population checks it for holes. If it finds one it counts as a
pilot, and learning goes on. The result is frozen, and the estimate that uses it draws fresh
numbers, so it stays unbiased.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tdmc._errors import PopulationError
from tdmc._jobs.rare.events import Event
from tdmc._model import Function, digest
from tdmc._run import Goal, OutOfBudgetError, Run, Sampled, first_column, sample
from tdmc._steering.checking import missed_share
from tdmc._steering.features import Observer
from tdmc._steering.learned import LearnedImportance, is_tabular
from tdmc._steering.network import Network
from tdmc._steering.pilot import MOST_NUMBERS, Pilot
from tdmc._steering.population import RISE, Guide, Population
from tdmc._steering.table import Importance
from tdmc._storage import Entry

LEAST_SIZE, FIRST_SIZE, GROWTH = 32, 256, 4  # of populations
SHARE = 0.2  # of the projected cost of the estimate, for learning, and as much for the check
PILOT_EXPLORES, CHECK_EXPLORES = 0.4, 0.7
USUAL_CHECK = 6000  # walkers. Fewer seldom climb a route that takes only a few large steps
CREDIBLE = 10  # the effective families that it takes to judge a fit
SHORT_PILOT, LEAST_TRIAL = 50_000, 10**6  # walker-steps: barely worth a fit; allowed any trial
PILOTS, TRIALS = 5, 6  # purposes of random keys
Outcome = TypeVar("Outcome")


@dataclass
class Learned:
    importance: Importance | None = None
    roughness: float = math.inf  # the mean square of its change in a step
    trial: Sampled | None = None  # a small unbiased estimate, in case the budget allows no other
    duration: float = 0  # what a steady pilot was given, in steps
    missed: float = 0  # the share of the probability in a hole that could not be mended

    def steer(self, event: Event) -> Event:
        if self.importance is None:
            return event
        steered = event.steered_by(self.importance)
        steered.roughness = self.roughness
        return steered

    def doubt_if_holed(self, run: Run) -> None:
        if self.missed:
            run.doubt(
                f"A check found {self.missed:.0%} of the paths to the event on a route that the "
                "learned steering neglected, and learning ended before a fit had passed. The "
                "estimate may be that much off. Raise max_walker_steps or max_seconds, or give a "
                "coordinate that rises along every route."
            )


@dataclass(frozen=True)
class _Candidate:
    """A fit, and what its trial says that the goal will take."""

    guide: Guide
    cost: float  # relative variance x walker-steps
    walker_steps: float
    families: float


class Learner:
    """`steady` is for an event that must happen in the end: learn the chance that it is soon."""

    def __init__(
        self, run: Run, problem: Event, coordinate: Function | None, *, steady: bool = False
    ) -> None:
        self.run, self.problem, self.steady, self.learned = run, problem, steady, Learned()
        problem.compile()
        self.observer = observer = Observer(problem, problem.sets, coordinate, steady)
        self.coordinate, self.horizon = coordinate, observer.horizon
        shown = observer.coordinates or observer.progress or observer.components[:1]
        self.along = tuple(observer.names[k] for k in shown)  # the axes of the table
        self.guide: Guide | None = None
        self.latest: _Candidate | None = None  # of the fits whose trial was credible

    def estimate(self, goal: Goal, steered: Callable[[Learned, int], Outcome]) -> Outcome:
        """Learn, and call `steered` with the result and the number of earlier attempts.

        Walkers run away where a fit has a false peak. A further pilot is drawn there and mends it.
        """
        checks, attempt, runaway = self._passed_checks(goal.first(self.run)), 0, None
        while True:
            failed = self.learned.importance
            with contextlib.suppress(OutOfBudgetError):
                next(checks, None)
            if runaway is not None and self.learned.importance is failed:
                runaway.add_note(
                    "This importance was learned, and further pilots did not mend it. Raise "
                    "max_walker_steps or max_seconds, or try another coordinate."
                )
                raise runaway
            try:
                return steered(self.learned, attempt)
            except PopulationError as error:
                attempt, runaway = attempt + 1, error

    def _passed_checks(self, goal: Goal) -> Iterator[None]:
        run, checking, least_check, so_far = self.run, False, 0, []
        largest = max(MOST_NUMBERS // self.problem.rows, GROWTH * FIRST_SIZE)
        left = run.budget.decide("first pilot", run.steps_left())
        size = np.clip(left / (40 * (self.problem.steps or 1)), LEAST_SIZE, FIRST_SIZE)
        for number in itertools.count():
            guided = self.guide is not None
            explore = partial(self._explore, int(size), number, checking)
            so_far += [int(size), checking]  # a call with a larger budget may take another course
            found = run.remember(f"population_{digest(so_far)}", explore)
            size, steps = int(found["size"]), int(found["walker_steps"])
            self.learned.duration = float(found["duration"])
            if "missed" in found:
                self.learned.missed, self.latest = float(found["missed"]), None
            if not steps:
                return  # the start settles the matter
            if ran_away := found.get("missed") == 0:
                yield  # learning goes on from here only if the estimate's walkers ran away
            least_check = 2 * size if checking else least_check
            most = min(largest, size * run.affordable(f"pilot {number}") / (7 * steps))
            last, checking = most < 2 * size, False
            if "floor" in found:
                self.guide = _guide(found, self.observer.names)
                if last or (guided and self.guide.log_probability > -math.inf):
                    checking = self._try(found, goal, number) or last
            if checking and self.latest is not None and most >= max(least_check, LEAST_SIZE):
                self.guide, as_costly = self.latest.guide, self.latest.walker_steps * size / steps
                fair = _share(self.guide) * as_costly
                size = min(max(fair, min(USUAL_CHECK, 3 * fair), least_check, LEAST_SIZE), most)
            elif last and not (ran_away and most >= FIRST_SIZE):
                return
            else:
                size = min(np.clip(SHORT_PILOT / steps, GROWTH, GROWTH**2) * size, most)

    def _explore(self, size: int, number: int, checking: bool) -> dict[str, Any]:
        """Run a population. Unless it is a check that the guide passes, fit its moves."""
        run, problem, duration = self.run, self.problem, self.learned.duration
        known = (duration or problem.steps) and not problem.model.dynamics._keeps_time
        label = "Checking the steering" if checking else f"Learning: pilot {number + 1}"
        run.bar.restart(label, size * (duration or problem.steps or 0) if known else math.inf)
        exploring, key = CHECK_EXPLORES if checking else PILOT_EXPLORES, run.key(PILOTS, number)
        population = Population(problem, self.observer, self.guide, size, exploring, key, run.spend)
        pilot = Pilot(population, duration if self.steady else None)
        found: dict[str, Any] = {"size": size, "duration": pilot.duration or 0}
        if checking and self.latest is not None:
            error = math.sqrt(self.latest.cost / self.latest.walker_steps)
            if (missed := missed_share(population, self.latest.families, error)) is not None:
                found["missed"] = missed
        if found.get("missed") == 0 or (lessons := pilot.lessons()) is None:
            return found
        from tdmc._steering import fitting, tabulating  # they bring in SciPy

        names = self.observer.names
        network, interval = fitting.fit(*lessons, self.observer, self.guide, population.rng)
        axes, values = tabulating.tabulate(network, lessons[0], self.observer, self.along)
        found |= {f"axis_{k}": axis for k, axis in enumerate(axes)} | {"values": values}
        return found | _arrays(Guide(network, population.log_probability, interval), names)

    def _importance(self, found: Entry, network: Network) -> Importance:
        values = found["values"]
        axes = [found[f"axis_{k}"] for k in range(values.ndim)]
        table: dict[str, Any] = {"times": axes.pop(0) if self.horizon else None, "axes": axes}
        # Up to two even axes, a table is as true as the network, and quicker.
        plain = values.ndim <= 2 and np.isnan(network.poles).all()
        if self.coordinate is not None and plain and is_tabular(network, self.along):
            return Importance(self.coordinate, values, **table)
        table |= {"_along": self.along, "_network": network, "_horizon": self.horizon}
        importance = LearnedImportance(self.coordinate, values, **table)
        return importance._for(self.problem.model, self.problem.sets)

    def _try(self, found: Entry, goal: Goal, number: int) -> bool:
        """Follow some families under the new fit. Whether more learning would not pay."""
        assert self.guide is not None
        run, before = self.run, self.latest
        roughness = math.inf if self.steady else RISE**2 / self.guide.interval
        fit = Learned(self._importance(found, self.guide.network), roughness)
        run.bar.restart(f"Learning: trial {number + 1}", 0)
        trial = self._trial(fit.steer(self.problem), goal, number, 2 * int(found["walker_steps"]))
        error, effective = first_column(trial.samples) if len(trial.samples) else (math.inf, 0.0)
        if effective >= CREDIBLE or (before is None and len(trial.samples)):
            self.learned = replace(
                self.learned, importance=fit.importance, roughness=roughness, trial=trial
            )
        if effective < CREDIBLE:
            return False
        shortfall = goal.shortfall(len(trial.samples), error, effective)
        cost, projected = trial.walker_steps / effective, trial.walker_steps * shortfall
        # The latest fit knows most. An earlier one may be cheaper only because it lacks a route.
        self.latest = _Candidate(self.guide, cost, projected, len(trial.samples) * shortfall)
        small = found["size"] < USUAL_CHECK and found["walker_steps"] < projected / GROWTH
        if small and self.observer.at_horizon and len(self.observer.components) > 1:
            return False  # one component may get there in its last few steps, which few walkers see
        stalled = before is not None and cost > 0.7 * before.cost
        return run.walker_steps > _share(self.guide) * projected / (GROWTH if stalled else 1)

    def _trial(self, steered: Event, goal: Goal, number: int, steps: int) -> Sampled:
        run = self.run
        if self.steady:
            steered.steps = steered.model.dynamics._whole(self.learned.duration) or None
        began, left = run.walker_steps, run.budget.decide(f"trial {number}", run.steps_left())
        allowance = min(max(steps, LEAST_TRIAL), left / 6)
        brief = Goal(rtol=1.0, least_effective=np.clip(SHARE / 2 / goal.rtol**2, 2 * CREDIBLE, 100))
        try:
            return sample(run, steered, run.key(TRIALS, number), brief, allowance=allowance)
        except PopulationError:
            run.walker_steps = began + int(allowance)  # the same whichever thread noticed first
            return Sampled(steered, run.key(), np.empty((0, steered.compile())))


def _share(guide: Guide) -> float:
    """One or two dimensions leave less to learn, and less room for a hole."""
    return SHARE * min(max(guide.network.dimensions, 1), 3) / 3


def _arrays(guide: Guide, names: list[str]) -> dict[str, Any]:
    """A guide as a checkpoint holds it."""
    network = guide.network
    return {
        "inputs": [names.index(name) for name in network.inputs],
        "scales": [network.lowest, network.highest, network.poles, network.means, network.spreads],
        "floor": network.floor,
        "log_probability": guide.log_probability,
        "interval": guide.interval,
    } | {f"layer_{k}": layer for k, layer in enumerate(network.layers)}


def _guide(found: Entry, names: list[str]) -> Guide:
    layers = tuple(found[key] for key in sorted(found) if key.startswith("layer_"))
    inputs = tuple(names[k] for k in found["inputs"])
    lowest, highest, poles, means, spreads = found["scales"]
    network = Network(inputs, lowest, highest, poles, means, spreads, layers, float(found["floor"]))
    return Guide(network, float(found["log_probability"]), int(found["interval"]))
