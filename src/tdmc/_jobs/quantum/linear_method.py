"""The linear method of Toulouse and Umrigar (2007), which minimises a trial function's energy.

The function and its derivatives in the parameters span a space. The lowest state in that space says
how to change them. The estimate of the Hamiltonian is left unsymmetric, so that its noise vanishes
as the exact state is approached.
"""

import math
from collections.abc import Iterator

import numpy as np

from tdmc._compiler import Array

FURTHEST = 0.3  # the norm of what one step may add to the normalised function
REDUNDANT = 1e-7  # the share of the overlap below which a direction is left alone


def moments(energies: Array, logs: Array, slopes: Array) -> Array:
    """The sums that the method needs, from the local energies, and the derivatives of log |psi|
    and of the local energy. With b = (1, the first of those), they are of b b, and of b H b."""
    basis = np.column_stack([np.ones(len(energies)), logs])
    acted = basis * energies[:, None] + np.column_stack([np.zeros(len(energies)), slopes])
    squares = np.full((1, basis.shape[1]), energies @ energies)
    return np.concatenate(
        [np.einsum("wi,wj->ij", basis, part) for part in (basis, acted)] + [squares]
    )


def _matrices(sums: Array) -> tuple[Array, Array]:
    """The overlap and the Hamiltonian, with the derivatives made orthogonal to the function."""
    size = sums.shape[1]
    overlap, hamiltonian = sums[:size] / sums[0, 0], sums[size:-1] / sums[0, 0]
    centring = np.eye(size)
    centring[0, 1:] = -overlap[0, 1:]
    return centring.T @ overlap @ centring, centring.T @ hamiltonian @ centring


def _lowest(hamiltonian: Array) -> Array:
    """In an orthonormal basis, the lower state that has most of the present function in it."""
    values, vectors = np.linalg.eig(hamiltonian)
    downhill = values.real == values.real.min()
    downhill |= (values.real <= hamiltonian[0, 0]) & (np.abs(vectors[0]) > 0.5)
    best = vectors[:, np.argmax(np.abs(vectors[0]) * downhill)]
    return np.asarray((best[1:] / (best[0] or 1e-300)).real)


class LinearMethod:
    """From the sums over two halves of the walkers, whose difference shows the noise."""

    def __init__(self, first: Array, second: Array) -> None:
        total, count = first + second, first[0, 0] + second[0, 0]
        overlap, hamiltonian = _matrices(total)
        self.energy = float(hamiltonian[0, 0])
        self.variance = max(float(total[-1, 0] / count) - self.energy**2, 0.0)
        self.error = math.sqrt(self.variance / count)
        spreads, raw = np.diag(overlap)[1:], np.diag(total[: len(overlap)])[1:] / count
        scales = np.where(spreads > 1e-12 * raw, 1 / np.sqrt(np.maximum(spreads, 1e-300)), 0.0)
        values, vectors = np.linalg.eigh(overlap[1:, 1:] * np.outer(scales, scales))
        kept = values > REDUNDANT
        self.basis = scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        whole = np.zeros((len(overlap), 1 + kept.sum()))
        whole[0, 0], whole[1:, 1:] = 1, self.basis
        self.hamiltonian = whole.T @ hamiltonian @ whole
        gradients = [self.basis.T @ _matrices(half)[1][1:, 0] for half in (first, second)]
        self.noise = max(
            np.linalg.norm(np.subtract(*gradients)) / 2, math.sqrt(kept.sum()) * self.error
        )

    def changes(self, values: Array) -> Iterator[tuple[Array, float, bool]]:
        """Ever more cautious changes of the parameters, each with the norm of what it should add
        to the function, and whether it is mere noise.

        Caution is a penalty on relative changes, which spares those that barely alter the function.
        """
        gradient, size = self.hamiltonian[1:, 0], self.basis.shape[1]
        if not size:
            return
        gap = np.abs(np.diag(self.hamiltonian)[1:] - self.energy).min()
        relative = (
            self.basis
            / np.maximum(np.abs(values), 1e-3 * np.abs(self.basis).min(axis=1) + 1e-150)[:, None]
        )
        for caution in 0.0, *(gap * 10.0 ** np.arange(-6, 4)):
            # A shift raises the other states, and so shortens the step.
            for shift in 0.0, *(gap * 2.0 ** np.arange(-4, 40)):
                penalty = caution * relative.T @ relative + shift * np.eye(size)
                step = _lowest(self.hamiltonian + np.pad(penalty, (1, 0)))
                if np.linalg.norm(step) <= FURTHEST:
                    break
            norm = float(np.linalg.norm(step))
            slight = abs(gradient @ step) < self.error / 10 or norm < 1e-7
            yield (
                self.basis @ step,
                norm,
                bool(slight or np.linalg.norm(gradient) <= 3 * self.noise),
            )
