"""From a poor start to near a maximum, by the evolution strategy CMA-ES (Hansen and Ostermeier
2001). It uses only the order of the values, so neither their noise nor their scale misleads it.
"""

from collections.abc import Callable

import numpy as np

from tdmc._jobs.inference.evaluations import IMPOSSIBLE, Search, noise_of
from tdmc._types import Array

MOST_RESTARTS = 3
TOO_NOISY = 3.0  # a climb that ends among such values may only have lost its way
REPEATS = 2  # of the centre in each generation: the fewest that show the noise
FIRST_SPREAD = 0.5  # in units of the scales, so that most of a first generation lies within them
SLIGHT_RISE = 0.3  # in the log-likelihood. One standard error from a maximum, it is 0.5 lower
RECENT = 5  # generations that show how high a climb has ended, since one value is noisy
AVERAGED = 3  # last centres that make its end, since the centre goes on wandering


def scattered(start: Array, scales: Array, count: int, key: Array) -> Array:
    """`count` starting points. The first is `start` itself."""
    offsets = np.random.default_rng(key).standard_normal((count, len(start)))
    offsets[0] = 0
    return start + scales * offsets


class Climb:
    """Towards the maximum of the log-likelihood plus `log_prior`.

    When `search` has ended, `point` is near that maximum, `covariance` is that of the last
    generations about it, and `noise` is the log-likelihood's standard deviation there.
    """

    covariance: Array
    noise: float

    def __init__(
        self,
        start: Array,
        scales: Array,
        log_prior: Callable[[Array], Array],
        walkers: int,
        key: Array,
    ) -> None:
        self.point = start
        self._scales = scales
        self._log_prior = log_prior
        self._walkers = walkers
        self._rng = np.random.default_rng(key)
        self._log_likelihoods: list[float] = []
        self._centres: list[Array] = []

    @property
    def log_likelihoods(self) -> Array:
        """At the centre of each generation so far."""
        return np.array(self._log_likelihoods)

    @property
    def centres(self) -> Array:
        return np.reshape(self._centres, (-1, len(self.point)))

    @property
    def found_possible_values(self) -> bool:
        return bool(self.log_likelihoods[-RECENT:].max() > IMPOSSIBLE)

    def search(self) -> Search[None]:
        """While it ends among noisy values, it starts again from there, as long as that helps."""
        earlier_level = None
        for _ in range(1 + MOST_RESTARTS):
            yield from self._evolve()
            if self.noise < TOO_NOISY:
                return
            level = self.log_likelihoods[-RECENT:].mean()
            if self._log_likelihoods[-1] <= IMPOSSIBLE:
                self._scales = 2 * self._scales
            elif earlier_level is not None and level < earlier_level + self.noise:
                return
            earlier_level = level

    def _evolve(self) -> Search[None]:
        from cmaes import CMA

        size = len(self.point)
        offspring = 2 * (4 + int(3 * np.log(size)))  # twice Hansen's default, against the noise
        window = 4 + size // 2  # generations, by which progress is judged
        most_generations = 100 + 30 * size
        seed = int(self._rng.integers(2**31))
        strategy = CMA(np.zeros(size), FIRST_SPREAD, seed=seed, population_size=offspring)
        repeats = []
        levels = []  # of the objective: at the centre, and its median over the offspring
        deviations = []
        for _ in range(most_generations):
            steps = np.array([strategy.ask() for _ in range(offspring)])
            points = self.point + self._scales * np.concatenate([steps, [strategy.mean] * REPEATS])
            values = yield points, self._walkers
            log_priors = np.nan_to_num(self._log_prior(points), nan=-np.inf)
            objective = values + np.maximum(log_priors, IMPOSSIBLE)
            strategy.tell(list(zip(steps, -objective[:offspring], strict=True)))

            centre = points[-1]
            self._centres.append(centre)
            self._log_likelihoods.append(values[offspring:].max())
            repeats.append(values[offspring:])
            levels.append([objective[offspring:].max(), np.median(objective[:offspring])])
            deviations.append(points[:offspring] - centre)
            self.noise = _pooled_noise(repeats[-window:])
            if _has_converged(np.array(levels), window, self.noise, size):
                break
        recent = np.concatenate(deviations[-window:])
        self.covariance = recent.T @ recent / len(recent)
        self.point = np.mean(self._centres[-AVERAGED:], axis=0)


def _pooled_noise(repeats: list[Array]) -> float:
    spreads = [noise_of(values) for values in repeats if values.max() > IMPOSSIBLE]
    return float(np.sqrt(np.mean(np.square(spreads)))) if spreads else np.inf


def _has_converged(levels: Array, window: int, noise: float, size: int) -> bool:
    """Whether the centre has stopped rising, and the offspring about it are nearly as good."""
    if len(levels) < 2 * window:
        return False
    before = np.median(levels[-2 * window : -window, 0])
    now, offspring = np.median(levels[-window:], axis=0)
    if now <= IMPOSSIBLE:
        return bool(now <= before)
    noise = min(noise, abs(now))
    has_stopped = now - before < SLIGHT_RISE + noise / np.sqrt(window)
    # Points that are spread as the estimate is lie `size` / 2 below the maximum, on average.
    has_narrowed = now - offspring < 1 + size / 2 + noise
    return bool(has_stopped and has_narrowed)


def cholesky_root(covariance: Array) -> Array:
    """Its diagonal is raised a little, since a climb along a ridge may leave it singular."""
    return np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))
