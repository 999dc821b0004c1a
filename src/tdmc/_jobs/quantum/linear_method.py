"""The linear method of Toulouse and Umrigar (2007), which minimises a trial function's energy.

The function and its derivatives in the parameters span a space. The lowest state in that space says
how to change them. The estimate of the Hamiltonian is left unsymmetric, so that its noise vanishes
as the exact state is approached.
"""

import math
from collections.abc import Iterator

import numpy as np

from tdmc._types import Array

FURTHEST = 0.3  # the norm that a step may add to the normalised function, and be nearly linear
REDUNDANT = 1e-7  # the share of the overlap below which a direction is mostly rounding
# Both are in units of the gap to the next state, and run from negligible to overwhelming.
CAUTIONS = 0.0, *10.0 ** np.arange(-6, 4)
SHIFTS = 0.0, *2.0 ** np.arange(-4, 40)


def moments(energies: Array, logs: Array, slopes: Array) -> Array:
    """The sums that the method needs, from the local energies, and the derivatives of log |psi|
    and of the local energy. With b = (1, the first of those), they are of b b, of b H b, and in a
    last line of the energy's square. So the first entry is the count."""
    basis = np.column_stack([np.ones(len(energies)), logs])
    acted = basis * energies[:, None] + np.column_stack([np.zeros(len(energies)), slopes])
    overlap = np.einsum("wi,wj->ij", basis, basis)
    hamiltonian = np.einsum("wi,wj->ij", basis, acted)
    squares = np.full((1, basis.shape[1]), energies @ energies)
    return np.concatenate([overlap, hamiltonian, squares])


def _matrices(sums: Array) -> tuple[Array, Array]:
    """The overlap and the Hamiltonian, with the derivatives made orthogonal to the function."""
    size = sums.shape[1]
    count = sums[0, 0]
    overlap = sums[:size] / count
    hamiltonian = sums[size:-1] / count
    centring = np.eye(size)
    centring[0, 1:] = -overlap[0, 1:]
    return centring.T @ overlap @ centring, centring.T @ hamiltonian @ centring


def _lowest(hamiltonian: Array) -> Array:
    """In an orthonormal basis, the lower state that has most of the present function in it."""
    values, vectors = np.linalg.eig(hamiltonian)
    shares = np.abs(vectors[0])
    is_lowest = values.real == values.real.min()
    is_downhill = (values.real <= hamiltonian[0, 0]) & (shares > 0.5)
    best = vectors[:, np.argmax(shares * (is_lowest | is_downhill))]
    return np.asarray((best[1:] / (best[0] or 1e-300)).real)


def _orthonormal(overlap: Array, mean_squares: Array) -> Array:
    """A column for each change of the parameters that alters the function, scaled to a norm of 1.

    This is Lowdin's canonical orthogonalisation of the derivatives, given their centred `overlap`.
    """
    variances = np.diag(overlap)
    varies = variances > 1e-12 * mean_squares  # or the parameter only scales the function
    scales = np.where(varies, 1 / np.sqrt(np.maximum(variances, 1e-300)), 0.0)
    values, vectors = np.linalg.eigh(overlap * np.outer(scales, scales))
    kept = values > REDUNDANT
    return np.asarray(scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


class LinearMethod:
    """From the sums over two halves of the walkers, whose difference shows the noise."""

    def __init__(self, first: Array, second: Array) -> None:
        total = first + second
        count = total[0, 0]
        overlap, hamiltonian = _matrices(total)
        self.energy = float(hamiltonian[0, 0])
        self.variance = max(float(total[-1, 0] / count) - self.energy**2, 0.0)
        self.error = math.sqrt(self.variance / count)

        mean_squares = np.diag(total[: len(overlap)])[1:] / count
        self.basis = _orthonormal(overlap[1:, 1:], mean_squares)
        size = self.basis.shape[1]
        with_the_function = np.zeros((len(overlap), 1 + size))
        with_the_function[0, 0] = 1
        with_the_function[1:, 1:] = self.basis
        self.hamiltonian = with_the_function.T @ hamiltonian @ with_the_function

        difference = self._gradient(first) - self._gradient(second)
        self.noise = max(np.linalg.norm(difference) / 2, math.sqrt(size) * self.error)

    def _gradient(self, sums: Array) -> Array:
        _, hamiltonian = _matrices(sums)
        return np.asarray(self.basis.T @ hamiltonian[1:, 0])

    def changes(self, values: Array) -> Iterator[tuple[Array, float, bool]]:
        """Ever more cautious changes of the parameters, each with the norm of what it should add
        to the function, and whether it is mere noise.

        Caution is a penalty on relative changes, which spares those that barely alter the function.
        """
        if not self.basis.shape[1]:
            return
        gradient = self.hamiltonian[1:, 0]
        is_level = np.linalg.norm(gradient) <= 3 * self.noise
        gap = np.abs(np.diag(self.hamiltonian)[1:] - self.energy).min()
        least_sizes = 1e-3 * np.abs(self.basis).min(axis=1) + 1e-150  # for a parameter that is 0
        relative = self.basis / np.maximum(np.abs(values), least_sizes)[:, None]
        for caution in CAUTIONS:
            step = self._short_step(gap * caution * relative.T @ relative, gap)
            norm = float(np.linalg.norm(step))
            is_slight = abs(gradient @ step) < self.error / 10 or norm < 1e-7
            yield self.basis @ step, norm, bool(is_slight or is_level)

    def _short_step(self, penalty: Array, gap: float) -> Array:
        """A shift raises the other states, and so shortens the step. Take the least that does."""
        for shift in SHIFTS:
            shifted = penalty + gap * shift * np.eye(len(penalty))
            step = _lowest(self.hamiltonian + np.pad(shifted, (1, 0)))
            if np.linalg.norm(step) <= FURTHEST:
                break
        return step
