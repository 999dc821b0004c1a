"""Weigh a controlled population, and branch or resample it."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tdmc._compiler import TILE, Array, Graph, Kernel, Stream, new_block, row_input, shared_input
from tdmc._engine.jit import apart, call, call_apart, compiled, inlined
from tdmc._engine.reductions import extremes, moment_sums, weight_sums
from tdmc._engine.rows import EXCESS, FATE, LOWEST_TICKET, STATE, STREAM, TICKET, WEIGHT
from tdmc._engine.rules import Branching
from tdmc._engine.tally import BRANCHINGS, COUNT, HIGHEST, LOG_SCALE, SPREAD, SQUARES, STEP, TOTAL
from tdmc._engine.walkers import at, draw, new_lists, reproduce, survey

DEFAULT_THRESHOLD = 0.5
PAUSED, EXTINCT, NO_ROOM, INVALID = range(4)


class Control(NamedTuple):
    target: int
    every: int  # 0: when the effective sample size falls below the threshold
    threshold: float
    feedback: float
    # The addresses of these helpers, or 0 for one that is not wanted.
    meet_fates: int
    uniformly: int
    systematic: int

    @classmethod
    def of(cls, branching: Branching, target: int) -> "Control":
        threshold = DEFAULT_THRESHOLD if branching.threshold is None else branching.threshold
        exact, systematic = bool(branching.exact_population), branching.rule == "systematic"
        feedback = float(not exact) if branching.feedback is None else branching.feedback
        helpers = _helpers(exact, systematic)
        return cls(target, branching.every or 0, float(threshold), float(feedback), *helpers)


class PopulationArrays(NamedTuple):
    """A population, as compiled loops see it."""

    block: Array
    lists: Array
    stream: Array
    tally: Array
    factor: Array  # the number that the two kernels share among walkers
    weighing: tuple[int, int]
    branching: tuple[int, int]
    control: Control


def _weighing(walkers: int) -> Kernel:
    graph = Graph()
    weight = np.exp(row_input(graph, EXCESS) - shared_input(graph, 0))
    return Kernel(STATE, {WEIGHT: weight}, walkers=walkers)


def _branching(branching: Branching, walkers: int) -> Kernel:
    graph = Graph()
    stream = Stream(graph, [row_input(graph, row, "word") for row in STREAM])
    growth = row_input(graph, WEIGHT) * shared_input(graph, 0)
    rule = Branching() if branching.rule == "systematic" else branching
    results = rule._apply(growth, row_input(graph, TICKET), stream.generator())
    rows = (FATE, TICKET, LOWEST_TICKET, EXCESS, *STREAM)
    outputs = dict(zip(rows, (*results, 0.0, *stream.state), strict=True))
    return Kernel(STATE, outputs, walkers=walkers)


@lru_cache(maxsize=32)
def kernels(branching: Branching, walkers: int, width: int) -> tuple[Kernel, Kernel]:
    """They are the same for every model. `width` only keeps those of each vector width apart."""
    return _weighing(walkers), _branching(branching, walkers)


@cache
def _helpers(exact: bool, systematic: bool) -> tuple[int, int, int]:
    block, count, stream = new_block(TILE, STATE), TILE, np.zeros(4, np.uint64)
    return (
        _meet_fates(block, count, new_lists(count)),
        _uniformly(block, count, count, stream) if exact else 0,
        _systematic(block, count, count, stream) if systematic else 0,
    )


@apart
def _meet_fates(block: Array, count: int, lists: Array) -> int:
    parents, leavers, births = survey(block, 0, count, lists)
    if count + births > len(block) * TILE:
        raise MemoryError("The walkers outgrew the room that was set aside for one branching.")
    return reproduce(block, count, lists, parents, leavers)


@compiled
def weigh(arrays: PopulationArrays) -> None:
    """Remove the walkers of weight zero, and work out the weights of the rest."""
    block, tally, count = arrays.block, arrays.tally, int(arrays.tally[COUNT])
    lowest, highest = extremes(block, EXCESS, count)
    if lowest == -math.inf:
        for walker in range(count):
            tile, lane = at(walker)
            block[tile, FATE, lane] = block[tile, EXCESS, lane] > -math.inf
        tally[COUNT] = count = call_apart(arrays.control.meet_fates, (block, count, arrays.lists))
    tally[HIGHEST] = arrays.factor[0] = highest
    call(arrays.weighing, block, 0, count, arrays.factor)
    tally[TOTAL], tally[SQUARES] = weight_sums(block, WEIGHT, count)


@compiled
def moments(arrays: PopulationArrays, row: int) -> tuple[float, float]:
    """The weighted mean and standard deviation of a row, after `weigh`."""
    count, total, centre = int(arrays.tally[COUNT]), arrays.tally[TOTAL], arrays.block[0, row, 0]
    for _ in range(2):  # twice only if the first walker lies so far out that the squares cancel
        first, second = moment_sums(arrays.block, WEIGHT, row, centre, count)
        centre, variance = centre + first / total, second / total - (first / total) ** 2
        if variance >= 1e-6 * second / total:
            break
    return centre, math.sqrt(max(variance, 0.0))


@inlined
def _leave(block: Array, walker: int, copies: float) -> None:
    tile, lane = at(walker)
    block[tile, FATE, lane] = copies
    block[tile, LOWEST_TICKET, lane] = block[tile, EXCESS, lane] = 0.0


@apart
def _systematic(block: Array, count: int, target: int, stream: Array) -> int:
    """Leave `target` copies in all, by one comb over the weights."""
    total = 0.0  # added up as `running` is, so that the two end equal
    for walker in range(count):
        total += block[at(walker)[0], WEIGHT, at(walker)[1]]
    offset, passed, running = draw(stream), 0.0, 0.0
    for walker in range(count):
        tile, lane = at(walker)
        running += block[tile, WEIGHT, lane]
        reached = min(np.floor(running / total * target + offset), target)
        _leave(block, walker, reached - passed)
        passed = reached
    return target


@apart
def _uniformly(block: Array, count: int, target: int, stream: Array) -> int:
    """Share `target` copies out evenly, and the remainder to a subset chosen at random."""
    spare = target % count
    for walker in range(count):
        lucky = draw(stream) * (count - walker) < spare
        _leave(block, walker, target // count + lucky)
        spare -= lucky
    return target


@compiled
def branch(arrays: PopulationArrays) -> int:
    """Branch a weighed population if that is due. Gives PAUSED if it may go on."""
    block, tally, control = arrays.block, arrays.tally, arrays.control
    count, total = int(tally[COUNT]), tally[TOTAL]
    if count == 0:
        return EXTINCT
    # Twice the most that rounding can leave, which a Poisson count will not exceed either.
    if 2 * (count + max(count, control.target)) + 256 > len(block) * TILE:
        return NO_ROOM
    uneven = tally[SQUARES] * count / total**2
    if control.every:
        due = tally[STEP] > 0 and int(tally[STEP]) % control.every == 0
    else:
        # Against the target too, or walkers that die outright would never be replaced.
        full = max(count, control.target) if control.feedback or control.uniformly else count
        due = total**2 / tally[SQUARES] < control.threshold * full
    if not due:
        return PAUSED
    tally[BRANCHINGS] += 1
    tally[SPREAD] += math.sqrt(max(uneven - 1, 0.0))
    arrays.factor[0] = count / total * (control.target / count) ** control.feedback
    tally[LOG_SCALE] += tally[HIGHEST] - math.log(arrays.factor[0])
    if control.systematic:
        call_apart(control.systematic, (block, count, control.target, arrays.stream))
    else:
        call(arrays.branching, block, 0, count, arrays.factor)
    count = call_apart(control.meet_fates, (block, count, arrays.lists))
    if control.uniformly and count:
        tally[LOG_SCALE] += math.log(count / control.target)
        call_apart(control.uniformly, (block, count, control.target, arrays.stream))
        count = call_apart(control.meet_fates, (block, count, arrays.lists))
    tally[HIGHEST], tally[COUNT], tally[TOTAL], tally[SQUARES] = 0.0, count, count, count
    return PAUSED if count else EXTINCT
