"""Plan the guides of `guiding.py` for the steps up to a row, by Gauss and Newton's method.

    path = the walkers' mean, moved with no noise
    repeat:
        linearise the model about the path
        backwards, find the law of y given the state after each move: those are the guides
        forwards, find the likeliest path given y

Move 0 is the start. It is like a step from nowhere, whose noise is the walkers' spread.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler import TILE, new_block
from tdmc._compiler.routines import call_kernel, compiled, packed, unpacker
from tdmc._engine import matrices
from tdmc._engine.collectors import moments
from tdmc._engine.copying import at
from tdmc._engine.fields import COMMON
from tdmc._engine.population import Population
from tdmc._engine.reductions import cross_sum
from tdmc._engine.stages import Stage, StageCode
from tdmc._engine.tally import COUNT, DONE, ROUND, TOTAL, PopulationArrays
from tdmc._jobs.filtering.shared import BEFORE, LAST_STEP, OBSERVED, WHOLE_STEPS
from tdmc._types import Array

STATE = COMMON.size  # the first slot of the state, in a walker of the filter or of a plan
MOST_ROUNDS = 12  # a rough path costs only evenness in the weights
FULL_ROUNDS = 4  # after which the changes are halved, since the path may be swinging to and fro
SLIGHT = 0.3  # a change in the path that moves y's law by less, in standard deviations, ends it
NUDGE = 1e-6  # relative, for a slope: far above rounding, and far below any curvature
LEAST_NUDGE = 1e-9  # relative to the largest component, for one that is near 0
NUDGE_AT_ZERO = 1e-8  # if all of them are 0


class _Plan(NamedTuple):
    """A move takes a deviation d from the path to defect + jacobian d + noise. Given d after a
    move, miss - effect d is y's error, and has that move's variance. Vectors are columns."""

    first_round: int
    observations: Array  # from that round on
    dt: Array
    counters: Array  # 1 for each component that restarts before the steps
    guides: Array  # for the filter's steps to read
    movers: Array  # a block for the kernel that steps: for each step, its start and those nudged
    sensors: Array  # likewise for the kernel that gives y's mean and covariance, at the end
    # For each move:
    path: Array
    nudges: Array
    deviations: Array
    defects: Array
    jacobians: Array
    noises: Array  # their covariances
    noises_with_y: Array  # likewise
    misses: Array
    effects: Array
    variances: Array
    whitened: Array  # the miss and the effect side by side, which are a guide's r and L
    factor: Array  # room for the Cholesky factor of a variance


def _new_plan(given: tuple[Any, ...], size: int, entries: int, steps: int) -> _Plan:
    movers = new_block(steps * (1 + size), STATE + size + 2 + size**2)
    sensors = new_block(1 + size, STATE + size + entries + entries**2)
    shapes = [(size, 1)] * 4 + [(size, size)] * 2 + [(size, entries)]
    shapes += [(entries, 1), (entries, size), (entries, entries), (entries, 1 + size)]
    for_each_move = [np.zeros((steps + 1, *shape)) for shape in shapes]
    return _Plan._make([*given, movers, sensors, *for_each_move, np.zeros((entries, entries))])


@compiled
def _begin(plan: _Plan, arrays: PopulationArrays) -> None:
    """Take the walkers' mean and covariance, as the steps will find them."""
    block, tally, mean = arrays.block, arrays.tally, plan.path[0]
    for i in range(len(mean)):
        mean[i, 0] = moments(block, tally, STATE + i)[0]
        for j in range(i + 1):
            slots, centres = (STATE + i, STATE + j), (mean[i, 0], mean[j, 0])
            covariance = cross_sum(block, slots, centres, int(tally[COUNT])) / tally[TOTAL]
            restarts = tally[ROUND] and (plan.counters[i] or plan.counters[j])
            plan.noises[0, i, j] = plan.noises[0, j, i] = 0.0 if restarts else covariance
    for i in range(len(mean)):
        mean[i, 0] = 0.0 if tally[ROUND] and plan.counters[i] else mean[i, 0]
        plan.defects[0, i, 0] = 0.0


def _put(block: Array, walker: int, state: Array) -> None:
    for i in range(len(state)):
        block[walker // TILE, STATE + i, walker % TILE] = state[i, 0]


def _result(block: Array, walker: int, place: int) -> Any:
    tile, lane = at(walker)
    return block[tile, STATE + place, lane]


def _put_step(plan: _Plan, walker: int, row: Array, step: int) -> None:
    """Set a mover at the start of a step."""
    tile, lane = at(walker)
    timing, dt = STATE + plan.path.shape[1], plan.dt[0]
    _put(plan.movers, walker, plan.path[step])
    plan.movers[tile, timing, lane] = row[BEFORE] + step * dt
    plan.movers[tile, timing + 1, lane] = dt if step < row[WHOLE_STEPS] else row[LAST_STEP]


def _follow_without_noise(mover: Any, plan: _Plan, row: Array, steps: int) -> None:
    for step in range(steps):
        _put_step(plan, 0, row, step)
        call_kernel(mover, plan.movers, 0, 1, row)  # one that fails leaves the walker where it is
        for i in range(plan.path.shape[1]):
            plan.path[step + 1, i, 0] = _result(plan.movers, 0, i)


@compiled
def _nudge(plan: _Plan, row: Array, steps: int) -> None:
    """Set out each state of the path, followed by one that is nudged in each component."""
    size = plan.path.shape[1]
    largest = 0.0
    for move in range(steps + 1):
        for i in range(size):
            largest = max(largest, abs(plan.path[move, i, 0]))
    least = LEAST_NUDGE * largest if largest else NUDGE_AT_ZERO
    for move in range(steps + 1):
        for i in range(size):
            plan.nudges[move, i, 0] = NUDGE * abs(plan.path[move, i, 0]) + least
    for step in range(steps):
        for i in range(1 + size):
            _put_step(plan, step * (1 + size) + i, row, step)
        _add_nudges(plan.movers, step * (1 + size), plan.nudges[step])
    for i in range(1 + size):
        _put(plan.sensors, i, plan.path[steps])
    _add_nudges(plan.sensors, 0, plan.nudges[steps])


def _add_nudges(block: Array, first: int, nudges: Array) -> None:
    for i in range(len(nudges)):
        tile, lane = at(first + 1 + i)
        block[tile, STATE + i, lane] += nudges[i, 0]


def _slope(block: Array, first: int, place: int, along: int, nudges: Array) -> Any:
    rise = _result(block, first + 1 + along, place) - _result(block, first, place)
    return rise / nudges[along, 0]


def _linearise_steps(plan: _Plan, steps: int) -> None:
    movers, size = plan.movers, plan.path.shape[1]
    for step in range(steps):
        first, move = step * (1 + size), step + 1
        for i in range(size):
            plan.defects[move, i, 0] = _result(movers, first, i) - plan.path[move, i, 0]
            for j in range(size):
                plan.jacobians[move, i, j] = _slope(movers, first, i, j, plan.nudges[step])
                plan.noises[move, i, j] = _result(movers, first, size + 2 + i * size + j)


def _linearise_observation(plan: _Plan, y: Array, last: int) -> None:
    """An entry that is missing is taken for one that says nothing of the state."""
    sensors, size = plan.sensors, plan.path.shape[1]
    for i in range(len(y)):
        is_seen = y[i] == y[i]
        plan.misses[last, i, 0] = y[i] - _result(sensors, 0, size + i) if is_seen else 0.0
        for j in range(size):
            slope = _slope(sensors, 0, size + i, j, plan.nudges[last])
            plan.effects[last, i, j] = slope if is_seen else 0.0
        for j in range(len(y)):
            error = _result(sensors, 0, size + len(y) + i * len(y) + j)
            plan.variances[last, i, j] = error if is_seen and y[j] == y[j] else i == j


def _backwards(plan: _Plan, steps: int) -> None:
    for move in range(steps, -1, -1):
        effect, with_y = plan.effects[move], plan.noises_with_y[move]
        matrices.fill(with_y, 0.0)
        matrices.add_transposed_product(with_y, plan.noises[move], effect)
        # The start has no move before it, so it is its own law that takes in its noise.
        earlier = max(move - 1, 0)
        matrices.assign(plan.misses[earlier], plan.misses[move])
        matrices.add_product(plan.misses[earlier], -1.0, effect, plan.defects[move])
        matrices.assign(plan.variances[earlier], plan.variances[move])
        matrices.add_product(plan.variances[earlier], 1.0, effect, with_y)
        if move:
            _whiten(plan, move)
            matrices.fill(plan.effects[earlier], 0.0)
            matrices.add_product(plan.effects[earlier], 1.0, effect, plan.jacobians[move])


def _whiten(plan: _Plan, move: int) -> None:
    lines = plan.whitened[move]
    for i in range(len(lines)):
        lines[i, 0] = plan.misses[move, i, 0]
        for j in range(1, lines.shape[1]):
            lines[i, j] = plan.effects[move, i, j - 1]
    matrices.cholesky(plan.factor, plan.variances[move])
    matrices.solve_lower(plan.factor, lines)


def _forwards(plan: _Plan, steps: int) -> None:
    """The mean of the deviations given y."""
    innovation = plan.misses[0]
    matrices.cholesky(plan.factor, plan.variances[0])
    matrices.solve_lower(plan.factor, innovation)
    matrices.solve_upper(plan.factor, innovation)
    for move in range(steps + 1):
        deviation = plan.deviations[move]
        matrices.assign(deviation, plan.defects[move])
        matrices.add_product(deviation, 1.0, plan.noises_with_y[move], innovation)
        if move:
            matrices.add_product(deviation, 1.0, plan.jacobians[move], plan.deviations[move - 1])


def _largest_shift(plan: _Plan, steps: int) -> float:
    """Of y's law, by the deviations, in standard deviations. Not finite if any guide is not."""
    largest = everything = 0.0
    for move in range(1, steps + 1):
        lines = plan.whitened[move]
        for i in range(len(lines)):
            shift = 0.0
            for j in range(1, lines.shape[1]):
                shift += lines[i, j] * plan.deviations[move, j - 1, 0]
            largest = max(largest, abs(shift))
            everything += abs(shift) + abs(lines[i, 0])
    return largest if everything < math.inf else math.inf


def _publish(plan: _Plan, step: int) -> None:
    guide, reference, lines = plan.guides[step], plan.path[step + 1], plan.whitened[step + 1]
    for j in range(len(reference)):
        guide[j] = reference[j, 0]
    for i in range(len(lines)):
        for j in range(lines.shape[1]):
            guide[len(reference) + i * lines.shape[1] + j] = lines[i, j]


@compiled
def _improve(plan: _Plan, y: Array, steps: int, share: float) -> int:
    """Make the guides, and move the path by this `share` of the way. Gives whether to go on."""
    _linearise_steps(plan, steps)
    _linearise_observation(plan, y, steps)
    _backwards(plan, steps)
    _forwards(plan, steps)
    shift = _largest_shift(plan, steps)
    if shift == math.inf:
        return 0  # any earlier guides are as exact, if less apt
    for step in range(steps):
        _publish(plan, step)
    for i in range(plan.path.shape[1]):
        plan.defects[0, i, 0] -= share * plan.deviations[0, i, 0]  # the walkers' mean stays
        for move in range(steps + 1):
            plan.path[move, i, 0] += share * plan.deviations[move, i, 0]
    return int(shift >= SLIGHT)


def _guide(mover: Any, sensor: Any, plan: _Plan, arrays: PopulationArrays, row: Array) -> int:
    steps, points = int(row[WHOLE_STEPS]) + int(row[LAST_STEP] != 0), 1 + plan.path.shape[1]
    matrices.fill(plan.guides[:steps], 0.0)  # which leaves the steps unguided
    if not row[OBSERVED] or not steps:
        return DONE
    y = plan.observations[int(arrays.tally[ROUND]) - plan.first_round]
    _begin(plan, arrays)
    _follow_without_noise(mover, plan, row, steps)
    for number in range(MOST_ROUNDS):
        _nudge(plan, row, steps)
        mover_at_fault = call_kernel(mover, plan.movers, 0, steps * points, row)
        sensor_at_fault = call_kernel(sensor, plan.sensors, 0, points, row)
        if max(mover_at_fault, sensor_at_fault) >= 0:
            break  # the path has left the states where the model is defined
        if not _improve(plan, y, steps, 1.0 if number < FULL_ROUNDS else 0.5):
            break
    return DONE


_EXAMPLE = _new_plan((0, np.zeros((1, 1)), np.zeros(1), np.zeros(1), np.zeros((1, 1))), 1, 1, 1)
_sensor_and_plan = unpacker(((0, 0), _EXAMPLE))


@StageCode
def _plan_guide(mover: Any, arrays: PopulationArrays, settings: Array, row: Array, _: Array) -> int:
    sensor, plan = _sensor_and_plan(settings)
    return _guide(mover, sensor, plan, arrays, row)


class PlanGuide(Stage):
    """Fills in `guides` for the steps of each row. `values` begin with the row of round `first`."""

    def __init__(self, problem: Any, guides: Array, values: Array, first: int) -> None:
        model = problem.model
        counters = np.isin(np.arange(model.size), problem.request.counters).astype(float)
        dt = np.array([model.dynamics.dt], float)
        given = first, np.ascontiguousarray(values), dt, counters, guides
        self._plan = _new_plan(given, model.size, values.shape[1], len(guides))
        self.kernel = problem.mean_step_kernel
        self._sensor = problem.sensor_kernel
        if self._sensor.native:
            self.code = _plan_guide
            self.settings = packed((self._sensor.handle, self._plan))

    def apply(self, population: Population, shared: Array, record: Array) -> int:
        return _guide(self.kernel, self._sensor, self._plan, population.arrays, shared)
