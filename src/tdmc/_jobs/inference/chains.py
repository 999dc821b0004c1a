"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The warm-up fits a normal law to the chain, window by window. A proposal is a random step shaped
like that law, or a fresh draw from a heavier-tailed version of it. Both are then frozen.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.pace import Control
from tdmc._jobs.inference.priors import Priors
from tdmc._jobs.inference.scoreboard import FAILED, IMPOSSIBLE, score
from tdmc._jobs.inference.scoring import Scoring
from tdmc._run import Advanced, Task
from tdmc._storage import Entry

WINDOWS = 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1  # where each ends, as a share of the warm-up
FREEDOM = 5  # of the Student t that fresh draws come from
AHEAD = 8  # proposals whose priors are found in one call, since SciPy's calls are slow
# What is logged of each iteration, before the point.
LOG_LIKELIHOOD, FRESH, ACCEPTED, FAILS, POINT = range(5)


@dataclass
class Position:
    """Where a chain is, and the proposal that it has come to."""

    point: Array
    log_likelihood: Any  # the estimate that went with the point
    log_prior: Any
    mean: Array  # of the normal law that the warm-up fits
    root: Array  # of its covariance
    scale: Any  # of a random step, in units of that
    fresh: Any  # the share of proposals that are fresh draws
    window: Array  # the log of the iterations since that law was last fitted

    def state(self) -> Entry:
        return {name: np.asarray(value) for name, value in vars(self).items()}


@dataclass(frozen=True)
class Chain(Task):
    """Every draw hangs on the number of its iteration, so a pause changes nothing."""

    priors: Priors
    warmup: int
    key: Array
    start: Array
    covariance: Array
    units: range

    def begin(self, problem: Scoring, control: Control) -> Position:
        size = len(self.start)
        return Position(
            point=self.start,
            log_likelihood=IMPOSSIBLE,
            log_prior=self.priors(self.start[None])[0],
            mean=self.start,
            root=np.linalg.cholesky(self.covariance + 1e-9 * np.diag(np.diag(self.covariance))),
            scale=_usual_scale(size),
            fresh=0.0,
            window=np.empty((0, POINT + size)),
        )

    def resume(self, problem: Scoring, state: Entry) -> Position:
        return Position(**{name: value[()] for name, value in state.items()})

    def advance(self, problem: Scoring, live: Position, units: range, control: Control) -> Advanced:
        ends = [round(share * self.warmup) for share in WINDOWS]
        log: list[list[float]] = []
        window = list(live.window)
        ready: dict[int, tuple[Array, float, float]] = {}

        def likelihood(point: Array, key: Array) -> float:
            item = point, problem.request.walkers, key
            return float(score(self.priors.space, item, problem, control.within())[0])

        for step in units:
            block, k = divmod(step, AHEAD)
            if not k or not log:
                draws = _Draws(self.key, block, len(live.point))
                ready = {}
            early = step < ends[1]
            # Early on, a lucky estimate must not hold the chain, nor shrink its steps.
            if early or not step:
                live.log_likelihood = likelihood(live.point, draws.keys[k, 1])
            ready = ready or self._proposals(live, draws)
            proposal, prior, correction = ready[k]
            value = likelihood(proposal, draws.keys[k, 0]) if prior > -math.inf else IMPOSSIBLE
            log_ratio = (value - live.log_likelihood) + (prior - live.log_prior) + correction
            accepted = value > IMPOSSIBLE and -draws.waits[k] < log_ratio
            if accepted:
                live.point, live.log_likelihood, live.log_prior = proposal, value, prior
            was_fresh = draws.choices[k] < live.fresh
            log.append([live.log_likelihood, was_fresh, accepted, value == FAILED, *live.point])
            if early:
                live.scale *= math.exp((accepted - 0.25) / math.sqrt(step + 4))
            if step < self.warmup:
                window.append(log[-1])
            if step + 1 in ends:
                self._adapt(live, np.array(window), mature=step + 1 >= ends[2])
                window = []
            if accepted or early or step + 1 in ends:
                ready = {}
            control.report(1, 0)
            if control.should_pause():
                break
        live.window = np.reshape(window, (-1, live.window.shape[1]))
        return Advanced(len(log), {"log": np.array(log)})

    def _proposals(self, at: Position, draws: "_Draws") -> dict[int, tuple[Array, float, float]]:
        """Each with its log-prior and Hastings's correction, if the chain stays where it is."""
        fresh, size = draws.choices < at.fresh, len(at.point)
        z = draws.normals * np.where(fresh, draws.stretches, at.scale)[:, None]
        points = np.where(fresh[:, None], at.mean, at.point) + z @ at.root.T
        here = np.linalg.solve(at.root, at.point - at.mean)
        ratios = (FREEDOM + np.sum(z**2, axis=1)) / (FREEDOM + here @ here)
        corrections = fresh * (FREEDOM + size) / 2 * np.log(ratios)
        priors = self.priors(points).tolist()
        return dict(enumerate(zip(points, priors, corrections.tolist(), strict=True)))

    def _adapt(self, at: Position, window: Array, *, mature: bool) -> None:
        points, size = window[:, POINT:], window.shape[1] - POINT
        fresh, accepted = window[:, FRESH] > 0, window[:, ACCEPTED]
        root = at.root * at.scale / _usual_scale(size)
        trust = accepted.sum() / (accepted.sum() + 10 * size)  # in this window, against the earlier
        mean = points.mean(axis=0)
        offsets = points - mean
        covariance = trust * offsets.T @ offsets / len(points) + (1 - trust) * root @ root.T
        at.mean = trust * mean + (1 - trust) * at.mean if mature else mean
        at.root = np.linalg.cholesky(covariance)
        at.scale = _usual_scale(size)
        at.fresh = 0.5 if mature else 0.0
        if fresh.any() and not fresh.all():  # they are worth far more when they are accepted
            at.fresh = 0.75 if accepted[fresh].mean() > accepted[~fresh].mean() / 2 else 0.15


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
