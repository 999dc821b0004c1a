"""The search for the maximum likelihood, and the reasons to doubt what it finds."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tdmc._advice import about, any_of
from tdmc._errors import ConvergenceWarning, DegeneracyWarning, ModelWarning
from tdmc._jobs.inference.climbing import Climb, cholesky_root
from tdmc._jobs.inference.evaluations import IMPOSSIBLE, Evaluator, LogMean, log_mean, noise_of
from tdmc._jobs.inference.profiles import Maximum, Profile, find_profiles
from tdmc._jobs.inference.space import Space
from tdmc._jobs.inference.surface import Quadratic, refine
from tdmc._run import OutOfBudgetError, Purpose
from tdmc._types import Array

REPEATS = 24  # of the filter at one point. They give its noise to about 15 %
# Noise lowers a log-likelihood by half its variance, which pulls towards where there is less.
TARGET_NOISE = 0.5
TOLERABLE_NOISE = 0.6  # within the error of measuring that target
TOO_NOISY = 2.0  # the pull is then as large as the margin of a 95 % interval
MOST_WALKERS = 16  # times the Likelihood's, which divides the noise by 4
PENALTY_WIDTH = 3.0  # a climb is drawn this loosely to its start, or would stray towards a bound
WIDEST_BOUNDED = 2.0  # spread of a logarithm or a logit, where the likelihood is flat
WIDEST_UNBOUNDED = 100  # times the size of the number
TOLERANCE = 0.02  # left to gain, for one number: that is a fifth of a standard error away
MOST_ROUNDS = 30  # of the last search
DEEP_VALLEY = 10  # in the log-likelihood between two ends: more than a curved ridge would explain
WELL_KNOWN = 0.3  # standard error of a logarithm or a logit, with which it is clear of its bounds
TOWARDS_BOUND = 5  # in a logarithm or a logit. That is over 99 % of the way


class Maximisation:
    """Each step leaves here what it has found, so that there is a result if time runs out.

    point: the best so far. log_likelihood: there, or nan until it has been measured.
    maximum: None until the point has been refined.
    """

    def __init__(self, evaluator: Evaluator, starts: Sequence[Array] | Array) -> None:
        self._evaluator = evaluator
        self._run = evaluator.run
        self._space = evaluator.space
        self.climbs = [self._climb_from(start, k) for k, start in enumerate(starts)]
        self.point: Array = starts[0]
        self.log_likelihood = LogMean(math.nan, math.inf)
        self.maximum: Maximum | None = None
        self.profiles: dict[str, Profile] = {}
        self.has_ended = False

    def _climb_from(self, start: Array, number: int) -> Climb:
        penalty = partial(_penalty, self._space, start)
        key = self._run.key(Purpose.CLIMBS, number)
        return Climb(start, self._space.scales, penalty, self._evaluator.walkers, key)

    def carry_out(self, *, with_profiles: bool) -> None:
        """Climb, refine, and profile. Then measure afresh."""
        evaluator = self._evaluator
        stage = "while it climbed"
        try:
            evaluator.check_the_start()
            self._climb()
            stage = "while it refined the maximum"
            top = self._refine()
            if with_profiles:
                stage = "after it had found the maximum, but not the profiles"
                self.profiles = find_profiles(evaluator, top, list(range(len(top.point))))
            stage = "in its last checks of the maximum"
            self.log_likelihood = self._measure(top.point, top.walkers, 2 * REPEATS)
            self._doubt_if_at_a_bound(top)
            self.has_ended = True
        except OutOfBudgetError:
            self._run.doubt_the_budget(f"{stage}, with {evaluator.count:,} runs of the filter done")
        self._doubt_if_a_profile_is_higher()

    def _measure(self, point: Array, walkers: int, repeats: int = REPEATS) -> LogMean:
        (values,) = self._evaluator.repeated([point], repeats, walkers)
        return log_mean(values)

    def _climb(self) -> None:
        try:
            self._evaluator.together("Climbing", [climb.search() for climb in self.climbs])
        finally:
            heights = np.concatenate([climb.log_likelihoods for climb in self.climbs])
            centres = np.concatenate([climb.centres for climb in self.climbs])
            if np.any(heights > IMPOSSIBLE):
                self.point = centres[np.argmax(heights)]

    def _refine(self) -> Maximum:
        """Refine the end of the best climb, with enough walkers, and compare the others with it."""
        evaluator = self._evaluator
        ends = [climb.point for climb in self.climbs]
        repeats = evaluator.repeated(ends, REPEATS, evaluator.walkers)
        means = [log_mean(values) for values in repeats]
        highest = int(np.argmax([mean.value for mean in means]))
        best = self.climbs[highest]
        if means[highest].value == -math.inf:
            raise evaluator.nothing_possible()
        self.point = best.point
        self.log_likelihood = means[highest]

        walkers, noise = self._enough_walkers(noise_of(repeats[highest]))
        earlier_failures = len(evaluator.failures)
        sizes = np.maximum(self._space.scales, np.abs(best.point))
        widest = np.where(self._space.bounded, WIDEST_BOUNDED, WIDEST_UNBOUNDED * sizes)
        guess = Quadratic(best.point, cholesky_root(best.covariance), converged=False)
        search = refine(
            guess,
            widest=widest,
            noise=noise,
            walkers=walkers,
            tolerance=TOLERANCE * math.sqrt(len(best.point)),
            rounds=MOST_ROUNDS,
            seed=self._run.key(Purpose.SURFACE),
        )
        (found,) = evaluator.together("Refining", [search])
        measured = self._measure(found.point, walkers)
        if measured.value < self.log_likelihood.value - _margin(self.log_likelihood):
            found = guess
        else:
            self.point = found.point
            self.log_likelihood = measured
        height = self.log_likelihood.value
        self.maximum = Maximum(found.point, found.root, widest, height, noise, walkers)

        self._doubt_if_rough(self.maximum, converged=found.converged)
        if len(evaluator.failures) > earlier_failures:
            where = evaluator.last_failure()
            message = f"The model fails close to the maximum, at {where} Narrow the bounds."
            self._run.doubt(message, ModelWarning)
        self._doubt_if_starts_disagree(means, best, found.root)
        return self.maximum

    def _enough_walkers(self, noise: float) -> tuple[int, float]:
        """For the best point, where the Likelihood's own leave this `noise`; and their noise."""
        walkers = self._evaluator.walkers
        if noise <= TOLERABLE_NOISE:
            return walkers, noise
        walkers = int(min(walkers * (noise / TARGET_NOISE) ** 2, MOST_WALKERS * walkers))
        (values,) = self._evaluator.repeated([self.point], REPEATS, walkers)
        return walkers, noise_of(values)

    def _doubt_if_rough(self, top: Maximum, *, converged: bool) -> None:
        problem = self._evaluator.problem
        if top.noise > TOO_NOISY:
            # A filter that met impossible data shows no more than that it is too noisy.
            noise = top.noise if top.noise < math.inf else TOO_NOISY
            enough = top.walkers * (noise / TARGET_NOISE) ** 2 / MOST_WALKERS
            enough = max(enough, 2 * self._evaluator.walkers)
            remedies = any_of(
                "look for an outlier in likelihood.filter(params)",
                f"use at least walkers={about(enough)} in the Likelihood",
                "use guided=True" if problem.request.could_guide(problem.model) else None,
            )
            self._run.doubt(
                f"The log-likelihood scatters by {top.noise:.1f} even with {top.walkers:,} "
                f"walkers, so the maximum is rough. {remedies}",
                DegeneracyWarning,
            )
        elif not converged:
            halving = f"use walkers={about(4 * top.walkers)} in the Likelihood, to halve the noise"
            remedies = any_of(
                "fix a parameter that the data say little about", halving if top.noise else None
            )
            self._run.doubt(
                f"The last search did not settle, so the maximum is rough. {remedies}",
                ConvergenceWarning,
            )

    def _doubt_if_starts_disagree(self, means: list[LogMean], best: Climb, root: Array) -> None:
        """They do if one ended lower, or as high but with a valley in between."""
        size = len(best.point)
        ends = np.array([climb.point for climb in self.climbs])
        heights, errors = np.transpose(means)
        shortfalls = heights.max() - heights - 3 * np.nan_to_num(errors, posinf=0)
        is_lower = shortfalls > 2 + size / 4  # more than an unrefined end falls short by
        offsets = np.linalg.solve(root, (ends - best.point).T)  # in standard errors
        is_far = np.sum(offsets**2, axis=0) > 25 + 4 * size
        far = np.flatnonzero(is_far & ~is_lower)
        midpoints = (ends[far] + best.point) / 2
        evaluator = self._evaluator
        repeats = evaluator.repeated([best.point, *midpoints], REPEATS, evaluator.walkers)
        top, *middles = (log_mean(values).value for values in repeats)
        apart = [k for k, middle in zip(far, middles, strict=True) if middle < top - DEEP_VALLEY]
        others = [*np.flatnonzero(is_lower), *apart]
        if not others:
            return
        how = f"{shortfalls[others[0]]:.3g} lower" if is_lower.any() else "as high"
        self._run.doubt(
            f"The starts disagree: {len(others)} of {len(ends)} ended elsewhere, one of them "
            f"{how}, at {self._space.describe(ends[others[0]])}. There may be several maxima, "
            f"and a higher one than this. Use more starts, such as {4 * len(ends)}, or narrower "
            "bounds.",
            ConvergenceWarning,
        )

    def _doubt_if_at_a_bound(self, top: Maximum) -> None:
        """It is if going most of the way to one costs nothing."""
        space = self._space
        errors = np.sqrt(np.sum(top.root**2, axis=1))
        suspects = np.flatnonzero(space.bounded & (errors > WELL_KNOWN)).tolist()
        moves = [(k, sign) for k in suspects for sign in (-1, 1)]
        axes = np.eye(len(errors))
        points = [top.point + TOWARDS_BOUND * sign * axes[k] for k, sign in moves]
        repeats = self._evaluator.repeated(points, REPEATS, top.walkers)
        as_high = top.height - 0.2 - top.noise / 2  # within the errors of the two heights
        for (k, sign), values in zip(moves, repeats, strict=True):
            if log_mean(values).value > as_high:
                self._run.doubt(
                    f"{space.labels[k]} has reached its bound {space.bound(k, sign):g}, or the "
                    "data cannot tell it from that. Widen the bound if it is not a natural one, or "
                    "fix the parameter.",
                    ModelWarning,
                )

    def _doubt_if_a_profile_is_higher(self) -> None:
        for label, profile in self.profiles.items():
            excess = profile.log_likelihoods.max() - self.log_likelihood.value
            if excess > _margin(self.log_likelihood):
                where = profile.values[np.argmax(profile.log_likelihoods)]
                self._run.doubt(
                    f"The profile of {label} rises {excess:.1f} above the fit, at {where:.4g}. "
                    "Start from there.",
                    ConvergenceWarning,
                )


def _penalty(space: Space, start: Array, points: Array) -> Array:
    """A wide normal prior on the bounded coordinates, along which a bound is infinitely far."""
    squares = space.bounded * ((points - start) / PENALTY_WIDTH) ** 2
    return np.asarray(-np.sum(squares, axis=-1) / 2)


def _margin(height: LogMean) -> float:
    """A difference from it that is neither slight nor due to chance."""
    return 1 + 3 * height.stderr
