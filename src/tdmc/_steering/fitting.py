"""From a pilot's moves to a network for log h, where the committor h is the chance of the event.

A Markov state model gives h at the end of each move, and the network learns to predict that from
the start. Its levels then make better cells for the model, and so on for a few turns.

An array over "states" has an entry for the start of each move, and then one for the end of each.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from tdmc._steering import cells
from tdmc._steering.committor import Transitions
from tdmc._steering.features import Observer
from tdmc._steering.inputs import choose_inputs
from tdmc._steering.moves import RISE, Guide, Moves, TrainingSet
from tdmc._steering.network import Network, is_time, warped
from tdmc._steering.training import Examples, Trainer
from tdmc._types import Array

MOST_TURNS = 5  # each finds a little more of what matters, and costs as much as the first

# A cell of the Markov state model is a period of time, a level of log h and a region.
PERIODS = 16
MOST_REGIONS = 64  # sorting the states takes a pass over them for each
MOVES_PER_CELL = 10  # on average, so that a cell's h does not rest on one or two
# The number of moves that a cell's prior is worth.
LAST_FIT_WORTH = 0.01  # next to nothing: it is there for the cells in which no move began
LEVEL_WORTH = 0.5  # a region's own moves soon outweigh the rest of its level

# Too low an importance loses a route, whereas too high a one only wastes work.
LEAST_DENSITY = 0.3  # of the families wherever the pilot went, relative to the pilot's own
FLOOR = 5.0  # how far log h may lie below the log-probability: a fall to under 1 % of it

EVENNESS = 0.3  # 0 would learn from cells by their flow, and 1 from all alike
MOST_GAIN = RISE  # in log h, for one move's target. More than a typical change is mostly luck
MOST_SQUARED_RISE = 50  # well above RISE ** 2, or too long an interval could never shorten

_LIBRARIES = ThreadpoolController()
_LOCK = threading.Lock()


@contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS threads only slow such small sums, and their number would change the rounding."""
    with _LOCK, _LIBRARIES.limit(limits=1, user_api="blas"):
        yield


@_one_thread()
def fit(
    training: TrainingSet, observer: Observer, guide: Guide | None, rng: Generator
) -> tuple[Network, int]:
    """The network, and the steps between resamplings that suit it. The pilot followed `guide`."""
    moves, log_probability = training
    floor = log_probability - FLOOR
    states = np.hstack([moves.starts, np.where(moves.carried > 0, moves.ends, moves.starts)])
    log_h = states[-1] if guide is not None else _first_guess(states, moves, observer, floor)

    lines, poles = choose_inputs(states[:-1], observer.names)
    names = tuple(observer.names[k] for k in lines)
    inputs = np.array([warped(states[k], pole) for k, pole in zip(lines, poles, strict=True)])
    points = cells.standardised(inputs)
    if names[0] == "time" and observer.in_step:
        periods = _periods(inputs[0])
        positions = points[[not is_time(name) for name in names]]
    else:
        periods = np.zeros(2 * len(moves), np.int64)
        positions = points

    # With no use for a component of the state, the fit should lean on the other features.
    penalised = [k in observer.components for k in lines]
    trainer = Trainer(points, penalised, log_probability, rng)
    transitions = Transitions(moves.log_weights, moves.carried, moves.scored)
    turns = min(2 + len(positions), MOST_TURNS)  # more dimensions leave more to find
    for turn in range(turns):
        cell_of, cell_log_h = _markov_state_model(transitions, log_h, periods, positions, rng)
        trainer.train(_examples(moves, cell_of, cell_log_h, floor), last=turn == turns - 1)
        log_h = np.clip(trainer.predict(), floor, 0)

    network = Network(
        inputs=names,
        lowest=states[lines].min(axis=1),
        highest=states[lines].max(axis=1),
        poles=np.array(poles),
        means=inputs.mean(axis=1),
        spreads=cells.spreads(inputs),
        layers=trainer.result(),
        floor=floor,
    )
    return network, _interval(moves, *np.split(log_h, 2))


def _first_guess(states: Array, moves: Moves, observer: Observer, floor: float) -> Array:
    """A log h that rises from `floor` to 0 as states get rarer, along a margin or coordinate."""
    if not observer.progress:
        return np.full(states.shape[1], floor)
    progress = states[observer.progress[0]]
    # A margin rises towards the event, but the user's coordinate may fall.
    at_event = progress[: len(moves)][moves.scored].mean()
    rises = observer.margin is not None or at_event > np.median(progress)
    rarity = cells.rarity(progress if rises else -progress, np.tile(moves.log_weights, 2))
    return np.asarray(floor * (rarity.max() - rarity) / (np.ptp(rarity) or 1.0))


def _periods(times: Array) -> Array:
    """Each state's period. All have as many resamplings, and so are short where those came fast."""
    resamplings = np.unique(times[: len(times) // 2])
    edges = resamplings[np.arange(1, PERIODS) * len(resamplings) // PERIODS]
    return np.searchsorted(edges, times, "right")


def _markov_state_model(
    transitions: Transitions, guess: Array, periods: Array, positions: Array, rng: Generator
) -> tuple[Array, Array]:
    """The cell of each state, and log h in each cell, from a `guess` at log h in each state.

    It is solved on coarse cells, which are levels of the guess in each period, and then again with
    those split into regions. A region with few moves follows the rest of its level. So a route that
    the pilot did not finish is taken to be as good as those that it did.
    """
    move_count = len(transitions.scored)
    most_cells = move_count // MOVES_PER_CELL + 1
    # A level is about one unit of log h high, unless that would leave too few cells for regions.
    level_count = min(math.ceil(np.ptp(guess)), most_cells // 4) + 1
    levels = cells.levels(guess, level_count)
    coarse, coarse_keys = cells.numbered(periods * (levels.max() + 1) + levels)
    mean_guess = np.bincount(coarse, guess) / np.bincount(coarse)
    coarse_log_h = transitions.log_committor(coarse, mean_guess, LAST_FIT_WORTH)

    region_count = min(most_cells // len(coarse_keys) + 2, MOST_REGIONS)
    regions = cells.around(positions, rng.integers(move_count, size=region_count))
    fine, fine_keys = cells.numbered(coarse * region_count + regions)
    prior = coarse_log_h[fine_keys // region_count]
    return fine, transitions.log_committor(fine, prior, LEVEL_WORTH)


def _examples(moves: Moves, cell_of: Array, log_h: Array, floor: float) -> Examples:
    """What the network is to learn from each move. `log_h` is the model's, in each cell."""
    starts, ends = np.split(cell_of, 2)
    log_masses = cells.log_sums(starts, moves.log_weights, len(log_h))
    with np.errstate(divide="ignore", invalid="ignore"):  # in some cells no move began
        raised = _on_the_high_side(log_h, starts, log_masses, floor)
        log_flows = log_masses + raised

        # A lucky move keeps only so much of the h that it reached. What a cell's moves then lack
        # of its raised h is shared by them all, which keeps their mean and is far less noisy.
        reached = np.where(moves.scored, 0.0, log_h[ends] + np.log(moves.carried))
        reached = np.minimum(reached, raised[starts] + MOST_GAIN)
        shares_of_flow = np.exp(moves.log_weights + reached - log_flows[starts])
        accounted_for = np.minimum(np.bincount(starts, shares_of_flow, len(log_h)), 1)
        lacking = raised + np.log1p(-accounted_for)

        # By flow, but evened out a little, since most of the flow may be waiting in one basin.
        log_chances = moves.log_weights + (raised - EVENNESS * log_flows)[starts]
    return Examples(
        chances=np.exp(log_chances - log_chances.max()),
        targets=np.logaddexp(reached, lacking[starts]),
        expected=raised[starts],
    )


def _on_the_high_side(log_h: Array, starts: Array, log_masses: Array, floor: float) -> Array:
    """Raise each cell's log h until families would go wherever the pilot went.

    The families' share in a cell is its mass times h, over the sum of that for all cells. It should
    be at least LEAST_DENSITY times the share of the pilot's moves that began there.
    """
    log_total = np.logaddexp.reduce(log_masses + log_h)
    log_visits = np.log(np.bincount(starts, minlength=len(log_h)) / len(starts))
    least = math.log(LEAST_DENSITY) + log_total + log_visits - log_masses
    return np.asarray(np.maximum(log_h, np.clip(least, floor, 0)))


def _interval(moves: Moves, before: Array, after: Array) -> int:
    """The steps in which log h changes by about RISE, from its values `before` and `after` moves.

    It is taken to diffuse, so that the square of its change grows in proportion to the steps.
    """
    # Each level on the way up counts alike, unless it carries under 1 / e of the usual flow.
    log_flows = moves.log_weights + before
    levels = cells.levels(before, int(np.ptp(before)) + 1)
    by_level = cells.log_sums(levels, log_flows)
    usual = np.logaddexp.reduce(by_level) - math.log(len(by_level))
    weights = np.exp(log_flows - np.maximum(by_level, usual - 1)[levels])

    rises = np.where(moves.scored, 0.0, after) - before
    is_known = moves.scored | (moves.carried > 0)  # a lost walker has no log h at its end
    squares = np.where(is_known, np.minimum(rises**2, MOST_SQUARED_RISE), RISE**2)
    return max(round(RISE**2 * (weights @ moves.steps) / (weights @ squares + 1e-9)), 1)
