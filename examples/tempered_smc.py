"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006): the evidence and the
posterior mean of a linear regression. Each step in temperature halves the effective sample size."""

import numpy as np
from scipy import optimize, special, stats

from tdmc import core

data = np.random.default_rng(1)
DESIGN = data.normal(size=(40, 3))
OBSERVED = DESIGN @ [1.0, -2.0, 0.5] + data.normal(size=40)
PRIOR_SCALE = 5.0


def log_likelihood(x):
    return stats.norm.logpdf(OBSERVED - DESIGN @ x).sum()


def cool(population):
    """Raise beta, resample, and fit the proposal to the walkers."""
    fit, count = population["fit"], len(population)

    def surplus(rise):
        weights = special.softmax(rise * fit)
        return 1 / (weights**2).sum() - count / 2

    rise = 1 - population["beta"]
    if surplus(rise) < 0:
        rise = optimize.brentq(surplus, 0, rise)
    else:
        population.stop()
    population["beta"] += rise

    logs = population.log_weights + rise * fit
    parents = population.rng.choice(count, count, p=special.softmax(logs))
    population.resample(parents, special.logsumexp(logs) - np.log(count))
    population["spread"] = np.linalg.cholesky(np.cov(population["x"].T))


def metropolis(x, fit, beta, spread, rng):
    proposal = x + spread @ rng.normal(size=3)
    proposed_fit = log_likelihood(proposal)
    log_prior_ratio = (x @ x - proposal @ proposal) / (2 * PRIOR_SCALE**2)
    if np.log(rng.random()) < beta * (proposed_fit - fit) + log_prior_ratio:
        return proposal, proposed_fit
    return x, fit


def tempering(**options):
    stages = [
        core.Select(cool),
        core.Move(metropolis, sets=["x", "fit"], times=20),
        core.Collect("coefficients", lambda x: x),
    ]
    return core.run(
        lambda rng: PRIOR_SCALE * rng.normal(size=3),
        stages,
        fields={"fit": log_likelihood},
        shared={"beta": 0.0, "spread": np.eye(3)},
        **options,
    )


if __name__ == "__main__":
    outcome = tempering(rng=0)
    marginal = stats.multivariate_normal(cov=PRIOR_SCALE**2 * DESIGN @ DESIGN.T + np.eye(40))
    print(f"Log-evidence (exactly {marginal.logpdf(OBSERVED):.3f}):", outcome.log_weight)
    print("Posterior mean:", outcome.means["coefficients"])
