"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The warm-up fits a normal law to the chain, window by window. A proposal is a random step shaped
like that law, or a fresh draw from a heavier-tailed version of it. Both are then frozen.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.pace import Report
from tdmc._engine.tally import STEP, STEPS
from tdmc._jobs.inference.priors import Priors
from tdmc._jobs.inference.scoreboard import FAILED, IMPOSSIBLE, score
from tdmc._jobs.inference.scoring import Scoring
from tdmc._storage import Entry

WINDOWS = 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1  # where each ends, as a share of the warm-up
FREEDOM = 5  # of the Student t that fresh draws come from
AHEAD = 8  # proposals whose priors are found in one call, since SciPy's calls are slow
# What is logged of each iteration, before the point.
LOG_LIKELIHOOD, FRESH, ACCEPTED, FAILS, POINT = range(5)


@dataclass(frozen=True)
class Chain:
    priors: Priors
    warmup: int
    key: Array
    start: Array
    covariance: Array

    def __call__(
        self,
        problem: Scoring,
        state: Entry | None,
        until: int,
        pause: Callable[[], bool],
        report: Report,
    ) -> Entry:
        """Go on for a segment. Every draw hangs on the iteration, so a pause changes nothing."""
        state = dict(state or self._first_state())
        tally, point, (current, prior) = state["tally"].copy(), state["walkers"][0], state["logs"]
        ends, log, walkers = (
            [round(share * self.warmup) for share in WINDOWS],
            [],
            problem.request.walkers,
        )
        first, ready, block = int(tally[STEP]), dict[int, tuple[Array, float, float]](), -1

        def likelihood(at: Array, key: Array) -> float:
            value, steps = score(self.priors.space, (at, walkers, key), problem, report)
            tally[STEPS] += steps
            return float(value)

        for step in range(first, until):
            if step // AHEAD != block:
                block, ready = step // AHEAD, {}
                draws = _Draws(self.key, block, len(point))
            k = step % AHEAD
            # Early on, a lucky estimate must not hold the chain, nor shrink its steps.
            if step < ends[1] or not step:
                current = likelihood(point, draws.keys[k, 1])
            if k not in ready:
                ready = self._proposals(state, draws, point)
            proposal, its_prior, correction = ready[k]
            value = likelihood(proposal, draws.keys[k, 0]) if its_prior > -math.inf else IMPOSSIBLE
            log_ratio = (value - current) + (its_prior - prior) + correction
            accepted = value > IMPOSSIBLE and -draws.waits[k] < log_ratio
            if accepted:
                point, current, prior, ready = proposal, value, its_prior, {}
            log.append(
                [current, draws.choices[k] < state["fresh"], accepted, value == FAILED, *point]
            )
            if step < ends[1]:
                state["scale"], ready = (
                    state["scale"] * math.exp((accepted - 0.25) / math.sqrt(step + 4)),
                    {},
                )
            if step + 1 in ends:
                window = np.concatenate([state["window"], log[len(log) - (step + 1 - first) :]])
                state, ready, first = (
                    state | self._adapted(state, window, step + 1 >= ends[2]),
                    {},
                    step + 1,
                )
            tally[STEP] += 1
            report(1, 0)
            if pause():
                break
        if first < self.warmup and (count := int(tally[STEP]) - first):
            state["window"] = np.concatenate([state["window"], log[-count:]])
        return state | {
            "tally": tally,
            "walkers": point[None],
            "logs": np.array([current, prior]),
            "log": np.array(log),
        }

    def _first_state(self) -> Entry:
        size = len(self.start)
        return {
            "tally": np.zeros(3),
            "walkers": self.start[None],
            "logs": np.array([IMPOSSIBLE, self.priors(self.start[None])[0]]),
            "mean": self.start,
            "root": np.linalg.cholesky(self.covariance + 1e-9 * np.diag(np.diag(self.covariance))),
            "scale": np.array(_usual_scale(size)),
            "fresh": np.array(0.0),  # the share of proposals that are fresh draws
            "window": np.empty((0, POINT + size)),
        }

    def _proposals(
        self, state: Entry, draws: "_Draws", point: Array
    ) -> dict[int, tuple[Array, float, float]]:
        """Each with its log-prior and Hastings's correction, if the chain stays at `point`."""
        fresh, root, size = draws.choices < state["fresh"], state["root"], len(point)
        z = draws.normals * np.where(fresh, draws.stretches, state["scale"])[:, None]
        points = np.where(fresh[:, None], state["mean"], point) + z @ root.T
        here = np.linalg.solve(root, point - state["mean"])
        ratios = (FREEDOM + np.sum(z**2, axis=1)) / (FREEDOM + here @ here)
        corrections = fresh * (FREEDOM + size) / 2 * np.log(ratios)
        return dict(
            enumerate(zip(points, self.priors(points).tolist(), corrections.tolist(), strict=True))
        )

    def _adapted(self, state: Entry, window: Array, mature: bool) -> Entry:
        points, size = window[:, POINT:], window.shape[1] - POINT
        fresh, accepted = window[:, FRESH] > 0, window[:, ACCEPTED]
        root = state["root"] * state["scale"] / _usual_scale(size)
        trust = accepted.sum() / (accepted.sum() + 10 * size)  # in this window, against the earlier
        offsets = points - points.mean(axis=0)
        covariance = trust * offsets.T @ offsets / len(points) + (1 - trust) * root @ root.T
        share = 0.5 * mature
        if fresh.any() and not fresh.all():  # they are worth far more when they are accepted
            share = 0.75 if accepted[fresh].mean() > accepted[~fresh].mean() / 2 else 0.15
        return {
            "mean": trust * points.mean(axis=0) + (1 - trust) * state["mean"]
            if mature
            else points.mean(axis=0),
            "root": np.linalg.cholesky(covariance),
            "scale": np.array(_usual_scale(size)),
            "fresh": np.array(share),
            "window": window[:0],
        }


def _usual_scale(size: int) -> float:
    """The best for a noisy likelihood, by Sherlock, Thiery, Roberts and Rosenthal (2015)."""
    return 2.56 / math.sqrt(size)


class _Draws:
    """The random numbers of one block of iterations."""

    def __init__(self, key: Array, block: int, size: int) -> None:
        rng = np.random.default_rng([*key[:4].tolist(), block])
        self.normals, self.choices = rng.standard_normal((AHEAD, size)), rng.random(AHEAD)
        self.stretches = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, AHEAD))
        self.waits = rng.standard_exponential(AHEAD)
        self.keys = rng.integers(2**64, size=(AHEAD, 2, 8), dtype=np.uint64)
