"""Brute force on the double well, in batches that fit the cache; and a bootstrap filter."""

import numpy as np
from models import Volatility, Well, generator
from serve import installed, median_time, serve

BATCH, BATCHES = 10_000, 3


def rare_event():
    rng = generator()
    hits = [Well.advance(np.full(BATCH, Well.START), Well.STEPS, rng) for _ in range(BATCHES)]
    return {"steps": BATCH * BATCHES * Well.STEPS, "answer": np.mean(hits)}


def volatility(data, walkers):
    """It reports what `assimilate` does: the means, their spreads and the log-likelihood."""
    rng, even = generator(), np.full(walkers, 1 / walkers)
    x, weights, answer, moments = np.full(walkers, Volatility.MEAN), even, 0.0, []
    for y in data:
        if weights @ weights > 2 / walkers:
            comb = (np.arange(walkers) + rng.random()) / walkers
            x = x[np.minimum(np.searchsorted(np.cumsum(weights), comb), walkers - 1)]
            weights = even
        x = Volatility.move(x, rng.standard_normal(walkers))
        fit = Volatility.log_likelihood(x, y)
        best = fit.max()
        weights = weights * np.exp(fit - best)
        total = weights.sum()
        weights /= total
        answer += best + np.log(total)
        mean = weights @ x
        moments.append((mean, np.sqrt(weights @ (x - mean) ** 2)))
    return answer, moments


def whole_calls(data, walkers, calls):
    return median_time(lambda _: volatility(data, walkers), calls)


if __name__ == "__main__":
    serve(installed("numpy"), rare_event, whole_calls)
