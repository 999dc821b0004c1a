"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The warm-up fits a normal law to the chain, window by window. A proposal is a random step shaped
like that law, or an independent draw from a heavier-tailed version of it. Both are then frozen.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdmc._engine.pace import Control
from tdmc._jobs.inference.climbing import cholesky_root
from tdmc._jobs.inference.evaluations import FAILED, IMPOSSIBLE, Query, evaluate
from tdmc._jobs.inference.priors import Priors
from tdmc._jobs.inference.problem import LikelihoodProblem
from tdmc._run import Advanced, Task
from tdmc._storage import Entry
from tdmc._types import Array

WINDOWS = 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1  # where each ends, as a share of the warm-up
EARLY = 1 / 4  # of the warm-up, in which the chain is not yet exact, and its steps are scaled
MATURE = 1 / 2  # of the warm-up, after which the fitted law is good enough to draw from
ACCEPTANCE = 0.25  # to aim for: near the best for a random walk (Roberts, Gelman and Gilks 1997)
FREEDOM = 5  # of the Student t that independent proposals come from, whose tails must be heavy
# The share of the proposals that are independent: on trial, if they do well, and if they do not.
# Both kinds always remain, since either may stick where the other does not.
TRIAL_SHARE = 0.5
HIGH_SHARE = 0.75
LOW_SHARE = 0.15
EARLIER_MOVES = 10  # for each number: the accepted moves that the earlier windows count as
AHEAD = 8  # proposals whose priors are found in one call, since SciPy's calls are slow
# What is logged of each iteration, before the point.
LOG_LIKELIHOOD, INDEPENDENT, ACCEPTED, FAILS, POINT = range(5)


class _Proposal(NamedTuple):
    point: Array
    log_prior: float
    correction: float  # Hastings's, to the log of the ratio


@dataclass
class Position:
    """Where a chain is, and the proposal that it has come to. Checkpoints use these names."""

    point: Array
    log_likelihood: Any  # the estimate that went with the point
    log_prior: Any
    mean: Array  # of the normal law that the warm-up fits
    root: Array  # of its covariance
    scale: Any  # of a random step, in units of that
    fresh: Any  # the share of proposals that are independent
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

    def begin(self, problem: LikelihoodProblem, control: Control) -> Position:
        size = len(self.start)
        return Position(
            point=self.start,
            log_likelihood=IMPOSSIBLE,
            log_prior=self.priors(self.start[None])[0],
            mean=self.start,
            root=cholesky_root(self.covariance),
            scale=_usual_scale(size),
            fresh=0.0,
            window=np.empty((0, POINT + size)),
        )

    def resume(self, problem: LikelihoodProblem, state: Entry) -> Position:
        return Position(**{name: value[()] for name, value in state.items()})

    def advance(
        self, problem: LikelihoodProblem, live: Position, units: range, control: Control
    ) -> Advanced:
        window_ends = [round(share * self.warmup) for share in WINDOWS]
        log: list[list[float]] = []
        window = list(live.window)
        proposals: list[_Proposal] = []  # they stand until the chain moves or adapts

        def log_likelihood(point: Array, key: Array) -> float:
            query = Query(point, problem.request.walkers, key)
            return float(evaluate(self.priors.space, query, problem, control.within())[0])

        for step in units:
            block, k = divmod(step, AHEAD)
            if k == 0 or step == units.start:
                draws = _Draws(self.key, block, len(live.point))
                proposals = []
            is_early = step < round(EARLY * self.warmup)
            # Early on, a lucky estimate must not hold the chain, nor shrink its steps.
            if is_early or step == 0:
                live.log_likelihood = log_likelihood(live.point, draws.keys[k, 1])

            proposals = proposals or self._proposals(live, draws)
            proposal = proposals[k]
            value = IMPOSSIBLE
            if proposal.log_prior > -math.inf:
                value = log_likelihood(proposal.point, draws.keys[k, 0])
            accepted = _accept_or_reject(live, proposal, value, -draws.exponentials[k])
            was_independent = draws.choices[k] < live.fresh
            failed = value == FAILED
            log.append([live.log_likelihood, was_independent, accepted, failed, *live.point])

            if is_early:  # by Robbins and Monro's (1951) rule
                live.scale *= math.exp((accepted - ACCEPTANCE) / math.sqrt(step + 4))
            if step < self.warmup:
                window.append(log[-1])
            ends_a_window = step + 1 in window_ends
            if ends_a_window:
                _adapt(live, np.array(window), mature=step + 1 >= round(MATURE * self.warmup))
                window = []
            if accepted or is_early or ends_a_window:
                proposals = []
            control.report(1, 0)
            if control.should_pause():
                break
        live.window = np.reshape(window, (-1, live.window.shape[1]))
        return Advanced(len(log), {"log": np.array(log)})

    def _proposals(self, at: Position, draws: "_Draws") -> list[_Proposal]:
        """For each iteration of a block, if the chain stays where it is."""
        is_independent = draws.choices < at.fresh
        z = draws.normals * np.where(is_independent, draws.stretches, at.scale)[:, None]
        points = np.where(is_independent[:, None], at.mean, at.point) + z @ at.root.T
        here = np.linalg.solve(at.root, at.point - at.mean)
        ratios = (FREEDOM + np.sum(z**2, axis=1)) / (FREEDOM + here @ here)
        corrections = is_independent * (FREEDOM + len(here)) / 2 * np.log(ratios)
        log_priors = self.priors(points)
        return list(map(_Proposal, points, log_priors.tolist(), corrections.tolist()))


def _accept_or_reject(at: Position, proposal: _Proposal, value: float, log_uniform: float) -> bool:
    """Metropolis and Hastings's rule, given the log-likelihood `value` at the proposal."""
    likelihood_gain = value - at.log_likelihood
    prior_gain = proposal.log_prior - at.log_prior
    log_ratio = likelihood_gain + prior_gain + proposal.correction
    if not (value > IMPOSSIBLE and log_uniform < log_ratio):
        return False
    at.point = proposal.point
    at.log_likelihood = value
    at.log_prior = proposal.log_prior
    return True


def _adapt(at: Position, window: Array, *, mature: bool) -> None:
    """Fit the normal law again, to a blend of itself and the window that has just ended."""
    points = window[:, POINT:]
    size = points.shape[1]
    accepted = window[:, ACCEPTED]
    weight = accepted.sum() / (accepted.sum() + EARLIER_MOVES * size)
    root = at.root * at.scale / _usual_scale(size)
    mean = points.mean(axis=0)
    offsets = points - mean
    covariance = weight * offsets.T @ offsets / len(points) + (1 - weight) * root @ root.T
    at.mean = weight * mean + (1 - weight) * at.mean if mature else mean
    at.root = np.linalg.cholesky(covariance)
    at.scale = _usual_scale(size)
    at.fresh = _independent_share(window, mature=mature)


def _independent_share(window: Array, *, mature: bool) -> float:
    was_independent = window[:, INDEPENDENT] > 0
    if was_independent.all() or not was_independent.any():  # there is nothing to compare
        return TRIAL_SHARE if mature else 0.0
    independent_rate = window[was_independent, ACCEPTED].mean()
    random_walk_rate = window[~was_independent, ACCEPTED].mean()
    # An independent proposal is worth far more when it is accepted.
    return HIGH_SHARE if independent_rate > random_walk_rate / 2 else LOW_SHARE


def _usual_scale(size: int) -> float:
    """The best for a noisy likelihood, by Sherlock, Thiery, Roberts and Rosenthal (2015)."""
    return 2.56 / math.sqrt(size)


class _Draws:
    """The random numbers of one block of iterations."""

    def __init__(self, key: Array, block: int, size: int) -> None:
        rng = np.random.default_rng([*key[:4].tolist(), block])
        self.normals = rng.standard_normal((AHEAD, size))
        self.choices = rng.random(AHEAD)
        self.stretches = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, AHEAD))
        self.exponentials = rng.standard_exponential(AHEAD)
        self.keys = rng.integers(2**64, size=(AHEAD, 2, 8), dtype=np.uint64)
