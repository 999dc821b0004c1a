"""How well some Markov chains have mixed, by Vehtari and others (2021)."""

import math

import numpy as np

from tdmc._types import Array


def mixing(draws: Array) -> tuple[float, float]:
    """R-hat and the bulk effective sample size, given a line for each chain."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    if not np.ptp(halves, axis=1).any():
        return math.inf, 1.0
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves)))
    return max(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)


def _normal_scores(values: Array) -> Array:
    """Of the ranks, with Blom's (1958) offsets."""
    from scipy import special, stats

    ranks = stats.rankdata(values).reshape(values.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4)))


def _variances(chains: Array) -> tuple[float, float]:
    """Within a chain, and in all."""
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return within, within * (1 - 1 / chains.shape[1]) + between


def _r_hat(chains: Array) -> float:
    within, overall = _variances(chains)
    return math.sqrt(overall / within) if within else math.inf


def _effective_size(chains: Array) -> float:
    """The correlations are summed in pairs, for as long as those are positive and falling."""
    length = chains.shape[1]
    within, overall = _variances(chains)
    centred = chains - chains.mean(axis=1, keepdims=True)
    spectra = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    autocovariances = np.fft.irfft(spectra.mean(axis=0))[:length] / length
    correlations = 1 - (within - autocovariances) / overall
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    shortest = 1 / math.log10(chains.size)  # antithetic chains could make it 0, or less
    return float(chains.size / max(autocorrelation_time, shortest))
