"""The exact filter and smoother of a linear model that is advanced by Euler steps."""

import numpy as np
from scipy import stats


def transition(drift, noise, dt, gap):
    """The matrix and the added covariance of whole steps, and then a shorter one."""
    whole = int(gap / dt + 1e-9)
    matrix, covariance = np.eye(len(drift)), np.zeros_like(drift)
    for step in [dt] * whole + [max(gap - whole * dt, 0)]:
        euler = np.eye(len(drift)) + step * drift
        matrix, covariance = euler @ matrix, euler @ covariance @ euler.T + step * noise @ noise.T
    return matrix, covariance


def kalman(mean, covariance, transitions, sensor, noises, observations):
    """The means and covariances before and after each observation, and the log-likelihood."""
    priors, posteriors, log_likelihood = [], [], 0.0
    for (matrix, added), noise, y in zip(transitions, noises, observations, strict=True):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + added
        priors.append((mean, covariance))
        if (seen := ~np.isnan(y)).any():
            h = sensor[seen]
            spread = h @ covariance @ h.T + noise[np.ix_(seen, seen)]
            log_likelihood += stats.multivariate_normal.logpdf(y[seen], h @ mean, spread)
            gain = covariance @ h.T @ np.linalg.inv(spread)
            mean, covariance = (
                mean + gain @ (y[seen] - h @ mean),
                covariance - gain @ h @ covariance,
            )
        posteriors.append((mean, covariance))
    return priors, posteriors, log_likelihood


def fixed_lag_means(priors, posteriors, transitions, lag):
    """Rauch, Tung and Striebel's backward pass, from `lag` rows after each row."""
    means = []
    for row in range(len(priors)):
        last = min(row + lag, len(priors) - 1)
        mean = posteriors[last][0]
        for k in range(last - 1, row - 1, -1):
            gain = posteriors[k][1] @ transitions[k + 1][0].T @ np.linalg.inv(priors[k + 1][1])
            mean = posteriors[k][0] + gain @ (mean - priors[k + 1][0])
        means.append(mean)
    return np.array(means)
