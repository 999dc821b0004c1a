"""From a pilot's moves to a network for log h, where h is the chance of the event.

A Markov state model gives h at the end of each move, and the network learns to predict that from
the start. Its levels then make better cells for the model, and so on for a few turns.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from tdmc._compiler import Array
from tdmc._steering import cells
from tdmc._steering.committor import Transitions
from tdmc._steering.features import Observer
from tdmc._steering.inputs import choose_inputs
from tdmc._steering.moves import RISE, Guide, Moves
from tdmc._steering.network import Network, warped
from tdmc._steering.training import Trainer

MOST_TURNS = 5
PERIODS, MOST_REGIONS, MOVES_PER_CELL = 16, 64, 10  # a cell is a period, a level and a region
CAUTION = 0.3  # the share of the families' work that goes wherever the pilot went
EVENNESS = 0.3  # 0 would learn from cells by their flow, and 1 from all alike
LUCK = 2.5  # the most that one move may gain in log h
FLOOR = 5.0  # how far log h may lie below the log-probability
_LIBRARIES, _LOCK = ThreadpoolController(), threading.Lock()


@contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS threads only slow such small sums, and their number would change the rounding."""
    with _LOCK, _LIBRARIES.limit(limits=1, user_api="blas"):
        yield


@_one_thread()
def fit(
    moves: Moves,
    log_probability: float,
    observer: Observer,
    guide: Guide | None,
    rng: Generator,
) -> tuple[Network, int]:
    """The network, and the steps between resamplings that suit it. Some move must have scored."""
    count, floor = len(moves.scored), log_probability - FLOOR
    seen = np.hstack([moves.starts, np.where(moves.carried > 0, moves.ends, moves.starts)])
    heights = seen[-1] if guide is not None else _first_guess(seen, moves, observer, floor)
    kept, poles = choose_inputs(seen[:-1], observer.names)
    names = [observer.names[k] for k in kept]
    features = np.array([warped(seen[k], pole) for k, pole in zip(kept, poles, strict=True)])
    points = cells.standardised(features)
    periods, places = np.zeros(2 * count, np.int64), points
    if names[0] == "time" and observer.in_step:
        periods = _periods(features[0])
        places = points[["time" not in name for name in names]]
    # With no use for a component of the state, the fit should lean on the other features.
    doubted = [k in observer.components for k in kept]
    trainer = Trainer(points, doubted, log_probability, rng)
    transitions = Transitions(moves.log_weights, moves.carried, moves.scored)
    turns = min(2 + len(places), MOST_TURNS)  # each finds a little more of what matters
    for turn in range(turns):
        cell, log_h = _solve(transitions, heights, periods, places, rng)
        trainer.train(*_lessons(moves, cell, log_h, floor), last=turn == turns - 1)
        heights = np.clip(trainer.predict(), floor, 0)
    ranges = seen[kept].min(axis=1), seen[kept].max(axis=1)
    scales = np.array(poles), features.mean(axis=1), cells.spreads(features)
    network = Network(tuple(names), *ranges, *scales, trainer.result(), floor)
    return network, _interval(moves, *np.split(heights, 2))


def _first_guess(seen: Array, moves: Moves, observer: Observer, floor: float) -> Array:
    """A log h that rises as states get rarer, along the margin or a coordinate."""
    if not observer.progress:
        return np.full(seen.shape[1], floor)
    line = seen[observer.progress[0]]
    at_event = line[: len(moves.scored)][moves.scored].mean()
    rising = observer.margin is not None or at_event > np.median(line)
    rarity = cells.rarity(line if rising else -line, np.tile(moves.log_weights, 2))
    return np.asarray(floor * (rarity.max() - rarity) / (np.ptp(rarity) or 1.0))


def _periods(times: Array) -> Array:
    """Spans of time with as many resamplings in each, and so short where those came fast."""
    begun = np.unique(times[: len(times) // 2])
    return np.searchsorted(begun[np.arange(1, PERIODS) * len(begun) // PERIODS], times, "right")


def _solve(
    transitions: Transitions,
    heights: Array,
    periods: Array,
    places: Array,
    rng: Generator,
) -> tuple[Array, Array]:
    """The cell of each start and end, and log h in each cell.

    A region that few moves vouch for follows the rest of its level. So a route that the pilot
    did not finish is taken to be as good as those that it did.
    """
    room = len(transitions.scored) // MOVES_PER_CELL + 1
    levels = cells.levels(heights, min(math.ceil(np.ptp(heights)), room // 4) + 1)
    coarse, keys = cells.numbered(periods * (levels.max() + 1) + levels)
    prior = np.bincount(coarse, heights) / np.bincount(coarse)
    prior = transitions.log_committor(coarse, prior, 0.01)
    centres = rng.integers(len(heights) // 2, size=min(room // len(keys) + 2, MOST_REGIONS))
    fine, keys = cells.numbered(coarse * len(centres) + cells.around(places, centres))
    return fine, transitions.log_committor(fine, prior[keys // len(centres)], 0.5)


def _lessons(moves: Moves, cell: Array, log_h: Array, floor: float) -> tuple[Array, Array, Array]:
    """For each move: how often to learn from it, the log h that it led to, and the one expected.

    Families fill a cell in proportion to its weight times the importance. So raising that to the
    pilot's visits over the weight sends some wherever the pilot went, whatever h seems to be.
    """
    starts, ends = np.split(cell, 2)
    masses = cells.log_sums(starts, moves.log_weights, len(log_h))
    flow = np.logaddexp.reduce(masses + log_h)
    with np.errstate(divide="ignore", invalid="ignore"):
        visits = np.log(np.bincount(starts, minlength=len(log_h)) / len(starts))
        expected = np.maximum(log_h, np.clip(math.log(CAUTION) + flow + visits - masses, floor, 0))
        reached = np.where(moves.scored, 0.0, log_h[ends] + np.log(moves.carried))
        # A lucky move keeps only so much, and its cell shares the rest, which is far less noisy.
        reached = np.minimum(reached, expected[starts] + LUCK)
        shares = np.exp(moves.log_weights + reached - (masses + expected)[starts])
        added = expected + np.log1p(-np.minimum(np.bincount(starts, shares, len(log_h)), 1))
        # By flow, but evened out a little, since most of the flow may be waiting in one basin.
        logs = moves.log_weights + (expected - EVENNESS * (masses + expected))[starts]
    return np.exp(logs - logs.max()), np.logaddexp(reached, added[starts]), expected[starts]


def _interval(moves: Moves, before: Array, after: Array) -> int:
    """The steps in which log h changes by about RISE, on the way up to the event."""
    flows, levels = moves.log_weights + before, cells.levels(before, int(np.ptp(before)) + 1)
    totals = cells.log_sums(levels, flows)
    usual = np.logaddexp.reduce(totals) - math.log(len(totals))
    weights = np.exp(flows - np.maximum(totals, usual - 1)[levels])
    # Whatever bounds the squares must lie well above RISE, or a long interval could never shorten.
    rise = np.where(moves.scored, 0.0, after) - before
    squares = np.where(moves.scored | (moves.carried > 0), np.minimum(rise**2, 50), RISE**2)
    return max(round(RISE**2 * (weights @ moves.steps) / (weights @ squares + 1e-9)), 1)
