"""Exact filters."""

from typing import NamedTuple

import numpy as np


class Filtered(NamedTuple):
    """The log-likelihood, and the mean and spread of the first component after the last row."""

    log_likelihood: float
    mean: float
    std: float


def kalman(move, added, covariance, sensor, error, data):
    """For a start about 0, steps `move @ x` of covariance `added`, and `sensor @ x` seen."""
    mean = np.zeros(len(move))
    log_likelihood = 0.0
    for y in data:
        mean = move @ mean
        covariance = move @ covariance @ move.T + added
        variance = sensor @ covariance @ sensor + error**2
        surprise = y - sensor @ mean
        log_likelihood -= (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
        gain = covariance @ sensor / variance
        mean = mean + gain * surprise
        covariance = covariance - np.outer(gain, gain) * variance
    return Filtered(log_likelihood, mean[0], np.sqrt(covariance[0, 0]))


def autoregression(data, memory, noise, error):
    """The log-likelihood of a noisy AR(1) series from 0, for whole arrays of parameters."""
    mean = variance = log_likelihood = 0.0
    for y in data:
        predicted = memory**2 * variance + noise**2
        total = predicted + error**2
        surprise = y - memory * mean
        log_likelihood -= (surprise**2 / total + np.log(2 * np.pi * total)) / 2
        mean = memory * mean + predicted / total * surprise
        variance = predicted * error**2 / total
    return log_likelihood


def forward(values, moves, likelihoods):
    """The forward algorithm, from state 0. `likelihoods` has a line for each observation."""
    chances = np.eye(len(moves))[0]
    log_likelihood = 0.0
    for likelihood in likelihoods:
        chances = chances @ moves * likelihood
        log_likelihood += np.log(chances.sum())
        chances /= chances.sum()
    mean = chances @ values
    return Filtered(log_likelihood, mean, np.sqrt(chances @ (values - mean) ** 2))
