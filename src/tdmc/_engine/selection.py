"""The stages that weigh a controlled population, and that branch or resample it."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from tdmc._compiler import (
    NOTHING_SHARED,
    TILE,
    Graph,
    Kernel,
    Stream,
    row_input,
    shared_input,
    vector_width,
)
from tdmc._compiler.routines import call_apart, call_kernel, compiled
from tdmc._engine.copying import at, draw, reproduce, survey
from tdmc._engine.fields import COMMON, COPIES, LOG_WEIGHT, LOWEST_TICKET, STREAM, TICKET, WEIGHT
from tdmc._engine.loop import apply_once
from tdmc._engine.population import Population, room_for
from tdmc._engine.problem import Problem
from tdmc._engine.reductions import highest, set_weights
from tdmc._engine.rules import Branching
from tdmc._engine.stages import EXAMPLE_ARRAYS, Stage, StageCode
from tdmc._engine.tally import (
    BRANCHINGS,
    COUNT,
    CULPRIT,
    DONE,
    EXTINCT,
    FACTOR,
    LEVEL,
    LOG_SCALE,
    NO_ROOM,
    REPEATS,
    ROUND,
    SPREAD,
    SQUARES,
    TOTAL,
    PopulationArrays,
)
from tdmc._engine.walkers import Walkers
from tdmc._types import Array

DEFAULT_THRESHOLD = 0.5  # of the effective sample size: the usual choice for particle filters
HEAVIEST_TOTAL = 1e30  # of the weights, so that sums of their squares and products stay in range
# The settings of a branching. The last three are addresses, and 0 for a helper that is not wanted.
TARGET, EVERY, THRESHOLD, FEEDBACK, LEAVE_COPIES, SYSTEMATIC, UNIFORMLY = range(7)
TICKET_BIAS = (
    "Tickets are biased when a controlled population branches often under strong feedback. Leave "
    "out `every`, so that the walkers branch when their weights have spread; or lower `feedback`; "
    "or use the plain rule."
)


def new_population(
    problem: Problem, key: Array, target: int, limit: int, shared: Array = NOTHING_SHARED
) -> Population:
    """At the problem's start, and weighed."""
    walkers = problem.new_walkers(target, key[:3], 0, room_for(target), shared)
    return population_of(problem, walkers, key, limit)


def population_of(problem: Problem, walkers: Walkers, key: Array, limit: int) -> Population:
    population = Population(problem, walkers, key[3:7], walkers.count, limit)
    if np.count_nonzero(walkers.tiles[:, LOG_WEIGHT]):
        apply_once(population, Weigh())
    else:  # as that would, but sooner: a likelihood begins a population in every call
        population.tiles[:, WEIGHT] = 1.0
        population.tally[TOTAL] = population.tally[SQUARES] = walkers.count
    return population


@compiled
def _leave_copies(block: Array, count: int, lists: Array) -> int:
    """Gives the new count. If that has no room, nothing changes."""
    parents, leavers, births = survey(block, 0, count, lists)
    new_count = min(count + births - leavers, 2.0**53)
    if new_count <= len(block) * TILE:
        reproduce(block, count, lists, parents, leavers)
    return int(new_count)


def _leave(block: Array, walker: int, copies: float) -> None:
    tile, lane = at(walker)
    block[tile, COPIES, lane] = copies
    block[tile, LOWEST_TICKET, lane] = 0.0
    block[tile, LOG_WEIGHT, lane] = 0.0


@compiled
def _systematic(block: Array, count: int, target: int, stream: Array) -> int:
    """Leave `target` copies in all, by one comb over the weights (Kitagawa 1996)."""
    total = 0.0  # added up as `running` is, so that the two end equal
    for walker in range(count):
        tile, lane = at(walker)
        total += block[tile, WEIGHT, lane]
    offset = draw(stream)
    passed = running = 0.0
    for walker in range(count):
        tile, lane = at(walker)
        running += block[tile, WEIGHT, lane]
        reached = min(np.floor(running / total * target + offset), target)
        _leave(block, walker, reached - passed)
        passed = reached
    return target


@compiled
def _uniformly(block: Array, count: int, target: int, stream: Array) -> int:
    """Share `target` copies out evenly, and the remainder to a subset chosen at random."""
    spare = target % count
    for walker in range(count):
        lucky = draw(stream) * (count - walker) < spare
        _leave(block, walker, target // count + lucky)
        spare -= lucky
    return target


@cache
def _address(helper: compiled) -> int:
    block, lists, stream, _ = EXAMPLE_ARRAYS
    if helper is _leave_copies:
        return helper.address(block, TILE, lists)
    return helper.address(block, TILE, TILE, stream)


def _remove_the_weightless(arrays: PopulationArrays, leave_copies: int) -> None:
    block, count = arrays.block, int(arrays.tally[COUNT])
    for walker in range(count):
        tile, lane = at(walker)
        block[tile, COPIES, lane] = block[tile, LOG_WEIGHT, lane] > -math.inf
    arrays.tally[COUNT] = call_apart(leave_copies, block, count, arrays.lists)


@StageCode
def _weigh(_: Any, arrays: PopulationArrays, settings: Array, __: Array, record: Array) -> int:
    block, tally = arrays.block, arrays.tally
    # The first walker's weight nearly always serves as the unit, which saves a pass over them all.
    level = block[0, LOG_WEIGHT, 0]
    total, squares, least = set_weights(block, int(tally[COUNT]), level)
    if not (least > -math.inf and total < HEAVIEST_TOTAL):
        _remove_the_weightless(arrays, int(settings[0]))
        if not tally[COUNT]:
            return EXTINCT
        level = highest(block, LOG_WEIGHT, int(tally[COUNT]))
        total, squares, least = set_weights(block, int(tally[COUNT]), level)
    record[0] = level - tally[LEVEL] + math.log(total / tally[TOTAL])
    record[1] = total**2 / squares
    tally[LEVEL] = level
    tally[TOTAL] = total
    tally[SQUARES] = squares
    return DONE


class Weigh(Stage):
    """Remove the walkers of weight 0, and work out the weights of the rest.

    It records the log of the factor by which their total has grown since the last weighing or
    branching, and their effective sample size.
    """

    code = _weigh
    records = {"log_growth": (), "effective_size": ()}  # noqa: RUF012

    def __init__(self) -> None:
        self.settings = np.array([_address(_leave_copies)], float)


def _is_due(tally: Array, settings: Array) -> bool:
    if settings[EVERY]:
        return bool(tally[ROUND] > 0 and int(tally[ROUND]) % int(settings[EVERY]) == 0)
    size = tally[COUNT]
    if settings[FEEDBACK] or settings[UNIFORMLY]:
        size = max(size, settings[TARGET])  # or walkers that die outright would never be replaced
    return bool(tally[TOTAL] ** 2 / tally[SQUARES] < settings[THRESHOLD] * size)


@StageCode
def _branch(kernel: Any, arrays: PopulationArrays, settings: Array, _: Array, __: Array) -> int:
    block, tally = arrays.block, arrays.tally
    count, target = int(tally[COUNT]), int(settings[TARGET])
    if not tally[REPEATS]:  # or else the copies are decided, and were only waiting for room
        if not _is_due(tally, settings):
            return DONE
        unevenness = tally[SQUARES] * count / tally[TOTAL] ** 2
        tally[SPREAD] += math.sqrt(max(unevenness - 1, 0.0))
        tally[BRANCHINGS] += 1
        tally[FACTOR] = count / tally[TOTAL] * (target / count) ** settings[FEEDBACK]
        tally[LOG_SCALE] += tally[LEVEL] - math.log(tally[FACTOR])
        if settings[SYSTEMATIC]:
            call_apart(int(settings[SYSTEMATIC]), block, count, target, arrays.stream)
        else:
            call_kernel(kernel, block, 0, count, tally[FACTOR:])
        tally[REPEATS] = 1
    count = call_apart(int(settings[LEAVE_COPIES]), block, count, arrays.lists)
    if count > len(block) * TILE:
        tally[CULPRIT] = count
        return NO_ROOM
    if settings[UNIFORMLY] and count:
        tally[LOG_SCALE] += math.log(count / target)
        call_apart(int(settings[UNIFORMLY]), block, count, target, arrays.stream)
        count = call_apart(int(settings[LEAVE_COPIES]), block, count, arrays.lists)
    tally[COUNT] = count
    tally[LEVEL] = 0.0  # every walker now has the weight 1
    tally[TOTAL] = count
    tally[SQUARES] = count
    return DONE if count else EXTINCT


class Branch(Stage):
    """Branch or resample a weighed population, if that is due, towards `target` walkers.

    This is Hairer and Weare's population control. Each growth factor is the walker's weight over
    the mean weight, times (target / count) ** feedback.
    """

    code = _branch

    def __init__(self, branching: Branching, target: int) -> None:
        systematic, exact = branching.rule == "systematic", branching.exact_population
        if not systematic:
            self.kernel = _branching_kernel(branching, min(target, TILE), vector_width())
        control = [target, branching.every or 0, _threshold(branching), _feedback(branching)]
        helpers = [
            _address(_leave_copies),
            _address(_systematic) if systematic else 0,
            _address(_uniformly) if exact else 0,
        ]
        self.settings = np.array([*control, *helpers], float)


def _threshold(branching: Branching) -> float:
    return DEFAULT_THRESHOLD if branching.threshold is None else branching.threshold


def _feedback(branching: Branching) -> float:
    if branching.exact_population:
        return 0.0
    return 1.0 if branching.feedback is None else branching.feedback


def tickets_are_biased(branching: Branching, population: Population) -> bool:
    """Whether feedback is strong beside the spread of the weights, which biases tickets.

    A newborn's ticket lies within that spread of 1, so the correction that its own birth brings
    about is enough to kill it. On the oscillator with 100 walkers, the bias appears once the
    feedback is about ten times the spread. The paper's own setting always counts.
    """
    if branching.rule != "ticketed" or not population.spread:
        return False
    feedback = _feedback(branching)
    often = branching.every is not None or _threshold(branching) > 0.95
    as_in_the_paper = branching.every == 1 and feedback == 1
    return as_in_the_paper or (often and feedback > 10 * population.spread)


@lru_cache(maxsize=32)
def _branching_kernel(branching: Branching, walkers: int, width: int) -> Kernel:
    """The same for every model. `width` only keeps those of each vector width apart."""
    graph = Graph()
    stream = Stream(graph, [row_input(graph, STREAM + k, "word") for k in range(4)])
    growth = row_input(graph, WEIGHT) * shared_input(graph, 0)
    copies, ticket, lowest = branching._apply(growth, row_input(graph, TICKET), stream.generator())
    outputs = {COPIES: copies, TICKET: ticket, LOWEST_TICKET: lowest, LOG_WEIGHT: 0.0}
    outputs |= dict(enumerate(stream.state, STREAM))
    return Kernel(COMMON.size, outputs, walkers=walkers)
