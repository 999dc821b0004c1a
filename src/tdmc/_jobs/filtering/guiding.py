"""Moves that look at the coming observation.

The model is linearised about its likeliest path to the observation y. That gives a normal law
for y, given the state x after any step: r - L (x - reference) is standard normal. Each step draws
its noise given y under that law, and the walker is weighted by the ratio of the noise's densities.
So the weights are exact however poor the linearisation, and for a linear model it is ideal.
This is the linearised optimal proposal of Doucet, Godsill and Andrieu (2000), over several steps.
`planning.py` finds the reference, r and L.
"""

from typing import Any

import numpy as np

from tdmc._jobs.filtering.observations import whitening
from tdmc._model import Recording


def guide_size(components: int, observed: int) -> int:
    """The reference, r and L."""
    return components + observed * (1 + components)


class GuidedKick:
    """Draws a step's noise given y, and leaves in `log_weight` what makes up for that."""

    def __init__(self, recording: Recording, guide: Any) -> None:
        size = recording.model.size
        lines = guide[size:].reshape(-1, 1 + size)
        self.recording = recording
        self.reference = guide[:size]
        self.residual = lines[:, 0]
        self.slopes = lines[:, 1:]

    def __call__(self, mean: Any, spread: Any, *, mixed: bool) -> Any:
        """The state after the step. If it is `mixed`, `spread` is a matrix."""
        shape = np.shape(mean)
        if mixed:
            effect = self.slopes @ spread  # of the noise, on y
        else:
            spread = np.ravel(spread * np.ones(shape))
            effect = self.slopes * spread
        observed, noises = effect.shape
        whiten = whitening(np.eye(observed) + effect @ effect.T)
        miss = self.residual - self.slopes @ (np.ravel(mean) - self.reference)
        # Draw the noise and the observation's error, and correct both for what was observed.
        draws = self.recording.rng.standard_normal(noises + observed)
        surprise = miss - effect @ draws[:noises] - draws[noises:]
        noise = draws[:noises] + ((whiten @ effect).T @ whiten) @ surprise
        squares = np.sum((miss - effect @ noise) ** 2) - np.sum((whiten @ miss) ** 2)
        self.log_weight = squares / 2 + np.sum(np.log(np.diag(whiten)))
        return mean + np.reshape(spread @ noise if mixed else spread * noise, shape)
